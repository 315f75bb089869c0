"""Noise that is correlated over several pixels or between channels, estimated from the data.

Such noise is weak at the finest scale, where white noise is measured, and at the scales where it
is strong an image has texture. The quietest blocks bound it from above. That bound is taken for
noise if it is Gaussian, which texture is not.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.kernels import pool
from napari_stnltv.pipeline.noise import quiet_blocks, spectra
from napari_stnltv.pipeline.noise.channels import Channels
from napari_stnltv.pipeline.noise.quiet_blocks import FINE, FINEST, HIGH, LOW, MIDDLE, RINGS, Levels
from napari_stnltv.pipeline.request.sampling import as_table

MOST_BLOCKS = 2500
FEWEST_BLOCKS = 40
# The quiet blocks' power over that at the finest scale, beyond which noise is not nearly white.
_COLORED = 2.5
# More excess kurtosis than this is texture. A higher limit finds the noise in busier images, and
# takes more textures for noise.
_GAUSSIAN = 0.045
# The limit for a grain that is so faint, against the channel's spread, that little can be lost.
_NEARLY_GAUSSIAN = 0.075
_FAINT = 0.1
# Where busy blocks have no more than this many times the energy of quiet ones, both hold noise.
# Over a white floor, where the estimate is good already, no other sign is trusted.
_EVEN = 1.56
# Noise levels off towards the lowest frequencies, and a scene rises on by more than this factor.
# Higher finds noise that is correlated further, and takes more soft structures for it.
_PLATEAU = 3.3
# A grain in many colours is allowed this much more kurtosis, as texture is mostly of one colour.
_COLOR_CREDIT = 0.03
# The lowest ring may exceed the next by this power of the next step. A Gaussian blur gives 0.4;
# more allows for heavier tails, and lets in more of the scene's shading.
_LOW_RISE = 0.5
# Channels whose noise is less correlated than this are taken to be independent.
_SHARED = 0.2


def levels_of(images: list[Array], details: list[Array], most: int) -> tuple[Array, Array, Array]:
    """For each channel and block: the cosines of `details`, the level, and whether it is usable."""
    blocks = quiet_blocks.cut(images, most)
    detail = blocks if details is images else quiet_blocks.cut(details, most)
    usable = quiet_blocks.usable(blocks) & ~np.isnan(detail.sum(axis=(2, 3)))
    return quiet_blocks.transform(detail), blocks.mean(axis=(2, 3)), usable


def with_correlated_noise(
    channels: Channels, images: list[Array], details: list[Array]
) -> tuple[Channels, bool]:
    """`channels`, with such noise if there is any, and whether a grain was left in doubt.

    The noise is measured in `details`, at the levels of the standardised `images`.
    """
    cosines, level, usable = levels_of(images, details, MOST_BLOCKS)
    present = np.flatnonzero(usable.sum(axis=1) >= FEWEST_BLOCKS)
    levels = {c: Levels(cosines[c, usable[c]], level[c, usable[c]]) for c in present}
    colored = [c for c in levels if _is_colored(levels[c])]
    together = usable.all(axis=0)
    joint = len(levels) == len(level) > 1 and together.sum() >= FEWEST_BLOCKS
    if joint and not colored and _shared_at_finest(cosines[:, together]):
        colored = list(levels)
    scores = np.array(pool.run(_texture_score, [levels[c] for c in colored]))
    accepted = [c for c, score in zip(colored, scores, strict=True) if score <= 0]
    if not colored:
        return channels, False

    mixing = None
    if joint and 2 * len(colored) >= len(levels):
        units = np.sqrt([levels[c].expected(level[c, together]) for c in levels]).astype("f")
        power, mixing = _sources(cosines[:, together] / units[..., None, None])
    if mixing is not None:
        # One instrument made the noise of all these channels, so they stand or fall together.
        if scores.mean() > _COLOR_CREDIT * _is_colorful(power, mixing):
            return channels, True
        accepted = list(levels)
        own = np.einsum("kc,kyx->cyx", np.square(mixing), power)
    elif not accepted:
        return channels, True
    else:
        own = power = spectra.from_correlation(channels.correlation)
        for c in accepted:
            unit = np.sqrt(levels[c].expected(levels[c].level)).astype("f")[:, None, None]
            own[c] = _sources(levels[c].cosines[None] / unit)[0][0]

    table = np.column_stack([channels.sigma, channels.gain, channels.offset])
    for c in accepted:
        table[c] = level_model(levels[c], own[c])
    correlation = channels.correlation.copy()
    correlation[accepted] = spectra.adjacent_correlation(own[accepted])
    sigma, gain, offset = table.T
    found = replace(channels, sigma=sigma, gain=gain, offset=offset, correlation=correlation)
    return replace(found, spectrum=power, mixing=mixing), False


def with_correlated_bands(channels: Channels, residuals: list[Array], clear: Array) -> Channels:
    """For many bands, from what a factor model leaves of those that are `clear` of its influence.

    All bands are given one spectrum.
    """
    size = np.sqrt(np.nanmean(np.square(as_table(residuals, 1 << 12)), axis=0))
    bands = np.flatnonzero(clear & (size > 0))
    bands = bands[:: len(bands) // 8 + 1]
    planes = [np.moveaxis(part[..., bands] / size[bands], -1, 0)[..., None] for part in residuals]
    cosines, level, usable = levels_of(planes, planes, MOST_BLOCKS // 2)
    if usable.sum() < FEWEST_BLOCKS:
        return channels
    levels = Levels(cosines[usable], np.zeros_like(level[usable]))
    if not _is_colored(levels) or _texture_score(levels) > 0:
        return channels
    spectrum = _sources(levels.cosines[None])[0]
    rise = np.where(
        clear, size / channels.typical_sigma, np.median((size / channels.typical_sigma)[bands])
    )
    correlation = np.broadcast_to(spectra.adjacent_correlation(spectrum), (len(size), 2))
    return replace(channels.averaged(rise**-2), spectrum=spectrum, correlation=correlation)


def _is_colored(levels: Levels) -> bool:
    """Whether the quiet blocks are far from white."""
    rings = np.quantile(levels.table / levels.table[:, [FINEST]], 0.25, axis=0)
    if rings[FINE] < 1.35:
        return bool(rings[MIDDLE] > _COLORED and levels.contrast[MIDDLE] < _EVEN)
    return bool(rings[HIGH] > _COLORED)


def _shared_at_finest(cosines: Array) -> bool:
    """Whether the channels agree even in the finest grain of their quiet blocks."""
    scores = sum(map(quiet_blocks.busyness, quiet_blocks.ring_energies(cosines)))
    quiet = cosines[:, quiet_blocks.quietest(np.sum(scores, axis=1))][..., RINGS == FINEST]
    return principal_sources(quiet.reshape(len(cosines), -1))[1] is not None


def _texture_score(levels: Levels) -> float:
    """Above zero if the quiet blocks hold texture, and below if they hold noise."""
    grain = np.median(levels.table[:, MIDDLE:] @ np.bincount(RINGS[RINGS >= 0])[MIDDLE:])
    faint = grain / RINGS.size < _FAINT**2
    low, middle, high = np.median(levels.table[levels.plain, :FINE], axis=0)
    if not faint and low / middle > _PLATEAU * max(middle / high, 1) ** 0.25:
        return np.inf
    if levels.contrast[[MIDDLE, levels.ring]].max() < _EVEN:
        return -_GAUSSIAN  # No texture is so even, though the noise of few photons is not Gaussian.
    return levels.kurtosis() - (_NEARLY_GAUSSIAN if faint else _GAUSSIAN)


def _is_colorful(power: Array, mixing: Array) -> bool:
    """Whether even the weakest source of an RGB image holds a good part of the grain."""
    energy = np.square(mixing).sum(axis=1) * power[:, RINGS == MIDDLE].mean(axis=1)
    return len(mixing) == 3 and bool(energy.min() > 0.1 * energy.max())


def _sources(cosines: Array) -> tuple[Array, Array | None]:
    """The spectra of independent sources and their mixing, from (channels, blocks, Y, X)."""
    scores = sum(map(quiet_blocks.busyness, quiet_blocks.ring_energies(cosines)))
    chosen, mixing = quiet_blocks.quietest(np.asarray(scores)), None
    if len(cosines) > 1:
        quiet = cosines[:, np.unique(chosen)][..., RINGS >= MIDDLE].reshape(len(cosines), -1)
        unit, directions = principal_sources(quiet)
        if directions is not None:
            cosines = np.tensordot((directions / unit).astype("f"), cosines, 1)
            mixing = directions
    power = _without_shading(quiet_blocks.held_out_power(cosines, chosen).astype(float))
    if mixing is not None:
        mixing = mixing * np.sqrt(power.mean(axis=(1, 2)))[:, None]
        mixing /= np.linalg.norm(mixing, axis=0)
    return spectra.normalized(power), mixing


def principal_sources(noise: Array) -> tuple[Array, Array | None]:
    """For (channels, samples): each one's size, and as rows the directions that they share."""
    covariance = noise.astype(float) @ noise.T / noise.shape[1]
    unit = np.sqrt(np.diag(covariance)) + 1e-30
    correlation = covariance / np.outer(unit, unit)
    chance = 4 / np.sqrt(noise.shape[1])
    if np.abs(np.triu(correlation, 1)).max() < max(_SHARED, chance):
        return unit, None
    return unit, np.linalg.eigh(correlation)[1].T[::-1]


def _without_shading(power: Array) -> Array:
    """Smoothed, and with the lowest frequencies, where no block is free of the scene, in bounds."""
    low, middle, high = (
        power[:, ring == RINGS].mean(axis=1) + 1e-20 for ring in (LOW, MIDDLE, HIGH)
    )
    bound = middle * np.clip(middle / high, 1, 30) ** _LOW_RISE
    power[:, RINGS <= LOW] = np.minimum(low, bound)[:, None]
    # Edges along an axis, and stripes, would pass for noise on the first row and column.
    power[:, 0] = np.minimum(power[:, 0], 1.2 * power[:, 1])
    power[:, :, 0] = np.minimum(power[:, :, 0], 1.2 * power[:, :, 1])
    # A weave or a grating raises a few cosines, and noise has no such peaks.
    power = np.minimum(power, 1.3 * ndimage.median_filter(power, (1, 3, 3), mode="nearest"))
    return np.exp(ndimage.gaussian_filter(np.log(power + 1e-20), (0, 0.7, 0.7), mode="nearest"))


def level_model(levels: Levels, spectrum: Array) -> tuple[float, float, float]:
    """The sigma, gain and offset of a channel whose noise has this spectrum."""
    share = spectrum[levels.ring == RINGS].mean()
    if levels.line is None:
        return float(np.sqrt(np.median(levels.expected(levels.level)) / share)), 0.0, 0.0
    intercept, gain = (value / share for value in levels.line)
    offset = max(float(np.quantile(levels.level, 0.01)), -intercept / gain)
    return float(np.sqrt(max(intercept + gain * offset, 0))), gain, offset
