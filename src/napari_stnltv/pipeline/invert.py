"""The automatic route for blur, missing samples and other operators.

ST-TV, then ST-NLTV on a graph from its result, then patch groups in turn with the data. All three
act on coefficients in a basis learned from the image's own gradients.
"""

from dataclasses import dataclass, replace

import numpy as np

from napari_stnltv.core.arrays import Array, Shape
from napari_stnltv.core.operators import Operator
from napari_stnltv.core.operators.base import Identity
from napari_stnltv.core.operators.mixing import per_pixel
from napari_stnltv.core.patch_groups import Layout, PatchGroups
from napari_stnltv.core.regularizers import NLTV, TV, Regularizer
from napari_stnltv.core.solvers.problem import Problem, norm
from napari_stnltv.pipeline.channels import Channels
from napari_stnltv.pipeline.factors import Factors, residual
from napari_stnltv.pipeline.leftover import find_leftover
from napari_stnltv.pipeline.misfit import Misfit, acts_on_each_channel
from napari_stnltv.pipeline.progress import Progress, Steps, within
from napari_stnltv.pipeline.stabilize import keep_flux
from napari_stnltv.pipeline.stages import solve_steps

T = dict(rounds=3, it0=15, tv=0.9, ittv=20, nl=2.2, itnl=20, dl=0.6, pw=0.25, N=8, hi=1.0, lo=0.3, mu=1.4, mom=0.6,
         p=6, s=6, n=32, rem=4, fl=0.25, cor=1.0, chunk=8, rise=1.0)


@dataclass(frozen=True, eq=False)
class Inverter:
    """The standardised image is mean + coefficients · basis.

    The first coefficient's gradients have a size of about one, so that no constant here has
    units. `spread` is the size of that coefficient itself, and `floor` is the lowest value of
    each channel that the result may take.
    """

    channels: Channels
    operator: Operator | None
    spacing: tuple[float, ...]
    factors: Factors | None
    mean: Array
    basis: Array
    floor: Array
    spread: float = 1.0

    @property
    def weight(self) -> float:
        return T["nl"]

    @classmethod
    def learn(
        cls,
        samples: list[Array],
        channels: Channels,
        operator: Operator | None,
        spacing: tuple[float, ...],
        factors: Factors | None,
        floor: Array,
    ) -> Steps["Inverter"]:
        """Solve on the samples, and learn the basis again from each solution."""
        count = len(channels.sigma)
        mean, span = (np.zeros(count), np.eye(count)) if factors is None else (factors.mean, factors.loadings)
        if operator is not None:
            span = span if factors is not None else np.eye(operator._input_shape(samples[0].shape)[-1])
            mean = mean if factors is not None else np.zeros(len(span))
        model = cls(channels, operator, spacing, factors, mean.astype(np.float32), span, floor)
        images = [model._guess(sample) for sample in samples]
        for index in range(T["rounds"]):
            model = model._relearned(images, span)
            for number, sample in enumerate(samples):
                start = model._coefficients(images[number])
                steps = model._convex("", model._misfit(sample, start, 1.0), start, TV(spacing=spacing), T["tv"], T["it0"])
                for _ in (solving := _Capture(steps)):
                    yield Progress("Learning the channels", (index + number / len(samples)) / T["rounds"])
                images[number] = model._image(solving.value)
        return model._relearned(images, span)

    def _relearned(self, images: list[Array], span: Array) -> "Inverter":
        """The principal directions of the gradients, each scaled by a root of its variance."""
        covariance, count = np.zeros((span.shape[1],) * 2), 1
        for image in images:
            for axis in (-3, -2):
                steps = np.diff(image, axis=axis).reshape(-1, span.shape[1])
                covariance, count = covariance + steps.T @ steps, count + len(steps)
        covariance /= count
        # Smoothing hides gradients that are weaker than the noise; they are not therefore absent.
        noise = self._image_noise(span.shape[1])
        unit = np.sqrt(np.diag(covariance) + (T["fl"] * noise) ** 2)
        unit = unit ** T["cor"] * noise ** (1 - T["cor"]) if self.factors is None else np.sqrt(self.factors.unique)
        frame = np.linalg.svd(span / unit, full_matrices=False)[2]
        covariance = (covariance + np.diag((T["fl"] * noise) ** 2)) / np.outer(unit, unit)
        values, vectors = np.linalg.eigh(frame @ covariance @ frame.T)
        lengths = np.sqrt(values[-1]) * np.maximum(values / values[-1], 1e-6) ** T["pw"]
        model = replace(self, basis=((lengths * vectors).T @ frame * unit)[::-1])
        first = np.concatenate([model._coefficients(image)[..., 0].ravel() for image in images])
        return replace(model, spread=float(first.std()) or 1.0)

    def _image_noise(self, count: int) -> Array:
        sigma = self.channels.typical_sigma
        return sigma if len(sigma) == count else np.full(count, np.median(sigma))

    def _shape(self, data: Array) -> Shape:
        return (self.operator or Identity())._input_shape(data.shape)

    def _guess(self, data: Array) -> Array:
        return (self.operator or Identity())._guess(data, self._shape(data))

    def _image(self, coefficients: Array) -> Array:
        return per_pixel(coefficients, self.basis) + self.mean

    def _coefficients(self, image: Array) -> Array:
        unit = self._image_noise(len(self.mean)) if self.factors is None else np.sqrt(self.factors.unique)
        return per_pixel(image - self.mean, np.linalg.pinv(self.basis / unit) / unit[:, None])

    def _fitted(self, coefficients: Array) -> Array:
        if self.operator is None or acts_on_each_channel(self.operator, coefficients.ndim):
            return self._image(coefficients if self.operator is None else self.operator._forward(coefficients))
        return self.operator._forward(self._image(coefficients))

    def _misfit(self, data: Array, coefficients: Array, strength: float) -> Misfit:
        """With each sample weighted by the noise that the estimate so far predicts for it."""
        channels, usable = self.channels, ~np.isnan(data)
        variance = channels.typical_sigma.astype(np.float32) ** 2
        if channels.gain.any() or np.isfinite(channels.saturation).any():
            fitted = self._fitted(coefficients)
            variance = channels.variance(fitted)
            # A saturated sample only says that the truth is at least this high.
            limit = (channels.saturation - 1e-4).astype(np.float32)
            usable &= ~((data >= limit) & (fitted >= limit - 2 * np.sqrt(variance)))
        variance = variance * channels.inflation.astype(np.float32) ** 2
        if self.factors is not None:
            unexplained = np.maximum(self.factors.unique - channels.typical_sigma**2, 0)
            variance = variance + unexplained.astype(np.float32)
        weights = usable / (variance * np.float32(strength**2))
        return Misfit(self.operator, np.nan_to_num(data - self.mean_like(data)), weights, self.basis, coefficients.ndim)

    def mean_like(self, data: Array) -> Array:
        return self.mean if self.factors is not None else np.zeros(1, np.float32)

    def _convex(
        self, stage: str, misfit: Misfit, start: Array, regularizer: Regularizer, weight: float, iterations: int
    ) -> Steps[Array]:
        problem = Problem(start, misfit.fidelity, misfit.operator, regularizer, weight=weight)
        return solve_steps(stage, problem, iterations)

    def restore(self, data: Array, strength: float) -> Steps[Array]:
        """From standardised data, NaN where missing, to the standardised image."""
        leftover = self._leftover(data, strength)
        extra = 0 if leftover is None else self._guess(leftover)
        data = data if leftover is None else data - leftover

        def compose(coefficients: Array) -> Array:
            return self._image(coefficients) + extra

        c = self._coefficients(self._guess(data))
        tv = TV(spacing=self.spacing)
        steps = self._convex("ST-TV", self._misfit(data, c, strength), c, tv, T["tv"], T["ittv"])
        c = yield from within(steps, 0, 0.15, compose)
        if T["itnl"]:
            nltv = NLTV(c[..., :1], delta=T["dl"] * self.spread, spacing=self.spacing, window=11 if c.ndim == 3 else 5)
            steps = self._convex("ST-NLTV", self._misfit(data, c, strength), c, nltv, T["nl"], T["itnl"])
            del nltv
            c = yield from within(steps, 0.15, 0.55, compose)
        c = yield from within(self._alternate(data, c, strength), 0.55, 1, compose)
        image = np.maximum(compose(c), self.floor.astype(np.float32))
        if self.channels.gain.any() and image.shape == data.shape and np.isfinite(self.floor).all():
            fitted = image if self.operator is None else self.operator._forward(image)
            image = keep_flux(image, data if leftover is None else data + leftover, fitted, self.floor.astype(np.float32))
        return image

    def _leftover(self, data: Array, strength: float) -> Array | None:
        factors = self.factors
        if factors is None:
            return None
        unit = strength * np.sqrt(factors.unique, dtype=np.float32)
        found = find_leftover(
            data / unit, lambda rest: residual(factors, rest * unit) / strength, factors.leverage, len(self.basis)
        )
        return None if found is None else found * unit

    def _alternate(self, data: Array, c: Array, strength: float) -> Steps[Array]:
        """Shrink the patch groups and return to the data, with a falling level and momentum."""
        layout = Layout.fit(c.shape[:-1], self.spacing, T["p"], T["s"], T["n"])
        if layout is None:
            return c
        last, smooth = c, c.copy()
        for index, level in enumerate(np.geomspace(T["hi"], T["lo"], T["N"]).tolist()):
            if index % T["rem"] == 0:
                groups, misfit = PatchGroups(c[..., :3], layout), self._misfit(data, c, strength)
            ahead, last = c + T["mom"] * (c - last), c
            for _ in groups.shrink(ahead, layout.size * level**2, smooth):
                yield Progress("Patch groups", index / T["N"], None, c.copy)
            c = self._above_floor(misfit.prox(smooth, T["mu"] * level**2, c))
            yield Progress("Patch groups", (index + 1) / T["N"], norm(c - last) / (norm(c) or 1), c.copy)
        return c

    def _above_floor(self, c: Array) -> Array:
        if self.operator is None or self.factors is not None or not np.isfinite(self.floor).any():
            return c
        return self._coefficients(np.maximum(self._image(c), self.floor.astype(np.float32)))


class _Capture:
    def __init__(self, steps):
        self.steps = steps

    def __iter__(self):
        self.value = yield from self.steps
