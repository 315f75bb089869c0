"""The paper's two steps, ST-TV and then ST-NLTV, with weights chosen from the data."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Self

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.fidelity import SampleFidelity
from napari_stnltv.core.operators import Operator
from napari_stnltv.core.operators.base import Identity, first_guess
from napari_stnltv.core.projections import Domain
from napari_stnltv.core.regularizers import NLTV, TV, Regularizer
from napari_stnltv.core.solve import is_epigraphical, make_domain
from napari_stnltv.core.solvers.problem import Problem
from napari_stnltv.pipeline.methods.rescaled import acts_on_each_channel
from napari_stnltv.pipeline.methods.route import Footprint, Route, Study
from napari_stnltv.pipeline.methods.stages import solve_steps
from napari_stnltv.pipeline.methods.strength import Trial, choose_weight
from napari_stnltv.pipeline.noise.channels import Channels
from napari_stnltv.pipeline.noise.field import effective_variance, local_variance, noise_map
from napari_stnltv.pipeline.noise.spectra import from_correlation
from napari_stnltv.pipeline.request.job import Job
from napari_stnltv.pipeline.request.progress import Steps, finish, within
from napari_stnltv.pipeline.request.sampling import thin_out
from napari_stnltv.pipeline.request.settings import Settings

_TRIAL_ITERATIONS = 30
_TRIAL_SAMPLES = 120_000


@dataclass(frozen=True, eq=False)
class _PaperRoute(Route):
    """The problem is solved for (image − center) / unit, with data in the same units.

    `precision` weights each channel's misfit, and `span` is the range of the guide.
    """

    # At its best weight, total variation still leaves specks.
    tolerance = 3.0
    _stages: ClassVar[int]

    settings: Settings
    channels: Channels
    operator: Operator | None
    spacing: tuple[float, ...]
    center: Array
    unit: Array
    sigma: Array
    precision: Array
    domain: Domain
    span: float = 1.0
    weights: tuple[float, ...] = ()

    @property
    def weight(self) -> float | None:
        return self.weights[-1] if self.settings.eta is None else None

    @property
    def components(self) -> int:
        return len(self.channels.active)

    @classmethod
    def admits(cls, job: Job) -> bool:
        return job.settings.method == cls.name

    @classmethod
    def footprint(cls, job: Job) -> Footprint:
        settings, channels, rows = job.settings, job.channels, len(job.spatial)
        if cls._stages > 1:
            rows = settings.neighbors or settings.window ** len(job.spatial)
        fields = 4 if settings.solver == "sdmm" else 1
        numbers = fields * rows * channels + min(rows, channels) ** 2 + 20 * channels + 9 * rows
        return Footprint.usual(job, job.dtype.itemsize * numbers)

    @classmethod
    def learn(cls, study: Study) -> Steps[Self]:
        job, settings, samples = study.job, study.settings, study.samples
        if job.local:
            samples = thin_out(samples, max(_TRIAL_SAMPLES // job.data_shape[-1], 2000))
        operator = study.forward(settings)
        model = cls._scaled(settings, study.channels, operator, job.spacing, samples[0].shape)
        samples = [model._normalize(sample) for sample in samples]
        guides = [model._guess(sample) for sample in samples]
        stages = cls._stages
        for stage in range(stages):
            last = stage == stages - 1
            if stage:
                means = np.concatenate([guide.mean(axis=-1).ravel() for guide in guides])
                model = replace(
                    model, span=float(np.ptp(np.quantile(means, [1e-3, 1 - 1e-3]))) or 1.0
                )
            if last and (settings.eta is not None or settings.weight is not None):
                return replace(model, weights=(*model.weights, settings.weight or 0.0))
            solvers = [partial(model._short_solve, model._regularizer(stage, g)) for g in guides]
            trials = [
                (s, partial(model._trial, solve)) for s, solve in zip(samples, solvers, strict=True)
            ]
            first = model._first_weight(stage, guides)
            search = choose_weight(trials, model._variance, first, settings.fidelity, model._power)
            weight, _ = yield from within(search, stage / stages, (stage + 1) / stages)
            model = replace(model, weights=(*model.weights, weight))
            if not last:
                guides = [
                    finish(solve(s, weight)) for s, solve in zip(samples, solvers, strict=True)
                ]
        return model

    @classmethod
    def _scaled(
        cls,
        settings: Settings,
        channels: Channels,
        operator: Operator | None,
        spacing: tuple[float, ...],
        shape: tuple[int, ...],
    ) -> Self:
        sigma = channels.widen(channels.typical_sigma * channels.inflation * channels.scale, np.nan)
        typical = float(np.nanmedian(sigma)) if channels.active.any() else 1.0
        sigma = np.nan_to_num(sigma, nan=typical)
        value_range = settings.value_range or (None if settings.spectra is None else (0, None))
        count = (operator or Identity())._input_shape(shape)[-1]
        domain = make_domain(value_range, settings.sum_to_one, count)
        stated = settings.eta is not None or settings.weight is not None
        free = acts_on_each_channel(operator, len(spacing) + 1) and settings.fidelity != "kl"
        if free and not (stated or domain.bounded):
            center, unit = channels.widen(channels.center), sigma
        else:
            # The user's numbers are in the image's units, or the operator ties the channels.
            center, unit = np.zeros(1), np.ones(1)
        precision = np.ones(1) if stated else np.square(unit / sigma)
        return cls(settings, channels, operator, spacing, center, unit, sigma, precision, domain)

    def _normalize(self, data: Array) -> Array:
        return (data - self.center.astype(data.dtype)) / self.unit.astype(data.dtype)

    def _guess(self, data: Array) -> Array:
        guess = first_guess(self.operator, data)
        self.domain.project(guess)
        return guess

    def _regularizer(self, stage: int, guide: Array) -> Regularizer:
        s = self.settings
        if stage == 0:
            return TV(s.p, s.coupled, spacing=self.spacing)
        return NLTV(
            guide, s.p, s.window, s.patch, s.delta * self.span / 255, s.neighbors,
            coupled=s.coupled, spacing=self.spacing, patches=s.patches, neighborhood=s.neighborhood,
        )  # fmt: skip

    def _problem(
        self, data: Array, start: Array, regularizer: Regularizer, weight: float
    ) -> Problem:
        fidelity = self.settings.fidelity
        precision = self.precision
        if self.channels.uneven.any() and self.settings.eta is self.settings.weight is None:
            # The best weight for total variation goes with the noise's size, not its variance.
            precision = precision / np.sqrt(self._widened(noise_map, data))
        weights = {"l2": precision, "l1": np.sqrt(precision), "kl": None}[fidelity]
        data = np.maximum(data, 0) if fidelity == "kl" else data
        data_term = SampleFidelity(fidelity, data, weights)
        return Problem(
            start, data_term, self.operator, regularizer, weight=weight, domain=self.domain
        )

    def _first_weight(self, stage: int, guides: list[Array]) -> float:
        """Where the search starts: the weight of a Laplace prior with the guide's gradients."""
        if stage:
            return 3 * self.weights[0]
        steps = [
            np.abs(np.diff(g, axis=a)).mean() for g in guides for a in (-3, -2) if g.shape[a] > 1
        ]
        weight = 1 / (float(np.mean(steps or [1])) or 1.0)
        variance = np.square(self.sigma / self.unit)
        if self.settings.fidelity == "l1":
            return float(np.median(np.sqrt(self.precision)))
        if self.settings.fidelity == "kl":
            return weight * float(np.median(variance)) / (2 * float(np.abs(guides[0]).mean()) or 1)
        return weight * float(np.median(variance * self.precision))

    def _variance(self, data: Array) -> Array:
        """Of each sample's noise."""
        channels, typical = self.channels, np.square(self.sigma / self.unit)
        if not (channels.graded or channels.shaped) or data.ndim < 3:
            return typical

        def relative(standard: Array, channels: Channels) -> Array:
            usual = np.square(channels.typical_sigma * channels.inflation)
            if self.settings.fidelity != "l2" or channels.curve is not None:
                return local_variance(standard, channels) / usual
            # For photons, Stein's estimate weighs each sample by its own count.
            return effective_variance(np.nan_to_num(standard), standard, channels) / usual

        return self._widened(relative, data) * typical

    def _widened(self, factor: Callable[[Array, Channels], Array | None], data: Array) -> Array:
        """A `factor` for each sample of standardised data, and one in the constant channels."""
        channels, wide = self.channels, np.ones(data.shape, data.dtype)
        found = factor(channels.standardize(data * self.unit + self.center), channels)
        wide[..., channels.active] = 1 if found is None else found
        return wide

    @property
    def _power(self) -> Array | None:
        """The spectrum of each channel's noise, over the peak that `_variance` gives."""
        channels = self.channels
        if channels.spectrum is None and not channels.correlation.any():
            return None
        power = (
            from_correlation(channels.correlation)
            if channels.spectrum is None
            else channels.channel_spectra
        )
        return channels.widen(
            power * (channels.depth_power / channels.inflation**2)[:, None, None], 1.0
        )

    def _short_solve(self, regularizer: Regularizer, data: Array, weight: float) -> Steps[Array]:
        problem = self._problem(data, self._guess(data), regularizer, weight)
        return solve_steps("", problem, _TRIAL_ITERATIONS)

    def _trial(self, solve: Trial, data: Array, weight: float) -> Steps[Array]:
        image = yield from solve(data, weight)
        return image if self.operator is None else self.operator._forward(image)

    def restore(self, data: Array, strength: float) -> Steps[Array]:
        settings, data = self.settings, self._normalize(data)
        image = self._guess(data)

        def in_units(estimate: Array) -> Array:
            return estimate * self.unit.astype(data.dtype) + self.center.astype(data.dtype)

        for stage, weight in enumerate(self.weights):
            problem = self._problem(data, image, self._regularizer(stage, image), weight * strength)
            if stage == len(self.weights) - 1 and settings.eta is not None:
                epigraphical = is_epigraphical(settings.solver, settings.projection)
                problem = replace(
                    problem, weight=None, bound=settings.eta / strength, epigraphical=epigraphical
                )
            name = ("ST-" if settings.coupled else "CC-") + ("TV", "NLTV")[stage]
            steps = solve_steps(name, problem, settings.max_iter, settings.tol, settings.solver)
            stop = 1.0 if stage == len(self.weights) - 1 else 0.25
            image = yield from within(steps, 0.25 * stage, stop, in_units)
        return in_units(image)


class StTv(_PaperRoute):
    name = "st-tv"
    _stages = 1


class StNltv(_PaperRoute):
    name = "st-nltv"
    _stages = 2
