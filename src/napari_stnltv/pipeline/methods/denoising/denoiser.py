"""Denoising an image: patch groups, in a learned basis."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from napari_stnltv.core.arrays import Array, Shape
from napari_stnltv.core.fidelity import MixedFidelity
from napari_stnltv.core.fill import fill_missing
from napari_stnltv.core.kernels import pool
from napari_stnltv.core.operators.mixing import per_pixel
from napari_stnltv.core.options import MANY_BANDS
from napari_stnltv.core.regularizers import TV
from napari_stnltv.core.solvers.problem import Problem
from napari_stnltv.pipeline.methods.denoising import tuning
from napari_stnltv.pipeline.methods.denoising.cosine_filter import refinement
from napari_stnltv.pipeline.methods.denoising.group_filter import filter_groups
from napari_stnltv.pipeline.methods.denoising.pooling import Pooling
from napari_stnltv.pipeline.methods.denoising.tuning import Tuning
from napari_stnltv.pipeline.methods.stages import solve_steps
from napari_stnltv.pipeline.noise.anomalies import find_anomalies
from napari_stnltv.pipeline.noise.channels import Channels
from napari_stnltv.pipeline.noise.components import principal_components
from napari_stnltv.pipeline.noise.field import noise_map
from napari_stnltv.pipeline.noise.grain import cell_means, on_pixels
from napari_stnltv.pipeline.noise.stabilize import keep_flux, leftover
from napari_stnltv.pipeline.noise.whitening import Whitening
from napari_stnltv.pipeline.request.progress import Steps, within
from napari_stnltv.pipeline.request.sampling import as_table, thin_out
from napari_stnltv.pipeline.request.strips import as_row, by_strips

_TV_WEIGHT = 1.5
# Beside a component with gradients of this many times the noise, float32 loses the weak ones.
_HIGH_SNR = 30
_ANOMALY_MARGIN = 6
# Of the stabilised variance. Lower keeps finer detail next to a limit, and more specks.
_LEAST_LEFT = 0.1
# The logarithm of the factor by which the channels' noise may differ in a place, if they are mixed.
_UNLIKE = 0.3
_FOR_UNPOOLED = tuning.PHOTONS.strength / tuning.POOLED.strength


@dataclass(frozen=True, eq=False)
class Denoiser:
    """Whitened data are mean + coefficients · basis, where the basis has orthonormal rows.

    The first `high_snr` coefficients stand far above the noise.
    """

    channels: Channels
    spacing: tuple[float, ...]
    pooling: Pooling | None
    whitening: Whitening
    mean: Array
    basis: Array
    high_snr: int
    apart: bool = False

    @property
    def components(self) -> int:
        return len(self.basis)

    @classmethod
    def learn(
        cls, samples: list[Array], channels: Channels, spacing: tuple[float, ...]
    ) -> "Denoiser":
        pooling = Pooling.learn(samples, channels)
        pooled = channels if pooling is None else pooling.pooled
        if _differ_in_shape(thin_out(samples, 1 << 16), channels, pooled):
            own = None if pooled.spectrum is None else pooled.channel_spectra
            whitening, count = (
                Whitening.of(replace(pooled, spectrum=own, mixing=None)),
                len(pooled.sigma),
            )
            return cls(
                channels, spacing, pooling, whitening, np.zeros(count, "f"), np.eye(count), 0, True
            )
        whitening = Whitening.of(pooled)
        white = pool.run(
            lambda s: whitening.apply(s if pooling is None else pooling.blur(s)), samples
        )
        mean, basis = principal_components(white)
        components = [per_pixel(sample - mean, basis.T) for sample in thin_out(white, 1 << 15)]
        steps = np.nan_to_num(np.diff(as_table(components), axis=0))
        high_snr = int((np.square(steps).sum(axis=0) > _HIGH_SNR**2 * len(steps)).sum())
        return cls(channels, spacing, pooling, whitening, mean, basis, high_snr)

    def restore(self, data: Array, strength: float, factors: Array | None = None) -> Steps[Array]:
        """From standardised data, NaN where missing, to the standardised image.

        `strength` multiplies the noise, and `factors` its variance, as (..., 1) or for each sample.
        """
        pooling = self.pooling
        noise: float | Array = strength
        if (variance := _stable_variance(data, factors, self.whitening.channels)) is not None:
            variance = variance if self.apart else variance.mean(axis=-1, keepdims=True)
            if data.ndim > 3:  # A group spans several planes, and must clean the noisiest.
                variance = ndimage.maximum_filter(variance, 5, axes=range(data.ndim - 3))
            noise = strength * np.sqrt(variance)
        if pooling is not None and self.apart:
            # The low strength for pooled noise would not do for the channels that are left white.
            noise = noise * np.where(pooling.widths > 0, 1, _FOR_UNPOOLED).astype(np.float32)
        if pooling is None:
            image = yield from self._filter(data, noise)
        else:
            image = yield from self._filter(pooling.blur(data), noise)
            image = pooling.finish(image, data)
        # Averaging cannot rightly leave the range of what was measured.
        lowest, highest = (as_row(end, image) for end in self.channels.range_with(data))
        rows = pool.pieces(len(image), image[0].size)
        pool.run(lambda part: np.clip(image[part], lowest, highest, out=image[part]), rows)
        if not self.channels.graded:
            return image
        widening = 1.0 if pooling is None else max(float(pooling.widths.max()), 1)
        if self.channels.curve is not None and self.whitening.whiteness < 1 and pooling is None:
            widening = 2 * float(self.channels.inflation.max())
        return keep_flux(image, data, image, lowest, widening)

    def _filter(self, data: Array, strength: float | Array) -> Steps[Array]:
        noisy = self.whitening.apply(data, self.mean)
        missing = by_strips(np.isnan, noisy)
        if missing.any():
            noisy = yield from within(self._fill(noisy, missing), 0, 0.1, self._standardized)
        extras, rare = [], None
        if self.components < len(self.mean):
            scale = np.broadcast_to(np.float32(strength), noisy[..., :1].shape)
            found = by_strips(self._anomalies, noisy, scale, margin=_ANOMALY_MARGIN)
            extras, rare = [found[..., :-1]], found[..., -1:] > 0

        def compose(coefficients: Array) -> Array:
            return by_strips(
                lambda part, *extra: self._standardized(sum(extra, per_pixel(part, self.basis))),
                coefficients,
                *extras,
            )

        coefficients = by_strips(
            lambda part, *extra: per_pixel(part - sum(extra), self.basis.T), noisy, *extras
        )
        chosen, whiteness = self._tuning(data.shape), self.whitening.whiteness
        sigma = strength * chosen.strength
        steps = filter_groups(coefficients, self.spacing, sigma, self._kinds, chosen, whiteness)
        del noisy, missing
        filtered = yield from within(steps, 0.1, 1, compose)
        if chosen.side:
            power = self.whitening.power(self.basis)
            filtered += refinement(coefficients, filtered, sigma, power, chosen)
        if rare is not None:
            # A spectrum found nowhere else lies partly inside the subspace: spare it there too.
            np.copyto(filtered, coefficients, where=rare)
        return compose(filtered)

    @property
    def _kinds(self) -> list[range]:
        """The runs of components that may be filtered together."""
        if self.apart:
            return [range(c, c + 1) for c in range(self.components)]
        return [range(self.high_snr), range(self.high_snr, self.components)]

    def _standardized(self, image: Array) -> Array:
        return self.whitening.undo(image + as_row(self.mean, image))

    def _tuning(self, shape: Shape) -> Tuning:
        curved = self.channels.curve is not None or bool(self.channels.tails.any())
        if self.pooling is not None:
            return tuning.POOLED._replace(
                strength=tuning.POOLED.strength * tuning.FOR_CURVES**curved
            )
        # In a volume or a cube the groups know far more than a Wiener filter within one plane.
        flat = math.prod(shape[:-3]) == 1 and self.components == len(self.mean)
        if self.whitening.whiteness < 1:
            found = tuning.CORRELATED if self.channels.mixing is None else tuning.CORRELATED_COLORS
        else:
            found = tuning.PHOTONS if flat and self.channels.graded else tuning.WHITE
            found = found._replace(strength=found.strength * tuning.FOR_CURVES**curved)
        side = found.side * (min(shape[-3:-1]) >= 2 * found.side)
        return found._replace(
            side=side,
            wiener_share=flat * found.wiener_share / (1 if self.apart else self.components),
        )

    def _anomalies(self, noisy: Array, scale: Array) -> Array:
        """What to set aside, and as a last channel whether a pixel's whole spectrum is rare."""
        leverage, whole = np.square(self.basis).sum(axis=0), np.ones(1, bool)
        part, rare = find_anomalies(noisy / scale, whole, self._outside, leverage, self.components)
        found = np.zeros((*noisy.shape[:-1], noisy.shape[-1] + 1), np.float32)
        if part is not None:
            found[..., :-1], found[..., -1:] = part * scale, rare
        return found

    def _outside(self, image: Array) -> Array:
        return image - per_pixel(per_pixel(image, self.basis.T), self.basis)

    def _fill(self, noisy: Array, missing: Array) -> Steps[Array]:
        """Lone gaps take their surroundings' mean; holes continue its edges, by ST-TV."""
        gaps = missing.any(axis=-1)
        if gaps.mean() < 0.002 and not ndimage.minimum_filter(gaps, 2, axes=(-2, -1)).any():
            return by_strips(fill_missing, noisy, margin=2)
        filled = fill_missing(noisy)
        fidelity = MixedFidelity(np.nan_to_num(noisy), (~missing).astype(np.float32), self.basis)
        start = per_pixel(filled, self.basis.T)
        problem = Problem(start, fidelity, None, TV(spacing=self.spacing), weight=_TV_WEIGHT)

        def merged(coefficients: Array) -> Array:
            return np.where(missing, per_pixel(coefficients, self.basis), noisy)

        return merged((yield from within(solve_steps("Filling holes", problem, 30), 0, 1, merged)))


def _stable_variance(data: Array, factors: Array | None, channels: Channels) -> Array | None:
    """Of each sample's noise after stabilising; None if it is one throughout."""
    if channels.curve is None:
        return factors
    level, measured = cell_means(data)
    level = fill_missing(np.where(measured > 0, level, np.nan))
    left = np.maximum(leftover(level, channels), _LEAST_LEFT)
    return on_pixels(left, data.shape) * (1 if factors is None else factors)


def _differ_in_shape(samples: list[Array], channels: Channels, pooled: Channels) -> bool:
    """Whether a few channels have their noise in such different places that none may be mixed."""
    if channels.curve is None or not 1 < len(channels.sigma) <= MANY_BANDS:
        return False
    if channels.mixing is not None and pooled.mixing is None:
        return True  # Blurs of different widths have undone what was known of the shared noise.
    found = (_stable_variance(s, noise_map(s, channels), pooled) for s in samples)
    table = as_table([variance for variance in found if variance is not None], 1 << 12)
    return bool(np.log(table).std(axis=1).mean() > _UNLIKE)
