"""An input in its result's units and places, so that the two can be compared."""

from dataclasses import replace
from typing import Any

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.pipeline.methods.unmixing.residual import unmixing_residual
from napari_stnltv.pipeline.request.axes import arrange
from napari_stnltv.pipeline.request.references import REFERENCES
from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.scene import Scene

# Far enough from zero counts that rounding does not spoil the slope between the two.
_COUNTS = 4096.0


def references_of(settings: Settings) -> dict[str, Any]:
    return {name: r for name in REFERENCES if (r := getattr(settings, name)) is not None}


def left_out(settings: Settings) -> list[str]:
    """The references that were too large for a result's record."""
    references = references_of(settings).items()
    return [name for name, r in references if isinstance(r, Scene) and r.data is None]


def rescales(settings: Settings) -> bool:
    """Whether the result lies on another level than its input. A flat keeps the level."""
    return settings.dark is not None or settings.white is not None


def shifts_of(settings: Settings) -> tuple[tuple[float, ...], ...] | None:
    """By how much a run moved the channels; None if it moved none."""
    shifts = (settings.chosen and settings.chosen.channel_shifts) or settings.channel_shifts
    return shifts if isinstance(shifts, tuple) and np.any(shifts) else None


def corrects(settings: Settings) -> bool:
    """Whether the input as stated differs from the input as recorded."""
    return bool(references_of(settings) or shifts_of(settings))


def stated(image: Scene, settings: Settings, mask: Any = None) -> Scene:
    """With the references applied and the channels moved as it is read; or else `image` itself."""
    if not corrects(settings):
        return image
    # With time as one more axis, any span of frames is one region.
    own = Settings(
        image.axes, time="joint", channel_shifts=shifts_of(settings), **references_of(settings)
    )
    return replace(image, data=_Stated(image, own, mask), nodata=None)


def response(image: Scene, settings: Settings) -> list[Scene]:
    """What two even exposures become, which tells the way back to counts; [] without references."""
    exposures = (np.broadcast_to(counts, image.data.shape) for counts in (0.0, _COUNTS))
    lit = (stated(Scene(data, image.axes), settings) for data in exposures)
    return list(lit) if references_of(settings) else []


def residual(image: Array, abundances: Array, settings: Settings, *response: Array) -> Array:
    """`unmixing_residual` of a `stated` image, given the same part of its `response`."""
    if not response:
        return unmixing_residual(image, abundances, settings)
    assert settings.spectra is not None
    # The noise is known in counts. The fit is taken there too, where each band stands for itself.
    zero, lit = response
    slope = np.where(lit > zero, lit - zero, np.nan) / _COUNTS
    counts, fitted = ((each - zero) / slope for each in (image, abundances @ settings.spectra))
    return unmixing_residual(counts, fitted, replace(settings, spectra=np.eye(image.shape[-1])))


class _Stated:
    """Takes an index or a slice without a step for each axis."""

    def __init__(self, image: Scene, settings: Settings, mask: Any) -> None:
        from napari_stnltv.pipeline.instrument.stated import stated_instrument
        from napari_stnltv.pipeline.request.job import prepare

        self._job = prepare(image, settings, mask)
        self._instrument = stated_instrument(self._job)
        self.shape, self.dtype = tuple(image.data.shape), self._job.dtype
        self.ndim = len(self.shape)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.asarray(self[(slice(None),) * self.ndim], dtype)

    def __getitem__(self, index: tuple[int | slice, ...]) -> Array:
        job, spans = self._job, {"C": slice(None)}
        for letter, part, size in zip(job.axes, index, self.shape, strict=True):
            span = part if isinstance(part, slice) else slice(part, part + 1)
            spans[letter] = slice(*span.indices(size)[:2])
        region = tuple(spans[letter] for letter in job.spatial)
        samples = self._instrument.read(job, 0, region)[..., spans["C"]]
        kept = (a for a, part in zip(job.axes, index, strict=True) if isinstance(part, slice))
        return arrange(samples, f"{job.spatial}C", "".join(kept))
