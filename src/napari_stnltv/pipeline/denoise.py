"""The automatic route for an image that is only noisy: patch groups, in a learned basis."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.fidelity import MixedFidelity, SampleFidelity
from napari_stnltv.core.fill import fill_missing
from napari_stnltv.core.operators.mixing import per_pixel
from napari_stnltv.core.patch_groups import Layout, PatchGroups
from napari_stnltv.core.regularizers import TV
from napari_stnltv.core.solvers.problem import Problem
from napari_stnltv.pipeline.channels import Channels
from napari_stnltv.pipeline.factors import MANY_BANDS, signal_directions
from napari_stnltv.pipeline.leftover import find_leftover
from napari_stnltv.pipeline.progress import Progress, Steps, within
from napari_stnltv.pipeline.sampling import as_table
from napari_stnltv.pipeline.stabilize import destabilize, keep_flux, stabilize
from napari_stnltv.pipeline.stages import solve_steps

T = dict(p1=3, s1=3, n1=48, k=1.2, sh=3, p2=5, s2=4, n2=64, c=0.3, chunk=4, rep=1, infl=1.0, area=75, pm=7)


@dataclass(frozen=True, eq=False)
class Denoiser:
    """Stabilised data are mean + coefficients · basis, where the basis has orthonormal rows."""

    channels: Channels
    spacing: tuple[float, ...]
    mean: Array
    basis: Array
    weight = None

    @classmethod
    def learn(cls, samples: list[Array], channels: Channels, spacing: tuple[float, ...]) -> "Denoiser":
        filled = [fill_missing(_whiten(sample, channels)) for sample in samples]
        table = as_table(filled)[~np.isnan(as_table(samples)).all(axis=1)]
        mean = table.mean(axis=0, dtype=float)
        centered = table - mean
        covariance = centered.T @ centered / len(table)
        if len(mean) > MANY_BANDS:
            basis = signal_directions(covariance, len(table))[1]
        else:
            basis = np.linalg.eigh(covariance)[1].T[::-1]
        return cls(channels, spacing, mean.astype(np.float32), basis)

    def restore(self, data: Array, strength: float) -> Steps[Array]:
        """From standardised data, NaN where missing, to the standardised image."""
        noisy = _whiten(data, self.channels) - self.mean
        missing = np.isnan(noisy)
        if missing.any():
            noisy = yield from within(self._fill(noisy, missing), 0, 0.1, self._unwhiten)
        leftover = None
        if len(self.basis) < len(self.mean):
            leverage, rank = np.square(self.basis).sum(axis=0), len(self.basis)
            leftover = find_leftover(noisy / strength, self._outside, leverage, rank)
            leftover = None if leftover is None else leftover * strength

        def compose(coefficients: Array) -> Array:
            image = per_pixel(coefficients, self.basis)
            return self._unwhiten(image if leftover is None else image + leftover)

        coefficients = per_pixel(noisy if leftover is None else noisy - leftover, self.basis.T)
        steps = _filter(coefficients, self.spacing, strength)
        image = compose((yield from within(steps, 0.1, 1, compose)))
        # Averaging cannot rightly leave the range of what was measured.
        spatial = tuple(range(data.ndim - 1))
        lowest = np.fmin(self.channels.lowest, np.fmin.reduce(data, spatial)).astype(np.float32)
        highest = np.fmax(self.channels.highest, np.fmax.reduce(data, spatial)).astype(np.float32)
        np.clip(image, lowest, highest, out=image)
        return keep_flux(image, data, image, lowest) if self.channels.gain.any() else image

    def _unwhiten(self, image: Array) -> Array:
        inflation = self.channels.inflation.astype(np.float32) * T["infl"]
        return destabilize((image + self.mean) * inflation, self.channels)

    def _outside(self, image: Array) -> Array:
        return image - per_pixel(per_pixel(image, self.basis.T), self.basis)

    def _fill(self, noisy: Array, missing: Array) -> Steps[Array]:
        """Lone gaps take their surroundings' mean; holes continue its edges, by ST-TV."""
        filled = fill_missing(noisy)
        gaps = missing.any(axis=-1, keepdims=True)
        if not ndimage.minimum_filter(gaps, 2, axes=(-3, -2)).any() and gaps.mean() < 0.002:
            return filled
        fidelity = MixedFidelity(np.nan_to_num(noisy), (~missing).astype(np.float32), self.basis)
        start = per_pixel(filled, self.basis.T)
        problem = Problem(start, fidelity, None, TV(spacing=self.spacing), weight=1.5)

        def merged(coefficients: Array) -> Array:
            return np.where(missing, per_pixel(coefficients, self.basis), noisy)

        return merged((yield from within(solve_steps("Filling holes", problem, 30), 0, 1, merged)))


def _whiten(data: Array, channels: Channels) -> Array:
    return stabilize(data, channels) / (channels.inflation.astype(np.float32) * T["infl"])


def _filter(noisy: Array, spacing: tuple[float, ...], sigma: float) -> Steps[Array]:
    """A threshold on groups of small patches, and then a Wiener filter on groups of larger ones.

    With patches of two sizes, the second pass does not share the first one's mistakes.
    """
    shape, count = noisy.shape[:-1], noisy.shape[-1]
    width = min(count, T["chunk"])
    larger = min(round((T["area"] / width) ** 0.5), T["pm"])
    smaller = T["p1"] if width > 1 else T["p1"] + 1
    first = Layout.fit(shape, spacing, smaller, T["s1"], T["n1"])
    second = Layout.fit(shape, spacing, larger, T["s2"], T["n2"])
    if first is None or second is None:
        problem = Problem(noisy, SampleFidelity("l2", noisy), None, TV(spacing=spacing), weight=1.5 * sigma)
        return (yield from solve_steps("ST-TV", problem, 60))

    # Components of like strength go together, so that the weak do not inherit the strong's noise.
    parts = [slice(p[0], p[-1] + 1) for p in np.array_split(np.arange(count), -(-count // width))]
    estimate, pilot = noisy.copy(), None
    passes = [("Grouping patches", first), *[("Refining the groups", second)] * T["rep"]]
    for index, (stage, layout) in enumerate(passes):
        groups = PatchGroups(estimate[..., :3] / sigma, layout)
        for number, part in enumerate(parts):
            if pilot is None:
                level, guide, sharpen = T["k"] * groups.noise_edge(part.stop - part.start), None, T["sh"]
            else:
                level, guide, sharpen = T["c"] * layout.size, pilot[..., part], 0
            for done in groups.shrink(noisy[..., part], level * sigma**2, estimate[..., part], guide, sharpen):
                yield Progress(stage, (index + (number + done) / len(parts)) / len(passes), None, estimate.copy)
        pilot = estimate.copy()
    return estimate
