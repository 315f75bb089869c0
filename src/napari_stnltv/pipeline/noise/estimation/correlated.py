"""Noise that is correlated over several pixels or between channels, estimated from the data.

Such noise is weak at the finest scale, where white noise is measured, and at the scales where it
is strong an image has texture. The quietest blocks bound it from above. That bound is taken for
noise if it bears few signs of texture.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.kernels import pool
from napari_stnltv.pipeline.noise import spectra
from napari_stnltv.pipeline.noise.channels import Channels
from napari_stnltv.pipeline.noise.estimation import quiet_blocks
from napari_stnltv.pipeline.noise.estimation.quiet_blocks import (
    FINE,
    FINEST,
    HIGH,
    LOW,
    MIDDLE,
    RINGS,
    Levels,
)

MOST_BLOCKS = 2500
FEWEST_BLOCKS = 100
# The quiet blocks' power over that at the finest scale, beyond which noise is not nearly white.
_COLORED = 2.5
# Over a white floor, where the estimate is good already, busy blocks may have no more than this
# many times the energy of quiet ones.
_EVEN = 1.5
# The weight of each sign of texture, rounded from a logistic regression on crops of photographs,
# satellite scenes and micrographs, with real and simulated noise. Texture is not Gaussian, varies
# from block to block, and rises towards low frequencies, where noise levels off.
_FOR_KURTOSIS = 15.0
_FOR_UNEVENNESS = 1.6
_FOR_LOW_RISE = 1.5
# Whatever smoothed the noise has also emptied the finest scale.
_FOR_FALLING_TAIL = 0.7
_STEEPEST_TAIL = 5.0
# The stronger a grain is against the channel's spread, the more is lost if it was texture.
_FOR_GRAIN = 1.7
_FAINTEST_GRAIN = 0.03
# A mesh of fibres can be as Gaussian and as even as noise, but has no plateau. That counts again
# where the grain is more than faint.
_FOR_NO_PLATEAU = 2.5
_PLATEAU = 3.0
_FAINT = 0.12
# One detector seldom has white noise in one channel and correlated noise in another.
_FOR_WHITE_SIBLING = 1.5
_CAUTION_FOR_FEW_BLOCKS = 12.0
# More finds the noise in busier images, and takes more textures for noise.
_CREDIT = 0.85
# For the weakest mixture of red, green and blue, against a share of the strongest one's energy
# that cameras' noise mostly exceeds, and photographs' texture does not.
_FOR_COLOR = 0.35
_USUAL_COLOR = 0.04
# A camera's own denoising and its JPEG leave noise as uneven as texture. Where the grain is faint,
# little is lost if it was texture after all.
_FOR_FAINT_COLOR = 2.0
# A block of an enlarged image holds few samples. Where that makes its noise look as uneven as
# texture, the quietest have about this share of the variance.
_QUIET_IF_ENLARGED = 0.75
# The lowest ring may exceed the next by this power of the next step. A Gaussian blur gives 0.4;
# more allows for heavier tails, and lets in more of the scene's shading.
_LOW_RISE = 0.75
# Channels whose noise is less correlated than this are taken to be independent.
_SHARED = 0.2


def levels_of(images: list[Array], details: list[Array], most: int) -> tuple[Array, Array, Array]:
    """For each channel and block: the cosines of `details`, the level, and whether it is usable."""
    blocks = quiet_blocks.cut(images, most)
    detail = blocks if details is images else quiet_blocks.cut(details, most)
    usable = quiet_blocks.usable(blocks) & ~np.isnan(detail.sum(axis=(2, 3)))
    return quiet_blocks.transform(detail), blocks.mean(axis=(2, 3)), usable


def with_correlated_noise(
    channels: Channels, images: list[Array], details: list[Array], enlarged: bool = False
) -> tuple[Channels, bool]:
    """`channels`, with such noise if there is any, and whether a grain was left in doubt.

    The noise is measured in `details`, at the levels of the standardised `images`. In an
    image that is known to be `enlarged` it is there for sure.
    """
    if enlarged:  # Blocks that line up with repeated pixels have nothing in some of their cosines.
        same = details is images
        images, details = (
            [*each, *(a[..., 1:, 1:, :] for a in each)] for each in (images, details)
        )
        details = images if same else details
    cosines, level, usable = levels_of(images, details, MOST_BLOCKS)
    present = np.flatnonzero(usable.sum(axis=1) >= FEWEST_BLOCKS)
    levels = {c: Levels(cosines[c, usable[c]], level[c, usable[c]]) for c in present}
    colored = [c for c in levels if enlarged or is_colored(levels[c])]
    together = usable.all(axis=0)
    joint = len(levels) == len(level) > 1 and together.sum() >= FEWEST_BLOCKS
    if joint and not colored and _shared_at_finest(cosines[:, together]):
        colored = list(levels)
    scores = np.array(pool.run(_texture_score, [levels[c] for c in colored]))
    if overruled := enlarged and bool((scores > 0).any()):
        scores[:] = -np.inf
    limit = -_FOR_WHITE_SIBLING * (len(colored) < len(levels))
    accepted = [c for c, score in zip(colored, scores, strict=True) if score <= limit]
    if not colored:
        return channels, False

    mixing = None
    if joint and 2 * len(colored) >= len(levels):
        units = np.sqrt([levels[c].expected(level[c, together]) for c in levels]).astype("f")
        power, mixing = sources(cosines[:, together] / units[..., None, None])
    if mixing is not None:
        # One instrument made the noise of all these channels, so they stand or fall together.
        if scores.mean() > _color_credit(power, mixing, max(map(_grain, levels.values()))):
            return channels, True
        accepted = list(levels)
        own = np.einsum("kc,kyx->cyx", np.square(mixing), power)
    elif not accepted:
        return channels, True
    else:
        own = power = spectra.from_correlation(channels.correlation)
        for c in accepted:
            unit = np.sqrt(levels[c].expected(levels[c].level)).astype("f")[:, None, None]
            own[c] = sources(levels[c].cosines[None] / unit)[0][0]

    table = np.column_stack([channels.sigma, channels.gain, channels.offset])
    for c in accepted:
        (sigma, gain, offset), table[c] = table[c].copy(), level_model(levels[c], own[c])
        # The small blocks for white noise fit into bright objects that these are too large for.
        # Their line holds wherever the finest scale has enough of the noise.
        if gain and not table[c, 1] and mixing is None and own[c][RINGS == FINEST].mean() > 0.1:
            usual = sigma**2 + gain * max(float(np.median(levels[c].level)) - offset, gain / 8)
            share = table[c, 0] ** 2 / usual
            table[c] = sigma * np.sqrt(share), gain * share, offset
    correlation = channels.correlation.copy()
    correlation[accepted] = spectra.adjacent_correlation(own[accepted])
    sigma, gain, offset = table.T
    found = replace(channels, sigma=sigma, gain=gain, offset=offset, correlation=correlation)
    if overruled:
        found = found.averaged(_QUIET_IF_ENLARGED)
    return replace(found, spectrum=power, mixing=mixing), False


def is_colored(levels: Levels) -> bool:
    """Whether the quiet blocks are far from white."""
    ratios = levels.table / levels.table[:, [FINEST]]
    rings = np.quantile(ratios, 0.25, axis=0)
    # Noise has one spectrum at every level. If it is white at any, the rest is texture.
    if (ratios[:, HIGH] < 1.4).any() or rings[FINE] < 1.35:
        return bool(ratios[:, MIDDLE].min() > _COLORED and levels.contrast[MIDDLE] < _EVEN)
    return bool(rings[HIGH] > _COLORED)


def _shared_at_finest(cosines: Array) -> bool:
    """Whether the channels agree even in the finest grain of their quiet blocks."""
    scores = sum(map(quiet_blocks.busyness, quiet_blocks.ring_energies(cosines)))
    quiet = cosines[:, quiet_blocks.quietest(np.sum(scores, axis=1))][..., RINGS == FINEST]
    return principal_sources(quiet.reshape(len(cosines), -1))[1] is not None


def _grain(levels: Levels) -> float:
    """The size of what the quiet blocks hold, against the channel's spread."""
    rings = np.median(levels.table[levels.plain], axis=0)
    return float(np.sqrt(rings[MIDDLE:] @ np.bincount(RINGS[RINGS >= 0])[MIDDLE:] / RINGS.size))


def _texture_score(levels: Levels) -> float:
    """Above zero if the quiet blocks hold texture, and below if they hold noise."""
    rings = np.median(levels.table[levels.plain], axis=0)
    grain = _grain(levels)
    return float(
        _FOR_KURTOSIS * levels.kurtosis()
        + _FOR_UNEVENNESS * np.log(levels.contrast[HIGH])
        + _FOR_LOW_RISE * np.log(rings[LOW] / rings[MIDDLE])
        + _FOR_NO_PLATEAU * np.log(max(rings[LOW] / rings[MIDDLE] / _PLATEAU, 1)) * (grain > _FAINT)
        - _FOR_FALLING_TAIL * np.log(min(rings[FINE] / rings[FINEST], _STEEPEST_TAIL))
        + _FOR_GRAIN * np.log(max(grain, _FAINTEST_GRAIN))
        + _CAUTION_FOR_FEW_BLOCKS / np.sqrt(len(levels.level))
        - _CREDIT
    )


def _color_credit(power: Array, mixing: Array, grain: float) -> float:
    """Positive if the grain of an RGB image is faint, or has many colours. Texture has one."""
    energy = np.square(mixing).sum(axis=1) * power[:, RINGS == MIDDLE].mean(axis=1)
    share = energy.min() / energy.max()
    if len(mixing) != 3 or share < 1e-4:  # The second is a grey image, saved as colour.
        return 0.0
    faint = _FOR_FAINT_COLOR * np.clip(2 - 2 * grain / _FAINT, 0, 1)
    return float(np.clip(_FOR_COLOR * np.log(share / _USUAL_COLOR), -1, 1) + faint)


def sources(cosines: Array) -> tuple[Array, Array | None]:
    """The spectra of independent sources and their mixing, from (channels, blocks, Y, X)."""
    scores = sum(map(quiet_blocks.busyness, quiet_blocks.ring_energies(cosines)))
    chosen, mixing = quiet_blocks.quietest(np.asarray(scores)), None
    if len(cosines) > 1:
        quiet = cosines[:, np.unique(chosen)][..., RINGS >= MIDDLE].reshape(len(cosines), -1)
        unit, directions = principal_sources(quiet)
        if directions is not None:
            cosines = np.tensordot((directions / unit).astype("f"), cosines, 1)
            mixing = directions
    power = quiet_blocks.held_out_power(cosines, chosen).astype(float)
    # Where little of the image is quiet, only the very quietest blocks are free of texture.
    fewer = quiet_blocks.held_out_power(cosines, chosen[: max(len(chosen) // 3, 12)])
    for ring in (number == RINGS for number in (LOW, MIDDLE, HIGH)):
        ratio = fewer[:, ring].mean(axis=1) / (power[:, ring].mean(axis=1) + 1e-20)
        power[:, ring] *= np.minimum(1.15 * ratio, 1)[:, None]
    power = _without_shading(power)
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
    power[:, spectra.RADIUS < 3] = np.minimum(low, bound)[:, None]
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
