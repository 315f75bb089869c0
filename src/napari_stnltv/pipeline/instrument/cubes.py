"""Stripes and impulses in many bands, found in what the other bands do not predict of each."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.fill import fill_missing
from napari_stnltv.core.kernels import pool
from napari_stnltv.core.operators.mixing import per_pixel
from napari_stnltv.pipeline.instrument.stripes.offsets import line_offsets
from napari_stnltv.pipeline.instrument.stripes.steps import SHORTEST, robust_size
from napari_stnltv.pipeline.noise.factors import fit_complete
from napari_stnltv.pipeline.request.sampling import as_table

# A stripe shows in most parts of its line, and an object in few.
_PARTS = 5
# Of a lone stripe, what every part must show. Higher misses more stripes that objects lie across.
_FAINTEST_PART = 0.25
# In standard deviations. Lower finds fainter lone stripes, and takes more noise for them.
_LONE = 4.0
_LONE_AMONG_MANY = 2.7
_SURE = 5.0
# A wider run of lines that stand out in one band is a structure of that band.
_WIDEST_STRIPE = 7
# More factors would follow each band's own faults, and so hide them.
_MOST_FACTORS = 14
# In standard deviations of the noise around it, and the share of a band that must lie so far out.
_IMPULSE = 4.5
_IMPULSIVE_SHARE = 0.01


@dataclass(frozen=True, eq=False)
class BandModel:
    """(data − mean) / unit has noise near one, and its signal in the span of `directions`."""

    mean: Array
    unit: Array
    directions: Array

    @classmethod
    def learn(cls, samples: list[Array]) -> "BandModel":
        filled = pool.run(fill_missing, samples)
        # Stripes are few enough to pass for factors, so these are fitted without any line's mean.
        table = as_table(pool.run(_without_line_means, filled), 1 << 13)
        spread = table.std(axis=0)
        spread = np.where(spread > 0, spread, np.inf)
        factors = fit_complete(table / spread, _MOST_FACTORS)
        unique = np.maximum(factors.unique, 1e-6)
        directions = np.linalg.svd(factors.loadings / np.sqrt(unique), full_matrices=False)[2]
        mean = as_table(filled, 1 << 13).mean(axis=0)
        return cls(mean, (np.sqrt(unique) * spread).astype(mean.dtype), directions)

    def _free(self) -> Array:
        """For each band, the share of it that the span does not follow."""
        return np.maximum(1 - np.square(self.directions).sum(axis=0), 0.3).astype(np.float32)

    def _outside(self, white: Array) -> Array:
        """What the other bands leave of each, at that band's own size."""
        inside = per_pixel(per_pixel(white, self.directions.T), self.directions)
        return (white - inside) / self._free()

    def _white(self, data: Array) -> Array:
        """With each gap at what the other bands predict."""
        white, missing = ((data - self.mean) / self.unit).astype(np.float32), np.isnan(data)
        if missing.any():
            white = fill_missing(white)
            for _ in range(3):
                white -= 0.7 * missing * self._outside(white)
        return white

    def impulses(self, data: Array) -> Array:
        """Samples of any value that are alone in space and in wavelength, in bands full of them."""
        rest = np.where(np.isnan(data), 0, np.abs(self._outside(self._white(data))))
        table = as_table([rest], 1 << 12)
        size = robust_size(table, 0)
        wrong, own = np.zeros(data.shape, bool), None
        for c in np.flatnonzero((table > _IMPULSE * size).mean(axis=0) > 2 * _IMPULSIVE_SHARE):
            band = data[..., c]
            if not (band[..., 1:] == band[..., :-1]).mean() < 0.05:
                continue  # These are a few photons, whose tail is long by nature.
            local = 1.4826 * ndimage.median_filter(rest[..., c], 5, axes=(-2, -1))
            # A small target stands out in many of its bands.
            if own is None:
                own = robust_size(rest / (size + 1e-20), -1)
            far = rest[..., c] > _IMPULSE * np.maximum(local, size[c] * np.maximum(own / 1.5, 1))
            wrong[..., c] = far & (far.sum() > max(_IMPULSIVE_SHARE * far.size, 40))
        return wrong

    def growth(self, plane: Array) -> tuple[float, float]:
        """Two sums whose ratio is how the rows' offsets grow along them: one if they are gains."""
        white, measured = self._white(plane), ~np.isnan(plane)
        rest = self._outside(white)
        light = white - rest + (self.mean / self.unit).astype(np.float32)
        offsets, level = (each.mean(axis=1, keepdims=True) for each in (rest, light))
        change = offsets * (light - level) / np.maximum(level, 3) * measured
        change = np.clip(change, -5, 5)
        return float(np.vdot(np.clip(rest - offsets, -10, 10), change)), float(
            np.vdot(change, change)
        )

    def offsets(self, plane: Array, forced: bool = False) -> Array:
        """(lines, bands), for the rows of (lines, length, bands)."""
        if min(plane.shape[:2]) < SHORTEST:
            return np.zeros(plane[:, 0].shape, plane.dtype)
        white, measured = self._white(plane), ~np.isnan(plane)
        means, error, louder, broken = _line_means(self._outside(white), measured)
        lone = np.zeros_like(means)
        # A large stripe echoes in the other bands, less with each round.
        for share in (0.5, 0.2, 0, 0):
            rest = means - self._outside(lone)
            size = np.maximum(robust_size(rest, 0), error)
            score = np.abs(rest + lone) / np.maximum(size, error * louder)
            # In a band that has stripes, a fainter one is less likely to be noise.
            least = np.where((score > _LONE).sum(axis=0) >= 3, _LONE_AMONG_MANY, _LONE)
            sure = score > np.maximum(least, share * score.max(axis=1, keepdims=True))
            lone = np.where(sure, rest + lone, 0)
        rest, scene = means - self._outside(lone), _roads(means / size)
        wide = ndimage.grey_opening(lone != 0, (_WIDEST_STRIPE + 1, 1))
        lone[scene | wide | broken] = 0
        # The offsets of neighbouring lines are independent, and what is smooth is the scene's.
        variance = np.square(robust_size(np.diff(rest, axis=0), 0)) / 2
        rest -= rest.mean(axis=0)
        smooth = rest.var(axis=0) > 2 * variance
        rest[:, smooth] -= ndimage.median_filter(rest[:, smooth], (7, 1), mode="mirror")
        margin = 1 if forced else 1 + _SURE * np.sqrt(6 / len(rest))
        chance = margin * np.square(error * louder).mean(axis=0)
        variance = np.where(variance > chance, variance - np.square(error), 0)
        free = self._free()
        rest, variance, noise = rest * free, variance * free, np.square(error) * free
        # Take the scene's part from the bands that are least striped.
        weighted = self.directions / (variance + noise)
        doubt = np.linalg.inv(weighted @ self.directions.T)
        rest = rest - rest @ weighted.T @ doubt @ self.directions
        found = lone + ~scene * rest * (variance / (variance + noise))
        if np.count_nonzero(variance) > 0.2 * len(variance):
            # The other bands cannot reveal what lies within the span. The next lines can.
            scores = per_pixel(white - found[:, None].astype(np.float32), self.directions.T)
            for k, direction in enumerate(self.directions):
                hidden = line_offsets(scores[..., k], float(doubt[k, k]))
                found += np.outer(hidden, direction) * (variance > 0)
        return (found * np.where(np.isinf(self.unit), 0, self.unit)).astype(plane.dtype)


def _without_line_means(data: Array) -> Array:
    rest = data - data.mean(axis=-2, keepdims=True)
    return rest - rest.mean(axis=-3, keepdims=True)


def _line_means(rest: Array, measured: Array) -> tuple[Array, Array, Array, Array]:
    """Over the parts of each line that agree; each band's standard error; each line's factor; and
    whether a part clearly lacks the mean, so that taking that away would draw a line there.
    """
    starts = np.linspace(0, rest.shape[1], _PARTS, endpoint=False).astype(int)
    counts = np.add.reduceat(measured, starts, axis=1, dtype=np.float32)
    parts = np.add.reduceat(rest * measured, starts, axis=1) / np.maximum(counts, 1)
    scatter = robust_size(np.diff(parts, axis=1).reshape(-1, rest.shape[-1]), 0) / np.sqrt(2)
    middle = np.median(parts, axis=1, keepdims=True)
    agree = np.abs(parts - middle) <= 3.5 * scatter + 0.3 * np.abs(middle)
    means = (parts * agree).sum(axis=1) / agree.sum(axis=1)
    # Photons make a bright line noisier, and its mean less sure.
    energy = np.square(np.diff(rest, axis=1)).mean(axis=1)
    louder = np.sqrt(np.maximum(energy / (np.median(energy, axis=0) + 1e-20), 1))
    pooled = np.sqrt(np.median(energy, axis=0) / 2 / rest.shape[1])
    error = np.maximum(scatter / np.sqrt(_PARTS), pooled) + 1e-6
    usual = np.median(means, axis=0)
    means = means - usual
    shown, size = (parts - usual) * np.sign(means)[:, None], np.abs(means)[:, None]
    # A part says the less, the less of it was measured.
    lack = (size - shown) * np.sqrt(counts * _PARTS / rest.shape[1])
    broken = ((shown < _FAINTEST_PART * size) & (lack > 2.5 * scatter)).any(axis=1)
    return means, error, louder, broken


def _roads(scores: Array) -> Array:
    """(lines, 1): the lines that stand out with a whole spectrum, as a material does."""
    broad = np.square(ndimage.median_filter(scores, (1, 5), mode="mirror")).mean(axis=1)
    return (broad > 2 + 5 * np.median(broad))[:, None]
