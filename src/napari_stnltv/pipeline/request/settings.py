"""Everything that a restoration is told, what it chose, and the file that holds both."""

import json
import math
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_stnltv.core import options
from napari_stnltv.core.arrays import Array, check_choice, check_count, check_number, real_array
from napari_stnltv.disk.staging import write_whole
from napari_stnltv.optics.microscope import Optics
from napari_stnltv.pipeline.request.axes import check_axes
from napari_stnltv.pipeline.request.chosen import Chosen
from napari_stnltv.pipeline.request.noise_model import Noise, as_tuples
from napari_stnltv.pipeline.request.references import REFERENCES, packed, tidy_reference
from napari_stnltv.scene import Scene

METHODS = ("auto", "st-nltv", "st-tv")
TIME_MODES = ("separate", "joint", "fuse")
STRIPE_MODES = ("auto", "rows", "columns", "both", "off")
NODATA_FILLS = ("holes", "all", "none")

# Each version only adds to the one before, so all are read alike.
_FORMAT, _VERSION = "stnltv-settings", 5
_PAPER_ONLY = (
    *("p", "coupled", "window", "patch", "delta", "neighbors", "patches", "neighborhood"),
    *("eta", "weight", "fidelity", "solver", "projection", "tol", "max_iter"),
)


@dataclass(frozen=True, eq=False)
class Settings:
    """The settings of `restore`. Those that are also its arguments are explained there.

    Attributes
    ----------
    time
        For a T axis: "separate" restores each time point with the same choices, "joint" lets
        each time point draw on its neighbours, following drift and motion, and "fuse" makes one
        image of shifted frames. The default is "fuse" with `upscale` or `shifts`, and otherwise
        "separate".
    hot_pixels
        Whether to replace spikes: hot pixels, alone or in short runs, and cosmic rays.
    stripes
        Offsets, gains and shadows along rows or columns: "auto" removes them where the evidence
        is clear, "rows", "columns" and "both" take them to be there, and "off" leaves them, and
        dead lines, alone.
    ripple, comb
        Whether to look for a periodic ripple, and for odd rows that lie beside the even ones.
    dark, flat, white
        References, as arrays or Scenes: a frame, a stack of frames, or lines of a push-broom.
        `dark` is subtracted from the image and from the other two. `flat` evens the light out and
        keeps each channel's units, and `white` gives reflectance.
    channel_shifts
        "auto" aligns the channels with the first. Or, for each channel, the (y, x) or (z, y, x) in
        pixels by which its content has moved, such as `chosen.channel_shifts` from beads.
    fill_nodata
        Which nodata to fill: "holes", but not the border around the scene; "all"; or "none",
        which also leaves NaN and masked samples as NaN.
    border
        What "auto" takes to lie beyond the image when it deblurs: "open", the default, for more
        of the specimen, or "mirror", which an `Observation` brings, for its mirror image.
    unit
        Of `spacing`, where a PSF depends on it. It is µm unless a `Scene` brings both.
    fit_psf
        Whether `Optics` without an aberration get the one that a stack clearly shows.
    sensing
        (spatial shape, fraction, seed) of the `RandomProjection` that took the measurements.
    spectra, sum_to_one
        As for `unmix`.
    p, coupled, window, patch, delta, neighbors, patches, neighborhood
        As for `TV` and `NLTV`, with `delta` for a guide stretched to [0, 255]. These and the
        next need the method "st-nltv" or "st-tv".
    eta, weight
        As for `solve`, in the image's own units, for the last step; by default automatic.
    fidelity, solver, projection, tol, max_iter
        As for `solve`.
    chosen
        In a result, what was estimated and chosen. It is a report: a run with these settings
        estimates again, and on the same image arrives at the same values.
    """

    axes: str | None = None
    method: str = "auto"
    strength: float = 1.0
    psf: Array | Optics | Scene | None = None
    spacing: tuple[float, ...] | None = None
    noise: Noise | None = None
    nodata: float | None = None
    value_range: tuple[float | None, float | None] | None = None
    upscale: int = 1
    shifts: tuple[tuple[float, float], ...] | None = None
    time: str | None = None
    hot_pixels: bool = True
    sensing: tuple[tuple[int, ...], float, int] | None = None
    spectra: Array | None = None
    sum_to_one: bool = False
    p: float = 1
    coupled: bool = True
    window: int = 11
    patch: int = 5
    delta: float = 35.0
    neighbors: int | None = 14
    patches: str = "foveated"
    neighborhood: str = "gilboa-osher"
    eta: float | None = None
    weight: float | None = None
    fidelity: str = "l2"
    solver: str = "pdhg"
    projection: str | None = None
    tol: float = 3e-4
    max_iter: int = 300
    chosen: Chosen | None = None
    stripes: str = "auto"
    border: str | None = None
    unit: str | None = None
    fit_psf: bool = True
    dark: Array | Scene | None = None
    flat: Array | Scene | None = None
    white: Array | Scene | None = None
    channel_shifts: str | tuple[tuple[float, ...], ...] | None = None
    ripple: bool = True
    comb: bool = True
    fill_nodata: str = "holes"

    def __post_init__(self) -> None:
        for name, tidy in _TIDY.items():
            value = getattr(self, name)
            if value is not None or getattr(Settings, name) is not None:
                object.__setattr__(self, name, tidy(value))
        for name, choices in _CHOICES.items():
            check_choice(getattr(self, name), choices, name)
        if self.eta is not None and self.weight is not None:
            raise ValueError("Give eta or weight, and not both.")
        if self.flat is not None and self.white is not None:
            raise ValueError("Give flat or white, and not both: white evens the light out too.")
        changed = [name for name in _PAPER_ONLY if getattr(self, name) != getattr(Settings, name)]
        if self.method == "auto" and changed:
            raise ValueError(
                f'The method "auto" makes its own choice of {", ".join(changed)}. '
                'To set these yourself, use the method "st-nltv" or "st-tv".'
            )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Settings) and self.to_dict() == other.to_dict()

    def to_dict(self) -> dict[str, Any]:
        """Plain data that JSON can hold, with the format's version."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        values["p"] = "inf" if self.p == math.inf else self.p
        values["psf"] = _plain_psf(self.psf)
        values |= {name: packed(values[name]) for name in REFERENCES}
        plain = json.dumps(
            values, default=lambda v: v.tolist() if isinstance(v, np.ndarray) else asdict(v)
        )
        return {"format": _FORMAT, "version": _VERSION, **json.loads(plain)}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Settings":
        """Undo `to_dict`. Settings that are left out keep their defaults."""
        if not isinstance(stored, Mapping) or stored.get("format", _FORMAT) != _FORMAT:
            raise ValueError("These are not stnltv settings. Use a file that stnltv saved.")
        values = {key: value for key, value in stored.items() if key != "format"}
        version = values.pop("version", _VERSION)
        if not isinstance(version, int | float):
            raise ValueError(f"The format version is {version!r}. Make it a whole number.")
        if version not in range(1, _VERSION + 1):
            raise ValueError(
                f"The settings have format version {version!r}, and this release reads up to "
                f"{_VERSION}. Upgrade napari-stnltv."
            )
        unknown = sorted(set(values) - {field.name for field in fields(cls)})
        if unknown:
            raise ValueError(
                f"There is no setting called {', '.join(unknown)}. Check the spelling."
            )
        if values.get("p") == "inf":
            values["p"] = math.inf
        try:
            return cls(**values)
        except (KeyError, TypeError) as error:
            raise ValueError(f"A setting has the wrong form ({error}). Correct it.") from None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a JSON settings file, replacing any file of that name."""
        entries = (f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in self.to_dict().items())
        write_whole(Path(path), ("{\n" + ",\n".join(entries) + "\n}\n").encode())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Settings":
        """Read a settings file."""
        try:
            stored = json.loads(Path(path).read_bytes())
        except ValueError as error:
            raise ValueError(f"{path} is not a JSON settings file: {error}.") from None
        return cls.from_dict(stored)


def _frozen(array: Array) -> Array:
    array = array.copy()
    array.flags.writeable = False
    return array


def _psf(value: Any) -> Array | Optics | Scene:
    if isinstance(value, Mapping):
        value = Optics.from_dict(value["optics"]) if "optics" in value else Scene(**value["scene"])
    if isinstance(value, Scene):
        spacing = None if value.spacing is None else _spacing(value.spacing)
        return Scene(_frozen(options.check_psf(value.data)), value.axes, spacing, value.unit)
    return value if isinstance(value, Optics) else _frozen(options.check_psf(value))


def _plain_psf(psf: Array | Optics | Scene | None) -> Any:
    if isinstance(psf, Scene):
        return {"scene": {name: getattr(psf, name) for name in ("data", "axes", "spacing", "unit")}}
    return {"optics": psf.to_dict()} if isinstance(psf, Optics) else psf


def _noise(value: Any) -> Noise:
    if isinstance(value, Noise):
        return value
    return Noise(**value) if isinstance(value, Mapping) else Noise(sigma=value)


def _shifts(value: Any) -> Any:
    shifts = real_array(value, "shifts", np.float64)
    if shifts.ndim != 2 or shifts.shape[1] != 2:
        raise ValueError(f"shifts has shape {shifts.shape}. Give a (y, x) for each frame.")
    return as_tuples(shifts)


def _channel_shifts(value: Any) -> Any:
    if isinstance(value, str) and value == "auto":
        return value
    try:
        shifts = np.array(value, np.float64)
    except (ValueError, TypeError):
        shifts = np.zeros(0)
    if shifts.ndim != 2 or shifts.shape[1] not in (2, 3) or not np.isfinite(shifts).all():
        raise ValueError(
            f'channel_shifts is {value!r}. Give "auto", or a (y, x) or (z, y, x) for each channel.'
        )
    return as_tuples(shifts)


def _chosen(value: Any) -> Chosen:
    if isinstance(value, Chosen):
        return value
    tidy: dict[str, Any] = {"noise": _noise, "shifts": _shifts, "optics": Optics.from_dict}
    return Chosen(
        **{k: (_tupled if v is None else tidy.get(k, _tupled))(v) for k, v in value.items()}
    )


def _tupled(value: Any) -> Any:
    return tuple(map(_tupled, value)) if isinstance(value, list | tuple) else value


def _spacing(value: Any) -> tuple[float, ...]:
    return tuple(check_number(step, "Each spacing", True) for step in np.ravel(value).tolist())


def _p(value: float) -> float:
    options.check_p(value)
    return math.inf if value == math.inf else int(value)


def _sensing(value: Any) -> tuple[tuple[int, ...], float, int]:
    shape, fraction, seed = value
    return tuple(map(int, shape)), float(fraction), int(seed)


_TIDY: dict[str, Any] = {
    "axes": check_axes,
    "strength": lambda v: check_number(v, "strength", positive=True),
    "psf": _psf,
    "spacing": _spacing,
    "noise": _noise,
    "nodata": lambda v: None if math.isnan(v) else float(v),
    "value_range": lambda v: tuple(None if math.isinf(e) else e for e in options.check_range(v)),
    "upscale": lambda v: check_count(v, "upscale"),
    "shifts": _shifts,
    "sensing": _sensing,
    "spectra": lambda v: _frozen(real_array(v, "spectra", np.float64)),
    "p": _p,
    "window": lambda v: options.check_odd(v, "window", 3),
    "patch": lambda v: options.check_odd(v, "patch", 1),
    "delta": lambda v: check_number(v, "delta", positive=True),
    "neighbors": lambda v: None if v is None else check_count(v, "neighbors"),
    "eta": lambda v: check_number(v, "eta"),
    "weight": lambda v: check_number(v, "weight"),
    "tol": lambda v: check_number(v, "tol"),
    "max_iter": lambda v: check_count(v, "max_iter"),
    "chosen": _chosen,
    "channel_shifts": _channel_shifts,
    **{name: partial(tidy_reference, name=name) for name in REFERENCES},
}
_CHOICES: dict[str, tuple[object, ...]] = {
    "method": METHODS,
    "time": (None, *TIME_MODES),
    "stripes": STRIPE_MODES,
    "border": (None, "open", "mirror"),
    "hot_pixels": (True, False),
    "fit_psf": (True, False),
    "ripple": (True, False),
    "comb": (True, False),
    "fill_nodata": NODATA_FILLS,
    "sum_to_one": (True, False),
    "coupled": (True, False),
    "patches": options.PATCH_KINDS,
    "neighborhood": options.NEIGHBORHOODS,
    "fidelity": options.FIDELITIES,
    "solver": options.SOLVER_NAMES,
    "projection": (None, *options.PROJECTIONS),
}
