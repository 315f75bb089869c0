"""The description of an image's noise."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from napari_stnltv.core.arrays import Array, check_number, real_array

PerChannel = float | tuple[float, ...]


@dataclass(frozen=True)
class Noise:
    """Noise whose variance at the value v is sigma² + gain · (v − offset), in the image's units.

    `sigma`, `gain` and `offset` are each one number, or one for each channel.

    Attributes
    ----------
    sigma
        The standard deviation of the part that does not depend on the signal.
    gain
        The value of one photon; zero for plain Gaussian noise.
    offset
        The value where no photon arrived.
    correlation
        Between adjacent pixels: one number, (along Y, along X), or such a pair for each channel.
    impulses
        The share of the samples that were replaced by wrong values.
    spectrum
        For noise that is correlated further than `correlation` can say, and in its place: the
        relative power at n × n frequencies along Y and X, from zero in steps of 1 / (2n) cycles a
        pixel. One such table, or one for each row of `mixing`, or else for each channel.
    mixing
        For noise that the channels share: (sources, channels), how much of each independent
        source reaches each channel. Only the proportions within a column count.
    plane_correlation
        Between adjacent planes along Z, as after resampling in depth.
    curve
        For noise that no line describes, as in a clipped or gamma-coded image, and in the line's
        place: (rising values, the standard deviation at each). One such table, or one for each
        channel. Beyond its ends the noise stays as it is there.
    uneven
        Whether the variance is multiplied by a map over the field, depth and time, as in a
        flat-fielded image or a mosaic. The map is measured around each pixel of the image itself.
        One value, or one for each channel.
    tails
        The share of the samples that stray further than Gaussian noise would. If it is not zero,
        lone samples count for less the further they stray, unless `hot_pixels` is off or the
        data term is "l1". One number, or one for each channel.
    """

    sigma: PerChannel = 0.0
    gain: PerChannel = 0.0
    offset: PerChannel = 0.0
    correlation: PerChannel | tuple[tuple[float, float], ...] = 0.0
    impulses: float = 0.0
    spectrum: tuple[Any, ...] | None = field(default=None, repr=False)
    mixing: tuple[tuple[float, ...], ...] | None = field(default=None, repr=False)
    plane_correlation: float = 0.0
    curve: tuple[Any, ...] | None = field(default=None, repr=False)
    uneven: bool | tuple[bool, ...] = False
    tails: PerChannel = 0.0

    def __post_init__(self) -> None:
        for name in ("sigma", "gain", "offset", "correlation", "tails"):
            values = real_array(getattr(self, name), f"The noise's {name}", np.float64)
            if name == "correlation":
                if values.ndim > 2 or values.shape[-1:] not in ((), (2,)) or abs(values).max() >= 1:
                    raise ValueError(
                        "The noise's correlation must be one number or (along Y, along X), "
                        "between -1 and 1."
                    )
            elif values.ndim > 1 or (name != "offset" and values.min() < 0):
                raise ValueError(
                    f"The noise's {name} must be one number or one for each channel"
                    + ("." if name == "offset" else ", and not negative.")
                )
            object.__setattr__(self, name, as_tuples(values))
        if check_number(self.impulses, "impulses") >= 1:
            raise ValueError(f"impulses must be a share below 1, not {self.impulses}.")
        object.__setattr__(self, "impulses", float(self.impulses))
        if check_number(self.plane_correlation, "plane_correlation") >= 1:
            raise ValueError(f"plane_correlation must be below 1, not {self.plane_correlation}.")
        object.__setattr__(self, "plane_correlation", float(self.plane_correlation))
        if self.spectrum is not None:
            power = real_array(self.spectrum, "The noise's spectrum", np.float64)
            square = power.ndim in (2, 3) and power.shape[-1] == power.shape[-2] > 1
            if not square or power.min() < 0 or not power.any(axis=(-2, -1)).all():
                raise ValueError(
                    "The noise's spectrum must be a square table of powers, none negative and not "
                    "all zero, or a list of such tables. st.estimate_noise measures one."
                )
            object.__setattr__(self, "spectrum", as_tuples(power))
        if self.mixing is not None:
            mixing = real_array(self.mixing, "The noise's mixing", np.float64)
            if mixing.ndim != 2:
                raise ValueError("The noise's mixing must be a matrix of (sources, channels).")
            object.__setattr__(self, "mixing", as_tuples(mixing))
        if np.max(self.tails) >= 1:
            raise ValueError(f"tails must be a share below 1, not {self.tails}.")
        uneven = np.asarray(self.uneven)
        if uneven.dtype != bool or uneven.ndim > 1:
            raise ValueError(
                "The noise's uneven must be True or False, or one of them for each channel. "
                "The map itself is measured in the image."
            )
        object.__setattr__(self, "uneven", as_tuples(uneven))
        if self.curve is not None:
            object.__setattr__(self, "curve", as_tuples(_checked_curve(self.curve)))


def _checked_curve(given: Any) -> Array:
    curve = real_array(given, "The noise's curve", np.float64)
    fits = curve.ndim in (2, 3) and curve.shape[-2] == 2 and curve.shape[-1] > 1
    if not fits or np.diff(curve[..., 0, :]).min() <= 0 or curve[..., 1, :].min() < 0:
        raise ValueError(
            "The noise's curve must be (values, standard deviations), or one such pair for each "
            "channel, with at least two values, which rise, and no negative deviation."
        )
    return curve


def as_tuples(values: Array) -> Any:
    return tuple(map(as_tuples, values)) if values.ndim else values.item()


def per_channel(noise: Noise, name: str, channels: int) -> Array:
    """A field of `noise` as (channels,), or (channels, 2) for the correlation."""
    values = np.asarray(getattr(noise, name))
    try:
        return np.broadcast_to(values, (channels, 2) if name == "correlation" else channels).copy()
    except ValueError:
        raise ValueError(
            f"The noise's {name} has {len(values)} entries, but the image has {channels} channels. "
            "Give one value, or one for each channel."
        ) from None


def curves(noise: Noise, channels: int) -> Array | None:
    """The noise's curve as (channels, 2, values)."""
    if noise.curve is None:
        return None
    tables = np.array(noise.curve, ndmin=3)
    if len(tables) not in (1, channels):
        raise ValueError(
            f"The noise has {len(tables)} curves, but the image has {channels} channels. "
            "Give one, or one for each channel."
        )
    return np.broadcast_to(tables, (channels, *tables.shape[1:]))
