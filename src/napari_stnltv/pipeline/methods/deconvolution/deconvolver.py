"""The automatic route for photons that were blurred: denoise, and then sharpen.

Bright structures have both more noise and more contrast than dim ones, so one prior for the whole
image would flatten the first or leave the second noisy. Here the patch groups act on the
stabilised image, where the two are alike, and each return to the data is a Gauss–Newton step.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.operators import Operator
from napari_stnltv.core.patch_groups import Layout, PatchGroups
from napari_stnltv.core.solvers.conjugate_gradients import conjugate_gradients
from napari_stnltv.core.solvers.problem import norm
from napari_stnltv.pipeline.methods.corrections import correct_photometry, saturated
from napari_stnltv.pipeline.methods.denoising.denoiser import Denoiser
from napari_stnltv.pipeline.methods.strength import LEARNING_PIXELS, TRIAL_PIXELS, choose_weight
from napari_stnltv.pipeline.noise.stabilize import destabilize, slope, stabilize
from napari_stnltv.pipeline.request.progress import Progress, Steps, Watched, within
from napari_stnltv.pipeline.request.sampling import as_table, column_extreme, thin_out

_FIRST_STEPS = 6
_CONJUGATE_GRADIENT_STEPS = 6
_LEVELS = np.geomspace(1.3, 0.4, 8).tolist()
# Matching patches more often follows the estimate better, and takes longer.
_REGROUP_EVERY = 4
# More momentum gets further in few rounds, until it overshoots.
_MOMENTUM = 0.6
# A longer step back to the data restores more detail and more noise.
_DATA_STEP = 5.0
# A higher threshold on the groups removes more grain and more texture.
_SHRINKAGE = 1.8
# A steeper threshold biases strong directions less, at two matrix products a step.
_STEEPNESS = 2


@dataclass(frozen=True, eq=False)
class Deconvolver:
    """In standard units, with the `floor` of an `Inverter`, and `weight` for its `regularization`.

    `unit` is the size of each channel's gradients in the stabilised image.
    """

    denoiser: Denoiser
    operator: Operator
    floor: Array
    unit: Array
    weight: float = 1.0

    @property
    def components(self) -> int:
        return len(self.floor)

    @classmethod
    def learn(
        cls, samples: list[Array], denoiser: Denoiser, operator: Operator, floor: Array
    ) -> Steps[tuple["Deconvolver", float]]:
        """The model at its best strength, and its risk there."""
        channels = denoiser.channels
        model = cls(denoiser, operator, floor.astype(np.float32), np.ones(1))
        samples, differences = thin_out(samples, LEARNING_PIXELS), []
        for sample in samples:
            for _ in (steps := Watched(model._start(sample))):
                yield Progress("Learning the channels", 0.0)
            differences += [np.diff(stabilize(steps.value, channels), axis=a) for a in (-3, -2)]
        energy = np.square(as_table(differences))
        unit = np.sqrt(energy.sum(axis=0) / max(len(energy), 1) + 1e-4).astype(np.float32)
        model = replace(model, unit=unit)
        usable = [np.where(saturated(s, channels, operator), np.nan, s) for s in samples]
        trials = [(sample, model._trial) for sample in thin_out(usable, TRIAL_PIXELS)]
        search = choose_weight(trials, channels.local_variance, first=1.0)
        weight, risk = yield from within(search, 0.1, 1)
        return replace(model, weight=weight), risk

    def restore(self, data: Array, strength: float) -> Steps[Array]:
        """From standardised data, NaN where missing, to the standardised image."""
        # This block may be darker than any sample was.
        floor = np.fmin(self.floor, column_extreme(np.fmin, data))
        model = replace(self, floor=floor, weight=self.weight * strength)
        image = yield from within(model._start(data), 0, 0.35)
        image = yield from within(model._alternate(data, image), 0.35, 1)
        return correct_photometry(image, data, self.denoiser.channels, self.operator, floor)

    def _trial(self, data: Array, weight: float) -> Steps[Array]:
        image = yield from self._start(data)
        return self.operator._forward(
            (yield from replace(self, weight=weight)._alternate(data, image))
        )

    def _start(self, data: Array) -> Steps[Array]:
        """A few Richardson–Lucy steps on the denoised data, written for any variance."""
        image = smooth = yield from self.denoiser.restore(data, 1.0)
        variance, operator = self.denoiser.channels.variance, self.operator
        for _ in range(_FIRST_STEPS):
            fitted = operator._forward(image)
            pull = operator._backward((smooth - fitted) / variance(fitted), image.shape)
            image = np.maximum(image + variance(image) * pull, self.floor)
        return image

    def _alternate(self, data: Array, image: Array) -> Steps[Array]:
        channels, spacing = self.denoiser.channels, self.denoiser.spacing
        layout = Layout.fit(image.shape[:-1], spacing, patch=6, stride=4, size=64)
        if layout is None:
            return image
        usable = ~np.isnan(data) & ~saturated(data, channels, self.operator)
        energy = _SHRINKAGE * math.prod(layout.patch) * self.components**0.8
        last = c = stabilize(image, channels) / self.unit
        smooth = c.copy()
        for index, level in enumerate([*_LEVELS, _LEVELS[-1]]):
            if index % _REGROUP_EVERY == 0 and index < len(_LEVELS):
                groups = PatchGroups(c, layout)
            ahead, last = c + _MOMENTUM * (c - last) * (index < len(_LEVELS)), c
            for done in groups.shrink(ahead, energy * level**2, smooth, sharpen=_STEEPNESS):
                yield Progress("Sharpening", (index + done) / (len(_LEVELS) + 1), None, image.copy)
            image = np.maximum(
                destabilize(smooth * self.unit, channels, averaged=False), self.floor
            )
            if index < len(_LEVELS):
                step = _DATA_STEP * level**2 / self.weight
                c = stabilize(image, channels) / self.unit + self._towards(
                    data, usable, image, step
                )
                change = norm(c - last) / (norm(c) or 1)
                yield Progress("Sharpening", (index + 1) / (len(_LEVELS) + 1), change, image.copy)
        return image

    def _towards(self, data: Array, usable: Array, image: Array, step: float) -> Array:
        """The move of the coefficients that minimises step · misfit + its own squared length."""
        channels, operator = self.denoiser.channels, self.operator
        fitted, stretch = operator._forward(image), slope(image, channels) * self.unit
        weights = usable * np.float32(step) / np.square(slope(fitted, channels))
        back = partial(operator._backward, shape=image.shape)

        def curvature(move: Array) -> Array:
            return stretch * back(weights * operator._forward(stretch * move))

        pull = stretch * back(weights * np.where(usable, data - fitted, 0))
        return conjugate_gradients(curvature, pull, np.zeros_like(pull), _CONJUGATE_GRADIENT_STEPS)
