"""Deconvolution: what it learns on samples, and its use on a block."""

from dataclasses import dataclass, replace

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.operators import Blur
from napari_stnltv.pipeline.methods.corrections import calm_saturation, saturated
from napari_stnltv.pipeline.methods.deconvolution import groups, pyramid
from napari_stnltv.pipeline.methods.deconvolution.background import (
    HAZE_IN_JUDGING,
    HAZE_IN_RESTORING,
    HAZE_MIRRORED,
    dark_levels,
    find_background,
)
from napari_stnltv.pipeline.methods.deconvolution.counts import Counts, as_counts, photon_unit
from napari_stnltv.pipeline.methods.deconvolution.descent import DIRECTIONS, Descent
from napari_stnltv.pipeline.methods.deconvolution.grids import (
    Grid,
    channel_psfs,
    core_of,
    is_hazy,
    is_sharp,
    make_grids,
)
from napari_stnltv.pipeline.methods.deconvolution.misfit import find_misfits, patience_with
from napari_stnltv.pipeline.methods.denoising.denoiser import Denoiser
from napari_stnltv.pipeline.methods.strength import LEARNING_PIXELS, TRIAL_PIXELS, stein_risk
from napari_stnltv.pipeline.noise.channels import Channels
from napari_stnltv.pipeline.noise.field import local_variance, noise_map
from napari_stnltv.pipeline.noise.stabilize import keep_flux
from napari_stnltv.pipeline.request.progress import Progress, Steps, Watched, within
from napari_stnltv.pipeline.request.sampling import spread_regions, thin_out
from napari_stnltv.pipeline.request.settings import Settings

_FIRST_STRENGTH = 0.02
# More steadies the strength, and takes longer.
_SEARCH_PIXELS = 80_000
# An estimate is smoother than its specimen, so its error is least at a multiple of the strength
# that the evidence gives: for a plane, a stack, and a stack with a wide PSF. It is lower where
# patch groups follow.
_CAUTION = {groups.PLANE: 1.2, groups.STACK: 2.0, groups.HAZY_STACK: 2.65}
# In a plane the evidence asks for too much where the gradients drown in the noise, and too little
# where they stand out. The strength follows this power of their size over the usual one.
_BOLDER, _USUAL_GRADIENT = 0.3, 0.3
# Deblurring raises the sum of squares of extended things by less than this factor. What it adds
# beyond that marks a plane of points, which wants less smoothing and more iterations.
_EXTENDED = 1.4
# A higher limit on that parts closer spots, and takes longer.
_MOST_POINTED = 3.5


@dataclass(frozen=True, eq=False)
class Deconvolver:
    """In standard units. `strengths` is (grids, channels, directions).

    The channels that are `sharp` already, as bright-field ones are taken to be, get what
    `denoiser` makes of them. `effort` multiplies the iterations on the finest grid. The grids' PSFs
    are the other channels', each divided by its entry in `cores`. Those channels stop early
    if their `misfits` are large.
    """

    channels: Channels
    blur: Blur
    spacing: tuple[float, ...]
    grids: list[Grid]
    cores: Array
    background: Array
    strengths: Array
    scales: groups.Scales
    sharp: Array
    denoiser: Denoiser | None
    effort: float = 1.0
    misfits: Array | None = None

    @property
    def weight(self) -> float:
        return float(self.strengths[0, :, 1:].mean())

    @property
    def components(self) -> int:
        return len(self.background)

    @classmethod
    def learn(
        cls,
        samples: list[Array],
        channels: Channels,
        blur: Blur,
        spacing: tuple[float, ...],
        settings: Settings,
    ) -> Steps["Deconvolver"]:
        """From standardised samples."""
        psfs = channel_psfs(blur.psf, len(spacing), channels.active)
        sharp = np.array([is_sharp(psf) for psf in psfs])
        blurred = [psfs[c] for c in np.flatnonzero(~sharp)]
        cores, haze, mirrored = np.ones(len(blurred)), 0.0, settings.border == "mirror"
        if is_hazy(blurred):
            cores = np.array([core_of(psf).sum() for psf in blurred])
            haze = HAZE_MIRRORED if mirrored else HAZE_IN_RESTORING * (1 - cores.mean())
            blurred = [psf / core for psf, core in zip(blurred, cores, strict=True)]
            blur = Blur(np.stack([core_of(psf) / core_of(psf).sum() for psf in psfs], axis=-1))
        grids = make_grids(blurred, mirrored)
        first = np.full((len(grids), len(grids[0].psfs), len(DIRECTIONS)), _FIRST_STRENGTH)
        model = cls(
            channels,
            blur,
            (1.0, *spacing)[-3:],
            grids,
            cores,
            find_background(samples, channels, haze),
            first,
            groups.Scales(np.ones(0), np.ones(0)),
            sharp,
            Denoiser.learn(samples, channels, spacing) if sharp.any() else None,
        )
        crops = _richest(samples)
        counted, penalties = np.zeros((2, *first.shape))
        energies, size = np.full((3, first.shape[1]), 1e-9), 0
        for index, crop in enumerate(crops):
            strengths, determined = first.copy(), np.full(first.shape[:2], 1e-9)
            search = pyramid.Search(_CAUTION[model._rounds], determined)
            steps = Watched(pyramid.solve(model._counts(crop), grids, strengths, search))
            for report in steps:
                yield Progress("Choosing the strength", (index + report.fraction) / len(crops))
            counted += determined[..., None]
            penalties += determined[..., None] / strengths
            energies += np.transpose([_energies(descent) for descent in steps.value])
            size += crop[..., 0].size
        scales = groups.Scales(np.sqrt(energies[0] / size + 1e-4), counted[0, :, 0] / size + 1e-3)
        strengths = counted / penalties
        if model._rounds is groups.PLANE:
            pointed = np.clip(energies[1] / energies[2] / _EXTENDED, 1, _MOST_POINTED)
            strengths *= ((scales.gradients / _USUAL_GRADIENT) ** _BOLDER / pointed**2)[:, None]
            model = replace(model, effort=float(pointed.max()))
        return replace(model, strengths=strengths, scales=scales)

    def examined(self, crop: Array) -> Steps["Deconvolver"]:
        """With each blurred channel's misfit on a standardised crop (Z, Y, X, channels)."""
        own = find_background([crop], self.channels, is_hazy(self.grids[0].psfs) * HAZE_IN_JUDGING)
        counts = replace(self, background=np.fmin(self.background, own))._counts(crop)
        steps = Watched(find_misfits(counts, self.grids, self.strengths, self.effort))
        for report in steps:
            yield Progress("Checking the PSF", report.fraction)
        return replace(self, misfits=steps.value)

    def risk(self, samples: list[Array]) -> Steps[float]:
        """The mean risk as `calibrate_inverter` reckons it: on the same crops, mirrored."""
        model = replace(self, grids=[replace(grid, margins=None) for grid in self.grids])
        channels, total = self.channels, 0.0

        def trial(data: Array, strength: float) -> Steps[Array]:
            return self.blur._forward((yield from model.restore(data, strength)))

        crops = thin_out(samples, LEARNING_PIXELS)
        crops = [np.where(saturated(crop, channels, self.blur), np.nan, crop) for crop in crops]
        crops = thin_out(crops, TRIAL_PIXELS)
        for index, crop in enumerate(crops):
            variance = local_variance(crop, channels).astype(crop.dtype)
            for _ in (steps := Watched(stein_risk(crop, trial, 1.0, variance))):
                yield Progress("Choosing the strength", index / len(crops))
            total += steps.value
        return total / sum(crop.size for crop in crops)

    def restore(self, data: Array, strength: float) -> Steps[Array]:
        """From standardised data, NaN where missing, to the standardised image."""
        # This block may be darker than any sample was.
        model = replace(self, background=np.fmin(self.background, dark_levels([data])[0]))
        start, image = 0.0, np.nan_to_num(data)
        if self.denoiser is not None:
            steps = self.denoiser.restore(data, strength, noise_map(data, self.channels))
            start, image = 0.3, (yield from within(steps, 0, 0.3))
        stacks = [array.reshape(-1, *(1, *data.shape)[-4:]) for array in (data, image)]
        shares = np.linspace(start, 1, len(stacks[0]) + 1)
        for index, (stack, out) in enumerate(zip(*stacks, strict=True)):

            def placed(part: Array, out: Array = out) -> Array:
                out[..., ~self.sharp] = part
                return image

            steps = model._restore_stack(stack, strength)
            placed(
                (
                    yield from within(
                        steps, shares[index], shares[index + 1], lambda p: placed(p).copy()
                    )
                )
            )
        return calm_saturation(image, data, self.channels, self.blur)

    def _restore_stack(self, data: Array, strength: float) -> Steps[Array]:
        """The blurred channels of (Z, Y, X, channels)."""
        unit = photon_unit(self.channels, self.background)[~self.sharp] / self.cores
        unit, level = unit.astype(np.float32), self.background[~self.sharp].astype(np.float32)

        def standard(light: Array) -> Array:
            return light * unit + level

        # In one channel under a wide PSF, the groups add nothing to the descent's own prior.
        rounds = None if self._rounds is groups.HAZY_STACK and len(unit) == 1 else self._rounds
        middle = 1 if rounds is None else 0.5 if len(self.grids) > 1 else 0.2
        strengths = self.strengths * strength
        patience = None if self.misfits is None else patience_with(self.misfits)
        steps = pyramid.solve(
            self._counts(data), self.grids, strengths, effort=self.effort, patience=patience
        )
        descents = yield from within(steps, 0, middle, standard)
        last = groups.refine(descents, strengths[0], self.spacing, self.scales, strength, rounds)
        light = yield from within(last, middle, 1, standard)
        for c, descent in enumerate(descents):
            if descent.counts.gain:
                counts, root = descent.counts, descent.root.copy()
                root[descent.blur.inside] = np.sqrt(light[..., c])
                seen = np.where(counts.weights > 0, counts.data, np.nan)[..., None]
                fitted, floor = descent.fitted(root)[..., None], np.zeros(1, np.float32)
                light[..., c : c + 1] = keep_flux(light[..., c : c + 1], seen, fitted, floor)
        return standard(light)

    @property
    def _rounds(self) -> groups.Rounds:
        if len(self.grids[0].psfs[0]) == 1:
            return groups.PLANE
        return groups.STACK if len(self.grids) == 1 else groups.HAZY_STACK

    def _counts(self, data: Array) -> list[Counts]:
        """The blurred channels of (Z, Y, X, channels)."""
        blurred = np.flatnonzero(~self.sharp)
        return as_counts(data, self.channels, self.background, self.blur, blurred)


def _energies(descent: Descent) -> tuple[float, float, float]:
    """The sums of squares of the stabilised gradients, of the light, and of its blurred image."""
    light, image = (np.square(v).sum(dtype=float) for v in (descent.light, descent.fitted()))
    return groups.gradient_energy(descent), light, image


def contrasts(crops: list[Array]) -> Array:
    """Of standardised crops, summed over their channels."""
    tables = (np.ma.masked_invalid(crop.reshape(-1, crop.shape[-1])) for crop in crops)
    return np.array([np.ma.filled(table.std(axis=0), 0).sum() for table in tables]) + 1e-9


def _richest(samples: list[Array]) -> list[Array]:
    """A few crops (Z, Y, X, channels), each as likely to be picked as it has contrast."""
    crops = [s.reshape(-1, *(1, *s.shape)[-4:]) for s in samples]
    crops = [stacks[len(stacks) // 2] for stacks in crops]
    if len(crops) == 1 and len(crops[0]) == 1:
        regions = spread_regions(crops[0].shape[1:-1], 1, _SEARCH_PIXELS, 96)
        crops = [crops[0][(slice(None), *region)] for _, region in regions]
    contrast = contrasts(crops)
    order = np.argsort(-contrast, kind="stable")
    count = max(1, round(_SEARCH_PIXELS / crops[0][..., 0].size))
    marks = (np.arange(count) + 0.25) / count * contrast.sum()
    picks = order[np.searchsorted(np.cumsum(contrast[order]), marks)]
    return [crops[index] for index in dict.fromkeys(picks.tolist())]
