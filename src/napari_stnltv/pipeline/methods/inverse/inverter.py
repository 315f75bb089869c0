"""Undoing a blur, missing samples and other operators.

ST-TV, then ST-NLTV on a graph from its result, then patch groups in turn with the data. All three
act on coefficients in a learned basis, whose scale sets their strength.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.operators import Operator
from napari_stnltv.core.operators.base import first_guess
from napari_stnltv.core.patch_groups import Layout, PatchGroups
from napari_stnltv.core.regularizers import NLTV, TV
from napari_stnltv.core.solvers.problem import norm
from napari_stnltv.pipeline.methods.corrections import correct_photometry, saturated
from napari_stnltv.pipeline.methods.inverse.basis import Basis
from napari_stnltv.pipeline.methods.misfit import Misfit
from napari_stnltv.pipeline.methods.rescaled import acts_on_each_channel
from napari_stnltv.pipeline.methods.stages import solve_steps
from napari_stnltv.pipeline.noise.anomalies import find_anomalies
from napari_stnltv.pipeline.noise.channels import Channels
from napari_stnltv.pipeline.noise.factors import Factors, residual_of, whiten
from napari_stnltv.pipeline.noise.field import effective_variance
from napari_stnltv.pipeline.request.progress import Progress, Steps, within
from napari_stnltv.pipeline.request.sampling import column_extreme

_ITERATIONS = 20
# Heavier gives a cleaner guide for the graph, with less of the detail that it should link.
_TV_WEIGHT = 0.5
# Heavier removes more noise and more texture.
_NLTV_WEIGHT = 1.2
# Dual steps for each unit of weight. The non-local differences are smaller, being weighted.
_TV_PACE = 0.7
_NLTV_PACE = 3.5
_DELTA = 0.6  # In standard deviations of the guide.
# More rounds of patch groups gain a little quality, at a proportional cost.
_ROUNDS = 8
# Matching patches more often follows the estimate better, and takes longer.
_REGROUP_EVERY = 4
# More momentum gets further in few rounds, until it overshoots.
_MOMENTUM = 0.6
# A longer step back to the data restores more detail and more noise.
_DATA_STEP = 1.6
# A higher first level clears more of the convex estimate's artefacts, and of its detail.
_FIRST_LEVEL = 1.0
# A lower last level keeps more detail, but needs more rounds to get there.
_LAST_LEVEL = 0.3
# A steeper threshold biases strong directions less, at two matrix products a step.
_STEEPNESS = 2
# The two priors err in different ways, so some of the convex estimate is kept.
_CONVEX_SHARE = 0.15
_CONVEX_SHARE_FOR_FACTORS = 0.5
# A higher threshold on the groups removes more artefacts and more texture.
_SHRINKAGE = 1.8
# Of the noisiest channel's noise, or of the second's share of its spread if that is more. Lower
# holds a clean channel closer to its samples, until float32 can no longer solve for the weights.
_LEAST_NOISE = 0.01
_LEAST_SPREAD = 0.3


@dataclass(frozen=True, eq=False)
class Inverter:
    """In standard units.

    `floor` is the lowest value that each channel of the result may take, `coverage` the number of
    measurements for each sample of the image, and `regularization` the factor on the noise
    variance that gave the lowest risk.
    """

    channels: Channels
    operator: Operator | None
    spacing: tuple[float, ...]
    factors: Factors | None
    floor: Array
    basis: Basis
    coverage: float
    regularization: float = 1.0

    @property
    def weight(self) -> float:
        return _NLTV_WEIGHT * self.regularization

    @property
    def components(self) -> int:
        return len(self.basis.rows)

    def restore(self, data: Array, strength: float) -> Steps[Array]:
        """From standardised data, NaN where missing, to the standardised image."""
        # This block may be darker than any sample was.
        floor = (
            np.fmin(self.floor, column_extreme(np.fmin, data))
            if np.isfinite(self.floor).any()
            else self.floor
        )
        anomalies, model = (
            self._anomalies(data),
            replace(self, floor=floor, regularization=self.regularization * strength),
        )
        extra = 0 if anomalies is None else first_guess(self.operator, anomalies)
        rest = data if anomalies is None else data - anomalies

        def compose(coefficients: Array) -> Array:
            return self.basis.image(coefficients) + extra

        c = self.start(rest)
        c = yield from within(model.convex("ST-TV", rest, c), 0, 0.15, compose)
        convex = yield from within(model.convex("ST-NLTV", rest, c), 0.15, 0.55, compose)
        c = yield from within(model.alternate(rest, convex), 0.55, 1, compose)
        share = _CONVEX_SHARE if self.factors is None else _CONVEX_SHARE_FOR_FACTORS
        image = np.maximum(compose(c + share * (convex - c)), floor)
        return correct_photometry(image, data, self.channels, self.operator, floor)

    def start(self, data: Array) -> Array:
        """A guess whose noise is no rougher than the image, so that few iterations are enough."""
        c = self.basis.coefficients(first_guess(self.operator, data))
        noise = self._noise_in_coefficients() * min(self.coverage, 1)
        if self.factors is None and noise > 1:
            c = ndimage.gaussian_filter(c, min(0.7 * math.sqrt(noise), 4), axes=(-3, -2))
        return c

    def convex(
        self, stage: str, data: Array, c: Array, iterations: int = _ITERATIONS
    ) -> Steps[Array]:
        prior: TV | NLTV = TV(spacing=self.spacing)
        weight, pace = _TV_WEIGHT, _TV_PACE
        if stage == "ST-NLTV":
            window = 11 if math.prod(c.shape[:-3]) == 1 else 5
            delta = _DELTA * self.basis.spread
            prior = NLTV(c[..., :1], window=window, delta=delta, spacing=self.spacing)
            weight, pace = _NLTV_WEIGHT, _NLTV_PACE
        step = pace * weight * math.sqrt(min(self.coverage, 1))
        problem = self._misfit(data, c).penalized(c, prior, weight, step)
        return solve_steps(stage, problem, iterations)

    def alternate(self, data: Array, c: Array) -> Steps[Array]:
        """Return to the data and shrink the patch groups in turn, under a falling level."""
        layout = Layout.fit(c.shape[:-1], self.spacing, patch=6, stride=6, size=32)
        if layout is None:
            return c
        # A group's energy grows with the number of samples in a patch that really vary.
        energy = _SHRINKAGE * math.prod(layout.patch) * self.basis.richness**0.8
        # The level ends near the noise, unless that is too low to reach in so few rounds.
        lowest = min(
            max(self._noise_in_coefficients() * math.sqrt(self.regularization), 0.03), _LAST_LEVEL
        )
        last, smooth = c, c.copy()
        for index, level in enumerate(np.geomspace(_FIRST_LEVEL, lowest, _ROUNDS).tolist()):
            if index % _REGROUP_EVERY == 0:
                groups = PatchGroups(c[..., :3], layout, every=True)
                misfit = self._misfit(data, c)
            ahead, last = c + _MOMENTUM * (c - last), c
            for done in groups.shrink(ahead, energy * level**2, smooth, sharpen=_STEEPNESS):
                yield Progress("Patch groups", (index + done) / (_ROUNDS + 1), None, c.copy)
            c = misfit.prox(smooth, _DATA_STEP * level**2, c)
            if self.operator is not None and self.factors is None:
                c = self.basis.coefficients(np.maximum(self.basis.image(c), self.floor))
            change = norm(c - last) / (norm(c) or 1)
            yield Progress("Patch groups", (index + 1) / (_ROUNDS + 1), change, c.copy)
        # The last return to the data brought some of their noise back.
        for done in groups.shrink(c, energy * lowest**2, smooth, sharpen=_STEEPNESS):
            yield Progress("Patch groups", (_ROUNDS + done) / (_ROUNDS + 1), None, c.copy)
        return smooth

    def _noise_in_coefficients(self) -> float:
        """What one pixel's data leave open of its coefficients, roughly."""
        if self.factors is not None or len(self.channels.sigma) != len(self.floor):
            return 1.0
        precision = np.square(self.basis.rows[0] / self.channels.typical_sigma).mean()
        return 1 / math.sqrt(self.coverage * precision)

    def _misfit(self, data: Array, c: Array) -> Misfit:
        """With each sample weighted by the noise that the estimate `c` predicts for it."""
        channels, usable = (
            self.channels,
            ~np.isnan(data) & ~saturated(data, self.channels, self.operator),
        )
        level = self.fitted(c) if channels.graded else np.zeros(data.shape[-1], np.float32)
        variance = effective_variance(level, data, channels)
        least = _LEAST_NOISE * max(float(channels.typical_sigma.max()), _LEAST_SPREAD)
        variance = np.maximum(variance, least**2)
        if self.factors is not None:
            unexplained = np.maximum(self.factors.unique - channels.typical_sigma**2, 0)
            variance, data = variance + unexplained.astype(np.float32), data - self.basis.mean
        weights = usable / (variance * np.float32(self.regularization))
        return Misfit(self.operator, np.where(usable, data, 0), weights, self.basis.rows, c.ndim)

    def fitted(self, c: Array) -> Array:
        if self.operator is None:
            return self.basis.image(c)
        if acts_on_each_channel(self.operator, c.ndim):
            return self.basis.image(self.operator._forward(c))
        return self.operator._forward(self.basis.image(c))

    def _anomalies(self, data: Array) -> Array | None:
        factors = self.factors
        if factors is None:
            return None
        white, missing = whiten(factors, data), np.isnan(data)
        residual = residual_of(factors, missing)
        found, _ = find_anomalies(white, ~missing, residual, factors.leverage, self.components)
        return None if found is None else found * np.sqrt(factors.unique).astype(np.float32)
