"""The automatic method: into standard units, along one of two routes, and back."""

from dataclasses import dataclass

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.fill import fill_missing
from napari_stnltv.core.operators import Operator
from napari_stnltv.core.operators.base import Identity
from napari_stnltv.core.solve import make_domain
from napari_stnltv.pipeline.abundances import fit_abundances
from napari_stnltv.pipeline.channels import Channels
from napari_stnltv.pipeline.denoise import Denoiser
from napari_stnltv.pipeline.factors import Factors
from napari_stnltv.pipeline.invert import Inverter
from napari_stnltv.pipeline.misfit import Rescaled, acts_on_each_channel
from napari_stnltv.pipeline.progress import Steps, within
from napari_stnltv.pipeline.sampling import as_table, local_coverage, thin_out
from napari_stnltv.pipeline.settings import Settings

_NEARLY_COMPLETE = 0.85
_LEARNING_PIXELS = 36_000


@dataclass(frozen=True, eq=False)
class AutomaticModel:
    """The active channels of the image are center + scale · what the route gives.

    `level` is the measurements of an image that is `center` everywhere, less the channels' own
    centres; it is None where the operator keeps levels.
    """

    settings: Settings
    channels: Channels
    operator: Operator | None
    route: Denoiser | Inverter | None
    center: Array
    scale: Array

    @property
    def weight(self) -> float | None:
        return None if self.route is None else self.route.weight

    @classmethod
    def learn(
        cls,
        samples: list[Array],
        settings: Settings,
        channels: Channels,
        operator: Operator | None,
        spacing: tuple[float, ...],
        factors: Factors | None,
    ) -> Steps["AutomaticModel"]:
        """From samples in the image's own units; `operator` leaves out any mixing."""
        center, scale, inner = channels.center, channels.scale, operator
        if not channels.active.any():
            return cls(settings, channels, operator, None, center, scale)
        if operator is not None and not acts_on_each_channel(operator, len(spacing) + 1):
            shape, factors = operator._input_shape(samples[0].shape), None
            guess = operator._guess(samples[0], shape).reshape(-1, shape[-1])
            center, scale = guess.mean(axis=0, dtype=float), guess.std(axis=0, dtype=float)
            scale = np.where(scale > 0, scale, scale.max() or 1)
            gains = channels.widen(1 / channels.scale, 1 / channels.scale.max())
            inner = _Active(Rescaled(operator, np.diag(scale), gains), channels.active)
        model = cls(settings, channels, operator, None, center, scale)
        standard = [model._standardize(sample) for sample in samples]
        route: Denoiser | Inverter
        if operator is None and local_coverage(standard) > _NEARLY_COMPLETE:
            route = Denoiser.learn(standard, channels, spacing)
        else:
            floor = model._floor(standard) if inner is operator else np.full(len(center), -np.inf)
            if len(standard[0].shape) == len(spacing) + 1 and inner is operator:
                standard = thin_out(standard, _LEARNING_PIXELS)
            route = yield from Inverter.learn(standard, channels, inner, spacing, factors, floor)
        return cls(settings, channels, operator, route, center, scale)

    @property
    def _general(self) -> bool:
        return self.center is not self.channels.center

    def _standardize(self, data: Array) -> Array:
        if self._general and self.operator is not None:
            flat = np.broadcast_to(self.center, self.operator._input_shape(data.shape))
            level = self.operator._forward(flat.astype(data.dtype))
            data = data - level + self.channels.widen(self.channels.center).astype(data.dtype)
        return self.channels.standardize(data)

    def _floor(self, samples: list[Array]) -> Array:
        """The lowest measured value where it is a background, below which nothing can lie.

        Elsewhere a sharper image may rightly be darker than any of its blurred samples.
        """
        channels = self.channels
        dark = np.nanquantile(as_table(samples, 1 << 15), 0.05, axis=0)
        background = ~(dark - channels.lowest > 5 * np.sqrt(channels.variance(dark)))
        zero = -channels.center / channels.scale
        open_floor = np.where(channels.lowest >= zero - 1e-6, zero, -np.inf)
        return np.where(background | (self.operator is None), channels.lowest, open_floor)

    def restore(self, data: Array, strength: float) -> Steps[Array]:
        """From data to the image, both in the image's own units."""
        operator, active = self.operator or Identity(), self.channels.active
        shape = operator._input_shape(data.shape)
        plain = None
        if self.route is None or not (self._general or active.all()):
            plain = operator._guess(data, shape) if self.operator else fill_missing(data)

        def in_units(standard: Array) -> Array:
            image = standard * self.scale.astype(data.dtype) + self.center.astype(data.dtype)
            if plain is not None:
                image, varying = plain.copy(), image
                image[..., active] = varying
            return self._finish(image, data)

        if self.route is None:
            assert plain is not None
            return self._finish(plain, data)
        steps = self.route.restore(self._standardize(data), strength)
        return in_units((yield from within(steps, 0, 1, in_units)))

    def _finish(self, image: Array, data: Array) -> Array:
        settings, channels = self.settings, self.channels
        if settings.spectra is None:
            if not self._general:
                # Rounding on the way back must not take counts below zero.
                counts = np.fmin.reduce(data, tuple(range(data.ndim - 1))) >= 0
                counts &= channels.widen(channels.lowest * channels.scale + channels.center) >= -1e-9 * channels.widen(channels.scale)
                np.maximum(image, np.where(counts, 0, -np.inf).astype(image.dtype), out=image)
            make_domain(settings.value_range).project(image)
            return image
        domain = make_domain(settings.value_range or (0, None), settings.sum_to_one, len(settings.spectra))
        sigma = channels.widen(channels.typical_sigma * channels.scale, np.nan)
        if np.isnan(sigma).all():
            sigma = np.where(np.isnan(data).all(axis=tuple(range(data.ndim - 1))), np.nan, 1.0)
        # A band that is nearly free of noise is not therefore free of errors in the spectra.
        sigma = np.maximum(sigma, 0.3 * np.nanmedian(sigma))
        return fit_abundances(image, settings.spectra, sigma, domain)


class _Active(Operator):
    """`operator`, with only the active channels of its measurements."""

    def __init__(self, operator: Operator, active: Array) -> None:
        self._operator, self._active = operator, active

    def _widen(self, y: Array) -> Array:
        wide = np.zeros((*y.shape[:-1], len(self._active)), y.dtype)
        wide[..., self._active] = y
        return wide

    def _forward(self, x: Array) -> Array:
        return np.ascontiguousarray(self._operator._forward(x)[..., self._active])

    def _backward(self, y: Array, shape: tuple[int, ...]) -> Array:
        return self._operator._backward(self._widen(y), shape)

    def _norm(self, shape: tuple[int, ...]) -> float:
        return self._operator._norm(shape)

    def _output_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*self._operator._output_shape(shape)[:-1], int(self._active.sum()))

    def _input_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return self._operator._input_shape((*shape[:-1], len(self._active)))

    def _guess(self, y: Array, shape: tuple[int, ...]) -> Array:
        return self._operator._guess(self._widen(y), shape)
