"""Moving channels, or odd rows, back to where they belong."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from scipy import ndimage

from napari_stnltv.core.arrays import Array, Shape
from napari_stnltv.core.fill import fill_missing
from napari_stnltv.core.kernels import pool
from napari_stnltv.pipeline.instrument.correction import Block, Correction, Reach
from napari_stnltv.pipeline.instrument.look import Look

# Half the length of the sinc. Longer leaves the noise whiter, and rings further around an edge.
_TAPS = 10
# Of the highest frequency, up to which it is exact. More ripples at the lower ones.
_BAND = 0.92
# In pixels. Less is not worth an interpolation.
_LEAST_FRACTION = 0.02
# Where this share of the samples is zero beside one that is not, they are a few photons.
_SPARSE = 0.1


def interpolated(values: Array, fraction: float, axis: int, linear: bool = False) -> Array:
    """out[i] = values[i + fraction] along `axis`, for up to half a pixel."""
    places = np.arange(-_TAPS, _TAPS + 1)
    if linear:
        taps = np.maximum(1 - np.abs(places - fraction), 0)
    else:
        # The least error at each frequency, of which the slow ones hold most of any scene.
        waves = np.linspace(0, _BAND * np.pi, 64)
        turns = np.exp(1j * np.outer(waves, [*places, fraction])) / (waves[:, None] + 0.05)
        parts = np.concatenate([turns.real, turns.imag])
        taps = np.linalg.lstsq(parts[:, :-1], parts[:, -1], rcond=None)[0]
        taps /= taps.sum()
    return ndimage.correlate1d(values, taps, axis, mode="reflect")


def stepped(values: Array, step: int, axis: int) -> Array:
    """out[i] = values[i + step] along `axis`, with NaN for what lies beyond."""
    if not step:
        return values
    moved = np.roll(values, -step, axis)
    np.moveaxis(moved, axis, 0)[slice(-step, None) if step > 0 else slice(-step)] = np.nan
    return moved


def _are_sparse(samples: list[Array]) -> Array:
    """For each channel, whether it holds so few photons that a sinc would ring below zero."""
    counts, total = np.zeros(samples[0].shape[-1]), 0
    for sample in samples:
        table = sample.reshape(-1, sample.shape[-1])
        black = (table == 0) & (np.fmin.reduce(table) == 0)
        counts, total = counts + (black[1:] & ~black[:-1]).sum(axis=0), total + len(table)
    return counts > _SPARSE * total / 2


@dataclass(frozen=True, eq=False)
class Move(Correction):
    """The whole pixels of `shifts`, (channels, 3) along Z, Y and X, which lose nothing.

    `sparse` and `saturation` are for each channel. Sparse photons ring below zero, which does a
    denoiser no harm; for `counting` they are spread instead. `odd` is the axis of (..., Y, X,
    channels) along which only every other line moves, if any.
    """

    fixed: ClassVar[bool] = True

    shifts: Array
    sparse: Array
    saturation: Array
    counting: bool = False
    odd: int | None = None
    found: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, look: Look, shifts: Array, found: dict[str, Any], odd: int | None = None) -> "Move":
        settings = look.job.settings
        counting = settings.psf is not None or settings.fidelity == "kl"
        return cls(shifts, _are_sparse(look.samples), look.saturation, counting, odd, found)

    @property
    def findings(self) -> dict[str, Any]:
        return self.found

    @property
    def reach(self) -> Reach:
        z, y, x = np.abs(np.round(self.shifts)).max(axis=0).astype(int).tolist()
        return z, y, x

    def remainder(self) -> Correction | None:
        rest = self.shifts - np.round(self.shifts)
        rest[np.abs(rest) < _LEAST_FRACTION] = 0
        fraction = _Fraction(rest, self.sparse, self.saturation, self.counting, self.odd)
        return fraction if rest.any() else None

    def apply(self, block: Block) -> Array:
        if not any(self.reach):
            return block.data
        data = block.data.copy()
        part = self._part(data, block.corner)

        def move(c: int) -> None:
            part[..., c] = self._moved(part[..., c], c)

        pool.run(move, np.flatnonzero(self.shifts.any(axis=1)).tolist())
        return data

    def displaced(self, field: Array, shape: Shape) -> Array:
        """A smooth (Y, X, channels) as the instrument would have moved it. Axes may be one long."""
        found = np.broadcast_to(
            field, (*(shape if self.odd else field.shape[:2]), len(self.shifts))
        ).copy()
        part = self._part(found, (0, 0))
        for c, (_, *shift) in enumerate(self.shifts):
            part[..., c] = ndimage.shift(part[..., c], shift, order=1, mode="nearest")
        return found

    def _part(self, data: Array, corner: tuple[int, int]) -> Array:
        if self.odd is None:
            return data
        return np.moveaxis(
            np.moveaxis(data, self.odd, 0)[1 - corner[self.odd + 3] % 2 :: 2], 0, self.odd
        )

    def _moved(self, values: Array, channel: int) -> Array:
        for axis, shift in enumerate(self.shifts[channel].tolist(), -3):
            values = stepped(values, round(shift), axis)
        return values


class _Fraction(Move):
    """What is left of a move, by an interpolation that keeps white noise nearly white."""

    fixed: ClassVar[bool] = False

    @property
    def reach(self) -> Reach:
        z, y, x = (_TAPS * bool(along.any()) for along in self.shifts.T)
        return z, y, x

    def remainder(self) -> None:
        return None

    def finish(self, image: Array, corner: tuple[int, int]) -> Array:
        ringing = self.sparse & (not self.counting) & self.shifts.any(axis=1)
        if ringing.any() and image.shape[-1] == len(ringing):
            return np.where(ringing & (image < 0), 0, image)
        return image

    def _moved(self, values: Array, channel: int) -> Array:
        moved, top = fill_missing(values[..., None])[..., 0], self.saturation[channel]
        sparse = bool(self.sparse[channel])
        positive = moved.min() >= 0 and not sparse
        for axis, fraction in enumerate(self.shifts[channel].tolist(), -3):
            if fraction:
                moved = interpolated(moved, fraction, axis, sparse and self.counting)
        moved = np.clip(moved, 0 if positive else -np.inf, top)
        return np.where(np.isnan(values) | (values == top), values, moved)
