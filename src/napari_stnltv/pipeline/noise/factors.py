"""A few factors behind many bands, fitted on the measured samples alone."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.fill import fill_missing
from napari_stnltv.core.kernels import pool
from napari_stnltv.core.kernels.pixel_systems import PixelSystems
from napari_stnltv.core.operators.mixing import per_pixel
from napari_stnltv.pipeline.request.sampling import as_table

# More factors hold fainter materials, and cost time in every later step.
MOST_FACTORS = 32
# With gaps, more factors would fit the noise of the few samples that a pixel has.
_MOST_FACTORS_WITH_GAPS = 12
_EM_ROUNDS = 10
_FEW_GAPS = 0.15


@dataclass(frozen=True, eq=False)
class Factors:
    """A pixel is mean + c · loadings + e, with c standard normal and e of variance `unique`.

    `leverage` is, for each band, the share of a sample that its pixel's fit follows.
    """

    mean: Array
    loadings: Array
    unique: Array
    leverage: Array


def signal_directions(
    covariance: Array, pixels: float, most: int = MOST_FACTORS
) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors (rows) that stand out from noise of variance one."""
    values, vectors = np.linalg.eigh(covariance)
    edge = 1.05 * (1 + math.sqrt(len(values) / pixels)) ** 2
    rank = min(max(int((values > edge).sum()), 1), most)
    return values[::-1][:rank], vectors.T[::-1][:rank]


def moments(table: Array) -> tuple[Array, Array]:
    """The mean and the covariance of (pixels, bands)."""
    bands = table.shape[1]
    # About a first guess at the mean, so that a large one does not swallow the digits.
    guess = table[:: len(table) // 64 + 1].mean(axis=0, dtype=float)

    def sums(rows: slice) -> tuple[Array, Array]:
        part = table[rows] - guess
        return np.ones(len(part)) @ part, part.T @ part

    # Each piece's products are kept until all are done, and should be far smaller than the piece.
    found = pool.run(sums, pool.pieces(len(table), bands, shortest=8 * bands))
    shift, products = (sum(terms) / len(table) for terms in zip(*found, strict=True))
    return guess + shift, products - np.outer(shift, shift)


def fit_factors(samples: list[Array], cell: float = 1.0) -> Factors:
    """For samples whose channels have means near zero and variances near one.

    `cell` is the number of pixels over which the noise is correlated.
    """
    table = as_table(samples, 1 << 15)
    complete = ~np.isnan(table).any(axis=1)
    present = ~np.isnan(table).all(axis=1)
    if complete.sum() >= 0.5 * present.sum():
        return fit_complete(table[complete], cell=cell)
    rank = round(0.6 * np.count_nonzero(~np.isnan(table)) / present.sum())
    rank = min(max(rank, 3), _MOST_FACTORS_WITH_GAPS, table.shape[1] // 2)
    start = as_table([fill_missing(sample) for sample in samples], 1 << 15)
    if np.isnan(table[present]).mean() < _FEW_GAPS:
        # More factors than there are would each take up the noise of one band.
        rank = min(len(fit_complete(start[present], cell=cell).loadings), _MOST_FACTORS_WITH_GAPS)
    return _fit_with_gaps(table[present], start[present], rank)


def fit_complete(table: Array, most: int = MOST_FACTORS, cell: float = 1.0) -> Factors:
    """For a table of (pixels, bands) without gaps."""
    count, bands = table.shape
    mean, covariance = moments(table)
    unique = np.maximum(np.diag(covariance) / 2, 1e-9)
    if count > 2 * bands:
        # What the other bands cannot predict of a band is a close upper bound on its own part.
        precision = np.linalg.inv(covariance + 1e-9 * np.eye(bands))
        unique = count / (count - bands) / np.diag(precision)
    most = max(1, min(most, bands // 2, count // 4))
    for _ in range(3):
        scale = np.sqrt(unique)
        values, vectors = signal_directions(covariance / np.outer(scale, scale), count / cell, most)
        loadings = np.sqrt(np.maximum(values - 1, 1e-3))[:, None] * vectors * scale
        unique = np.maximum(np.diag(covariance) - np.square(loadings).sum(axis=0), 0.3 * unique)
    leverage = (1 - 1 / np.maximum(values, 1)) @ np.square(vectors)
    return Factors(mean, loadings, unique, leverage)


def _fit_with_gaps(table: Array, start: Array, rank: int) -> Factors:
    """Expectation–maximisation, from the principal components of a spatial interpolation."""
    mean = start.mean(axis=0, dtype=float)
    values, vectors = np.linalg.eigh(np.cov(start - mean, rowvar=False, bias=True))
    loadings = (np.sqrt(np.maximum(values, 1e-6)) * vectors).T[::-1][:rank]
    measured, data = ~np.isnan(table), np.nan_to_num(table)
    counts, energy = np.maximum(measured.sum(axis=0), 1), np.square(data).sum(axis=0, dtype=float)
    leading = vectors[:, -rank:]
    unexplained = measured * (data - mean - (start - mean) @ leading @ leading.T)
    unique = np.maximum(np.square(unexplained).sum(axis=0) / counts, 1e-5)
    parts = pool.pieces(len(table), table.shape[1])

    def expectations(part: slice) -> tuple[Array, Array, Array]:
        """For each band, sums over its measured pixels of E[c cᵀ], cov(c) and z·E[c], c ∋ 1."""
        seen = measured[part].astype(float)
        products = (loadings[:, None] * loadings / unique).reshape(rank * rank, -1)
        spread = np.linalg.inv((seen @ products.T).reshape(-1, rank, rank) + np.eye(rank))
        pull = (seen * (data[part] - mean)) @ (loadings / unique).T
        scores = np.column_stack([np.einsum("nij,nj->ni", spread, pull), np.ones(len(seen))])
        second = scores[:, :, None] * scores[:, None]
        second[:, :rank, :rank] += spread
        return seen.T @ second.reshape(len(seen), -1), second.sum(axis=0), data[part].T @ scores

    for _ in range(_EM_ROUNDS):
        second, overall, cross = (
            np.sum(terms, axis=0) for terms in zip(*pool.run(expectations, parts), strict=True)
        )
        second = second.reshape(-1, rank + 1, rank + 1) + 1e-2 * np.eye(rank + 1)
        fit = np.linalg.solve(second, cross[..., None])[..., 0]
        left = energy - (fit * cross).sum(axis=1)
        unique = np.maximum(left / np.maximum(counts - rank, counts / 4), 1e-5)
        # Giving the scores zero mean and unit covariance again saves many rounds.
        center = overall[rank, :rank] / len(table)
        root = np.linalg.cholesky(overall[:rank, :rank] / len(table) - np.outer(center, center))
        mean, loadings = fit[:, rank] + fit[:, :rank] @ center, (fit[:, :rank] @ root).T
    whitened = loadings / np.sqrt(unique)
    typical = np.eye(rank) + (whitened * measured.mean(axis=0)) @ whitened.T
    influence = (whitened * np.linalg.solve(typical, whitened)).sum(axis=0)
    return Factors(
        mean, loadings, unique, influence / (1 + influence * (1 - measured.mean(axis=0)))
    )


def residual_of(factors: Factors, missing: Array) -> Callable[[Array], Array]:
    """For arrays with these gaps, what the factors leave of each measured sample.

    Both the argument and the result are in units of each band's own part, and zero in the gaps.
    """
    loadings = factors.loadings / np.sqrt(factors.unique)
    if not missing.any():
        projection = np.linalg.solve(np.eye(len(loadings)) + loadings @ loadings.T, loadings).T
        return lambda data: data - per_pixel(per_pixel(data, projection), loadings)
    measured = (~missing).astype(np.float32)
    systems = PixelSystems(measured.reshape(-1, measured.shape[-1]), loadings)

    def residual(data: Array) -> Array:
        pull = per_pixel(data * measured, loadings.T)
        return (data - per_pixel(systems.apply(pull, np.ones_like(pull)), loadings)) * measured

    return residual


def whiten(factors: Factors, sample: Array) -> Array:
    """Centred, in units of each band's own part, and zero in the gaps."""
    centered = sample - factors.mean.astype(np.float32)
    centered /= np.sqrt(factors.unique).astype(np.float32)
    centered[np.isnan(centered)] = 0
    return centered


def residuals(factors: Factors, sample: Array) -> Array:
    """What the factors leave, at the size of the noise that it holds, and NaN in the gaps."""
    unit = np.sqrt(factors.unique / (1 - np.minimum(factors.leverage, 0.9))).astype(np.float32)
    missing = np.isnan(sample)
    return np.where(missing, np.nan, residual_of(factors, missing)(whiten(factors, sample)) * unit)
