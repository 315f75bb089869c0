"""Whether a wave was added to an image, or is a part of it.

A grating, a lattice or a pattern of light has a peak in the spectrum too. But it is absent from
some part of the field, or stronger where the scene is brighter, or carries the noise of its
photons, or is all that the image shows.
"""

import math

import numpy as np
from scipy import ndimage

from napari_stnltv.core.arrays import Array
from napari_stnltv.pipeline.instrument.ripple.fit import Fit, plain

# Of the noise's standard deviation. A fainter ripple is not seen.
_FAINTEST = 0.2
# The share by which its amplitude may differ between cells of so many pixels, and between these
# tiers of the level.
_EVEN = 0.07
_CELL = 12
_TIERS = (0, 0.005, 0.03, 0.15, 0.5, 0.85, 0.97, 0.995, 1)
_SURE = 4.0


def is_added(plane: Array, fit: Fit) -> bool | None:
    """None if it cannot be told."""
    detail, weight, unit, known = fit.detail, fit.weight, fit.unit, fit.weight > 0
    if not known.any():
        return None
    size = float(fit.amplitude.mean())
    if size < _FAINTEST * np.quantile(weight[known], 0.7) ** -0.5:
        return None
    rest = detail - size * unit
    y, x = fit.frequency
    rows, columns = (np.arange(n, dtype=np.float32) for n in plane.shape)
    turned = np.cos(np.float32(2 * np.pi * x) * rows[:, None] - np.float32(2 * np.pi * y) * columns)
    side = max(_CELL, round(1 / math.hypot(y, x)))
    (along, energy), (across, _), (elsewhere, _) = (
        _scatter(rest, weight, wave, side) for wave in (unit, fit.quadrature, turned)
    )
    # The scene strays into any wave alike, and a pattern only into its own.
    noise = 1.3 * max(min(across, 4 * elsewhere), 1.5)
    if max(along, across) - noise > (_EVEN * size) ** 2 * energy:
        return False
    if _growth(plain(plane - fit.ripple), rest, fit, noise) > _EVEN * size:
        return False
    # A harmonic of sharp edges is not there between them.
    if np.vdot(np.clip(detail, -20 * size, 20 * size), unit) > 2 * size * np.vdot(
        unit * known, unit
    ):
        return False
    grain = np.minimum(weight * np.square(detail - unit * fit.amplitude.astype("f")), 9)
    follows = (grain - grain[known].mean()) * unit * known
    return bool(follows.sum() < _SURE * math.sqrt(np.square(follows).sum()))


def _scatter(rest: Array, weight: Array, wave: Array, side: int) -> tuple[float, float]:
    """The mean square of a wave's amplitude in each cell, in standard errors; and their weight."""
    sums = np.array([weight * rest * wave, weight * wave * wave], float)
    for axis in (1, 2):
        sums = np.add.reduceat(sums, np.arange(0, sums.shape[axis], side), axis)
    pulls, energies = sums[:, sums[1] > 0]
    return (float(np.mean(pulls**2 / energies)), float(energies.mean())) if pulls.size else (0, 0)


def _growth(plane: Array, rest: Array, fit: Fit, noise: float) -> float:
    """By how much the amplitude surely differs between the darkest parts and the brightest."""
    level = ndimage.gaussian_filter(plane, 3)
    edges = np.quantile(level[fit.weight > 0][::3], _TIERS).astype(float)
    tiers = np.searchsorted(edges[1:-1], level).ravel()
    pulls, energies = (
        np.bincount(tiers, (fit.weight * fit.unit * each).ravel(), len(edges) - 1)
        for each in (rest, fit.unit)
    )
    middles = (edges[1:] + edges[:-1]) / 2
    middles = (middles - np.average(middles, weights=energies)) / (np.ptp(middles) or 1)
    sureness = energies @ middles**2 + 1e-300
    return float(abs(pulls @ middles) / sureness - 3 * math.sqrt(noise / sureness))


def has_photons(plane: Array) -> bool:
    """Whether the noise grows with the level."""
    filled = plain(plane)
    grain = np.abs(np.diff(np.diff(filled, 2, axis=0), 2, axis=1))
    level = ndimage.uniform_filter(filled, 5)[1:-1, 1:-1]
    dark, bright = np.quantile(level, [0.2, 0.95])
    return bool(np.median(grain[level >= bright]) > 1.25 * np.median(grain[level <= dark]))


def scene_contrast(plane: Array) -> float:
    """Of the scene, without its noise and its shading."""
    filled = plain(plane)
    level = ndimage.gaussian_filter(filled, 2)
    noise = np.abs(np.diff(filled[::4])).mean()
    down, across = (np.linalg.qr(np.vander(np.linspace(-1, 1, n), 5))[0] for n in plane.shape)
    level = level - down @ (down.T @ level @ across) @ across.T
    return float(np.ptp(np.quantile(level[4:-4:2, 4:-4:2], [0.002, 0.998])) - noise)
