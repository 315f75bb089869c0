"""The correction by a dark reference, and by a flat or a white one.

What differs from pixel to pixel is divided out at once, since a prior would smooth it. The slow
shading waits, where it can, until the image is restored, so that the noise stays the detector's.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy import ndimage

from napari_stnltv.core.arrays import Array, Shape
from napari_stnltv.core.fill import fill_missing
from napari_stnltv.core.options import MANY_BANDS
from napari_stnltv.notices import warn
from napari_stnltv.pipeline.instrument.correction import Block, Correction
from napari_stnltv.pipeline.instrument.look import Look
from napari_stnltv.pipeline.instrument.moves import Move
from napari_stnltv.pipeline.instrument.stripes.steps import robust_size
from napari_stnltv.pipeline.noise.outliers import find_saturation
from napari_stnltv.pipeline.request.findings import in_channels
from napari_stnltv.pipeline.request.job import Job
from napari_stnltv.pipeline.request.references import REFERENCES
from napari_stnltv.pipeline.request.sampling import measured_channels
from napari_stnltv.scene import Scene

# A pixel that answers this many times less, or more, than its surroundings is dead.
_DEAD = 4.0
# In standard deviations of the dark reference. So hot a pixel is too noisy to use, if not stuck.
_HOT = 30.0
# A flat is a gain, and no recording, if it stays below the first and the dark level, or if its
# mean is one to within the second.
_MOST_RELATIVE = 4.0
_NORMALISED = 0.02
# Of a channel's brightest light. What is divided by less is only noise.
_UNLIT = 0.01
# A narrower patch without light is a cluster of dead pixels, and is filled.
_WIDEST_DEAD = 8
# Of the shading that waits, in pixels and in widths of the PSF. Narrower keeps the noise more even,
# and leaves more of the dust to be taken for the specimen.
_SHADING = 8
_SHADING_IN_BLURS = 8
# The usual departure of a gain from its mean, up to which the noise counts as even.
_EVEN = 0.1


@dataclass(frozen=True, eq=False)
class References(Correction):
    """(data − dark) / gain is restored, and then divided by `shading`.

    These are (Y, X, channels), of length one where they do not vary. `gain` is NaN at dead pixels,
    and `shading` where there is no light. Counts are about `black` + `unit` · the corrected data.
    Under a blur, samples at `saturation` must be known by one highest value, which is `top`.
    """

    fixed: ClassVar[bool] = True

    names: tuple[str, ...]
    dark: Array
    gain: Array
    shading: Array | None
    black: Array
    unit: Array
    saturation: Array
    top: Array
    dead_pixels: int

    @classmethod
    def of(cls, job: Job, saturation: Array) -> "References | None":
        given = {n: r.data for n in REFERENCES if isinstance(r := getattr(job.settings, n), Scene)}
        if not given:
            return None
        dark = given.get("dark", np.zeros((1, 1, 1), np.float32))
        dead = np.isnan(dark) | _hot(dark)
        gain: Array = np.ones((1, 1, 1), np.float32)
        unit, shading = np.ones(1), None
        for name in given.keys() - {"dark"}:
            light = given[name] - dark * (name == "white" or not _is_relative(given[name], dark))
            dead, unlit = _without_light(np.where(dead, np.nan, light))
            if (dead | unlit).all():
                raise ValueError(
                    f"The {name} reference holds no light above the dark level. Check that the "
                    "references are not swapped."
                )
            light = np.where(dead | unlit, np.nan, light)
            mean = _means(light).astype(np.float32)
            shading = np.where(unlit, np.float32(np.nan), _shading(light / mean, job))
            gain = light / shading / (mean if name == "flat" else 1)
            unit = np.nan_to_num(mean, nan=1) if name == "white" else unit
            shading = shading if job.settings.spectra is None else _for_all(shading)
            if not job.local:  # Its result has another grid.
                shading = None
        count = job.data_shape[-1]
        black, unit = (np.broadcast_to(v, count) for v in (np.nan_to_num(_means(dark)), unit))
        gain = np.where(dead, np.float32(np.nan), gain)
        top = np.full(count, np.inf)
        if job.settings.psf is not None and np.isfinite(saturation).any():
            highest = np.nan_to_num((saturation - dark) / gain, nan=0, posinf=np.inf)
            top = np.quantile(highest.reshape(-1, count), 0.99, axis=0, method="higher")
        found = dark, gain, shading, black, unit, saturation, top
        return cls(tuple(given), *found, int(dead.sum()))

    @property
    def findings(self) -> dict[str, Any]:
        return {"references": self.names, "dead_pixels": self.dead_pixels}

    def apply(self, block: Block) -> Array:
        data = block.data
        dark, gain = (_part(each, block.corner, data) for each in (self.dark, self.gain))
        corrected = (data - dark) / gain
        if np.isinf(self.top).all():
            return corrected
        top = self.top.astype(data.dtype)
        return np.where(
            (data == self.saturation) & ~np.isnan(gain), top, np.minimum(corrected, top)
        )

    @property
    def uneven(self) -> bool:
        """Whether the noise is divided by a gain that differs much across the field."""
        relative = self.gain / _means(self.gain)
        return bool(np.nanmedian(np.abs(relative - 1)) > _EVEN)

    def at_once(self) -> "References":
        """With nothing left for after the restoration."""
        gain = self.gain if self.shading is None else self.gain * self.shading
        return replace(self, gain=gain, shading=None)

    def ahead_of(self, move: Move, shape: Shape) -> "References":
        """So that `shading` is what is left in each channel once it has been moved back."""
        if self.shading is None or not move.shifts[:, 1:].any():
            return self
        shading = fill_missing(self.shading)
        return replace(self, gain=self.gain * shading / move.displaced(shading, shape))

    def finish(self, image: Array, corner: tuple[int, int]) -> Array:
        return image if self.shading is None else image / _part(self.shading, corner, image)


def find_references(look: Look) -> Look:
    if not any(getattr(look.job.settings, name) is not None for name in REFERENCES):
        return look
    references = References.of(look.job, look.saturation)
    assert references is not None
    found = look.after(references)
    if all(np.isnan(sample).all() for sample in found.samples):
        raise ValueError(
            "The references leave no sample of the image. Check that they are its own."
        )
    had, has = (np.any([*map(measured_channels, each.samples)], axis=0) for each in (look, found))
    if (had & ~has).any():
        warn(f"The references show no light{in_channels(had & ~has)}, so it is left out as NaN.")
    _doubt(found, references.names)
    return found


def _doubt(look: Look, names: tuple[str, ...]) -> None:
    """Warn of references that cannot be right."""
    table = np.concatenate([sample.reshape(-1, look.channels) for sample in look.samples])
    below = (table < 0).sum(axis=0) > 0.9 * (~np.isnan(table)).sum(axis=0)
    if "dark" in names and below.mean() >= 0.25:
        warn(
            f"The dark reference is brighter than the image{in_channels(below)}, so the result is "
            "negative: check that it has the image's exposure, and is not subtracted already."
        )
    for name in set(names) - {"dark"}:
        light = getattr(look.job.settings, name).data
        table = light.reshape(-1, light.shape[-1])
        clipped = (table == find_saturation(table)).mean(axis=0) > 0.01
        # A drawn reference is level at its top, and a detector ends at a power of two.
        clipped &= np.isin(np.fmax.reduce(table), 2 ** np.arange(8, 17) - 1)
        if clipped.any():
            warn(
                f"The {name} reference is saturated{in_channels(clipped)}, so the result is too "
                "bright where it is: record it again with less light."
            )


def _is_relative(flat: Array, dark: Array) -> bool:
    """Whether a flat is a gain of about one, which has no dark level in it."""
    below = np.fmax.reduce(flat, None) < min(_MOST_RELATIVE, *_means(dark))
    return bool(below or abs(np.nanmean(_means(flat)) - 1) < _NORMALISED)


def _part(field: Array, corner: tuple[int, int], like: Array) -> Array:
    spans = zip(corner, like.shape[-3:-1], field.shape, strict=False)
    return field[tuple(slice(None) if n == 1 else slice(at, at + size) for at, size, n in spans)]


def _means(values: Array) -> Array:
    """Of each channel; NaN if it has no sample."""
    counts = np.count_nonzero(~np.isnan(values), axis=(0, 1))
    return np.nansum(values, axis=(0, 1), dtype=float) / np.where(counts > 0, counts, np.nan)


def _surroundings(values: Array) -> Array:
    """A median that neither a small cluster nor a line of pixels sways."""
    values = fill_missing(values)
    for axis in (0, 1):
        if values.shape[axis] > 1:
            values = ndimage.median_filter(values, 7, mode="mirror", axes=(axis,))
    return values


def _hot(dark: Array) -> Array:
    if max(dark.shape[:2]) < _WIDEST_DEAD:
        return np.zeros(dark.shape, bool)
    excess = np.nan_to_num(dark - _surroundings(dark))
    # The mean of many frames has next to no noise, and its warm pixels are well subtracted.
    size = np.maximum(
        robust_size(excess.reshape(-1, dark.shape[-1]), 0), np.sqrt(np.abs(_means(dark)))
    )
    return excess > _HOT * np.maximum(size, np.finfo(np.float32).tiny)


def _without_light(light: Array) -> tuple[Array, Array]:
    """The dead pixels, and the wider areas that no light reaches."""
    around = _surroundings(light)
    dim = ~(around > _UNLIT * np.maximum(around.max(axis=(0, 1)), 0))
    dead = dim | ~(light > around / _DEAD) | (light > around * _DEAD)
    # Where the light is as often below the dark level as not, it is only noise.
    size = [min(n, _WIDEST_DEAD + 1) for n in light.shape[:2]]
    mostly = ndimage.uniform_filter(dead.astype(np.float32), size, axes=(0, 1)) > 0.9
    unlit = dead & ndimage.maximum_filter(mostly, [2 * n + 1 for n in size], axes=(0, 1))
    lit = np.count_nonzero(light > 0, axis=(0, 1))
    noise = np.count_nonzero(light <= 0, axis=(0, 1)) > 0.25 * lit
    unlit |= noise & (np.nan_to_num(_means(light)) < np.nan_to_num(_means(np.abs(light - around))))
    return dead & ~unlit, unlit


def _shading(gain: Array, job: Job) -> Array:
    """The slow part of a gain; one for a job whose result cannot be scaled afterwards."""
    settings = job.settings
    bounded = settings.sum_to_one or any(settings.value_range or ())
    # A cube loses more by shaded spectra than by uneven noise.
    if bounded or not job.local or job.data_shape[-1] > MANY_BANDS:
        return np.ones((1, 1, 1), np.float32)
    logarithm = np.log(gain)
    if settings.spectra is not None:  # The abundances have one shading for all bands.
        logarithm = _for_all(logarithm)
    width = max(_SHADING, _SHADING_IN_BLURS * float(job.blur_widths[-2:].max()))
    smooth = fill_missing(logarithm)
    for _ in range(3):
        smooth = ndimage.uniform_filter(smooth, 2 * round(width) + 1, mode="nearest", axes=(0, 1))
    return np.exp(smooth)


def _for_all(field: Array) -> Array:
    """The mean of the channels that are not NaN."""
    counts = np.count_nonzero(~np.isnan(field), axis=-1, keepdims=True)
    return (np.nansum(field, -1, keepdims=True) / np.where(counts > 0, counts, np.nan)).astype("f")
