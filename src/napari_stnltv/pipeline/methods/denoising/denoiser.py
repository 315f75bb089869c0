"""The automatic route for an image that is only noisy: patch groups, in a learned basis."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.fidelity import MixedFidelity
from napari_stnltv.core.fill import fill_missing
from napari_stnltv.core.operators.mixing import per_pixel
from napari_stnltv.core.regularizers import TV
from napari_stnltv.core.solvers.problem import Problem
from napari_stnltv.pipeline.methods.denoising.cosine_filter import refine
from napari_stnltv.pipeline.methods.denoising.group_filter import filter_groups
from napari_stnltv.pipeline.methods.stages import solve_steps
from napari_stnltv.pipeline.noise.anomalies import find_anomalies
from napari_stnltv.pipeline.noise.channels import Channels
from napari_stnltv.pipeline.noise.components import principal_components
from napari_stnltv.pipeline.noise.stabilize import keep_flux
from napari_stnltv.pipeline.noise.whitening import Whitening
from napari_stnltv.pipeline.request.progress import Steps, within
from napari_stnltv.pipeline.request.sampling import as_table, thin_out
from napari_stnltv.pipeline.request.settings import Settings

_TV_WEIGHT = 1.5
# Beside a component with gradients of this many times the noise, float32 loses the weak ones.
_HIGH_SNR = 30
# More of the Wiener filter keeps more of a faint, soft texture, and less of a sharp edge.
_WIENER_SHARE = 0.5
_WIENER_SHARE_FOR_WHITE = 0.3
_LEAST_FOR_COSINES = 16


@dataclass(frozen=True, eq=False)
class Denoiser:
    """Stabilised data are mean + coefficients · basis, where the basis has orthonormal rows.

    They are whitened across the channels first, where these share their noise. The first
    `high_snr` coefficients stand far above the noise.
    """

    channels: Channels
    spacing: tuple[float, ...]
    whitening: Whitening
    mean: Array
    basis: Array
    high_snr: int
    weight = None

    @property
    def components(self) -> int:
        return len(self.basis)

    @classmethod
    def learn(
        cls,
        samples: list[Array],
        channels: Channels,
        spacing: tuple[float, ...],
        settings: Settings,
    ) -> "Denoiser":
        whitening = Whitening.of(channels)
        white = [whitening.apply(sample) for sample in samples]
        mean, basis = principal_components(white)
        components = [per_pixel(sample - mean, basis.T) for sample in thin_out(white, 1 << 15)]
        steps = np.nan_to_num(np.diff(as_table(components), axis=0))
        high_snr = int((np.square(steps).sum(axis=0) > _HIGH_SNR**2 * len(steps)).sum())
        return cls(channels, spacing, whitening, mean, basis, high_snr)

    def restore(self, data: Array, strength: float) -> Steps[Array]:
        """From standardised data, NaN where missing, to the standardised image."""
        noisy = self.whitening.apply(data) - self.mean
        missing = np.isnan(noisy)
        if missing.any():
            noisy = yield from within(self._fill(noisy, missing), 0, 0.1, self._standardized)
        anomalies = None
        if self.components < len(self.mean):
            leverage = np.square(self.basis).sum(axis=0)
            whole = np.ones(1, bool)
            anomalies = find_anomalies(
                noisy / strength, whole, self._outside, leverage, self.components
            )
        extra = 0 if anomalies is None else anomalies * strength

        def compose(coefficients: Array) -> Array:
            return self._standardized(per_pixel(coefficients, self.basis) + extra)

        coefficients = per_pixel(noisy - extra, self.basis.T)
        whiteness = self.whitening.whiteness
        steps = filter_groups(coefficients, self.spacing, strength, self.high_snr, whiteness)
        del noisy, missing, anomalies
        filtered = yield from within(steps, 0.1, 1, compose)
        filtered = self._refined(coefficients, filtered, strength)
        if np.ndim(extra):
            # A spectrum found nowhere else lies partly inside the subspace: spare it there too.
            np.copyto(filtered, coefficients, where=np.all(extra != 0, axis=-1, keepdims=True))
        image = compose(filtered)
        # Averaging cannot rightly leave the range of what was measured.
        lowest, highest = self.channels.range_with(data)
        np.clip(image, lowest, highest, out=image)
        return keep_flux(image, data, image, lowest) if self.channels.gain.any() else image

    def _standardized(self, image: Array) -> Array:
        return self.whitening.undo(image + self.mean)

    def _refined(self, noisy: Array, filtered: Array, strength: float) -> Array:
        # In a volume or a cube the groups know far more than a filter within one plane.
        flat = noisy[..., 0, 0, 0].size == 1 and self.components == len(self.mean)
        colored, photons = self.whitening.whiteness < 1, bool(self.channels.gain.any())
        share = flat * (_WIENER_SHARE if colored else photons * _WIENER_SHARE_FOR_WHITE)
        if not (colored or share) or min(noisy.shape[-3:-1]) < _LEAST_FOR_COSINES:
            return filtered
        return refine(noisy, filtered, self.whitening.power(self.basis) * strength**2, share)

    def _outside(self, image: Array) -> Array:
        return image - per_pixel(per_pixel(image, self.basis.T), self.basis)

    def _fill(self, noisy: Array, missing: Array) -> Steps[Array]:
        """Lone gaps take their surroundings' mean; holes continue its edges, by ST-TV."""
        filled, gaps = fill_missing(noisy), missing.any(axis=-1)
        if gaps.mean() < 0.002 and not ndimage.minimum_filter(gaps, 2, axes=(-2, -1)).any():
            return filled
        fidelity = MixedFidelity(np.nan_to_num(noisy), (~missing).astype(np.float32), self.basis)
        start = per_pixel(filled, self.basis.T)
        problem = Problem(start, fidelity, None, TV(spacing=self.spacing), weight=_TV_WEIGHT)

        def merged(coefficients: Array) -> Array:
            return np.where(missing, per_pixel(coefficients, self.basis), noisy)

        return merged((yield from within(solve_steps("Filling holes", problem, 30), 0, 1, merged)))
