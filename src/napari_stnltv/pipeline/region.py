"""The noise in an area that the user knows to hold nothing else."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, ndimage

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.options import MANY_BANDS
from napari_stnltv.pipeline.instrument.correction import Instrument
from napari_stnltv.pipeline.instrument.stage import examine
from napari_stnltv.pipeline.noise import spectra
from napari_stnltv.pipeline.noise.calibration import (
    plain_samples,
)
from napari_stnltv.pipeline.noise.channels import Channels
from napari_stnltv.pipeline.noise.estimation.correlated import (
    FEWEST_BLOCKS,
    MOST_BLOCKS,
    level_model,
    levels_of,
    principal_sources,
)
from napari_stnltv.pipeline.noise.estimation.quiet_blocks import Levels
from napari_stnltv.pipeline.noise.estimation.shape import with_shape
from napari_stnltv.pipeline.request.job import Job, prepare
from napari_stnltv.pipeline.request.noise_model import Noise
from napari_stnltv.pipeline.request.sampling import as_table
from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.pipeline.request.survey import take_survey

_FEWEST_SAMPLES = 64
# More samples than this would only cost time.
_ENOUGH_SAMPLES = 1 << 21
_PIECE = 256


def estimate_noise(
    image: Any, axes: str | None = None, *, region: ArrayLike | None = None
) -> Noise:
    """Measure an image's noise, for the `noise` argument of `restore`.

    Parameters
    ----------
    image, axes
        As for `restore`.
    region
        True where the image holds nothing but noise on an even or sloping background; of the
        image's shape, or of its spatial axes'. All that varies there counts as noise, however it
        is correlated. A few thousand pixels are enough. How the noise grows with the signal is
        still taken from the whole image. Without a region, the noise is estimated as `restore`
        would do it.
    """
    job = prepare(image, Settings(axes=axes))
    look, noise = examine(job, take_survey(job))
    channels, samples = noise.channels, look.samples
    if region is not None and channels.active.any():
        pieces = _pieces(
            job, prepare(image, Settings(axes=axes), region), look.instrument, channels
        )
        standard = plain_samples(samples, channels)
        measured = _measured(channels.line, pieces, standard)
        shaped = with_shape(measured, standard) if channels.shaped else measured
        # The user says that this is the noise, so a stronger grain elsewhere is texture.
        channels = measured if shaped.uneven.any() else shaped
    return channels.noise()


def _pieces(whole: Job, marked: Job, instrument: Instrument, channels: Channels) -> list[Array]:
    """Standardised stacks (planes, Y, X, channels) that are NaN outside the region."""
    mask = np.asarray(marked.mask, bool)
    spans = []
    for letter, length in zip(marked.spatial, marked.shape, strict=False):
        along = np.moveaxis(mask, marked.axes.index(letter), 0)
        inside = np.flatnonzero(np.broadcast_to(along.reshape(len(along), -1).any(axis=1), length))
        if not len(inside):
            raise ValueError("The region is empty. Mark an area that holds nothing but noise.")
        step = _PIECE if letter in "YX" else 8
        starts = range(inside[0], inside[-1] + 1, step)
        spans.append([slice(start, min(start + step, inside[-1] + 1)) for start in starts])
    pieces, count = [], 0
    for frame, *cell in np.ndindex(marked.frames, *map(len, spans)):
        place = tuple(span[index] for span, index in zip(spans, cell, strict=True))
        outside = np.isnan(marked.read(frame, place))
        if not outside.all():
            data = instrument.read(whole, frame, place)
            piece = channels.standardize(np.where(outside, np.nan, data))
            pieces.append(piece.reshape(-1, *piece.shape[-3:]))
            if (count := count + int((~outside).sum())) > _ENOUGH_SAMPLES:
                break
    counts = np.count_nonzero(~np.isnan(as_table(pieces)), axis=0) if pieces else np.zeros(1)
    if counts.min() < _FEWEST_SAMPLES:
        raise ValueError(
            f"The region has {counts.min():.0f} measured pixels in some channel. "
            f"Mark at least {_FEWEST_SAMPLES}, and better a few thousand."
        )
    return pieces


def _flattened(plane: Array) -> Array:
    """(Y, X, channels) less a sloping plane through each connected part, and NaN outside them."""
    rest, known = np.full_like(plane, np.nan), ~np.isnan(plane)
    labels, count = ndimage.label(known.any(axis=-1), np.ones((3, 3)))
    # Scattered samples form no areas, and are taken as one.
    labels = labels if count < 50 else np.minimum(labels, 1)
    for number in range(1, labels.max() + 1):
        places = np.nonzero(labels == number)
        if len(places[0]) < 16:
            continue
        design = np.column_stack([np.ones(len(places[0])), *(p - p.mean() for p in places)])
        values, seen = plane[places], known[places]
        mean = np.nansum(values, axis=0) / np.maximum(seen.sum(axis=0), 1)
        fit = np.linalg.lstsq(design, np.where(seen, values, mean), rcond=None)[0]
        rest[places] = values - design @ fit
    return rest


def _spectra(planes: list[Array]) -> Array:
    """Of each channel, from the covariances at the lags within a block, over the known samples."""
    lags = np.arange(-spectra.SIDE, spectra.SIDE + 1)
    sums = np.zeros((2, len(lags), len(lags), planes[0].shape[-1]))
    for plane in planes:
        shape = [fft.next_fast_len(n + 2 * spectra.SIDE, True) for n in plane.shape[:2]]
        both = fft.rfft2(np.stack([np.nan_to_num(plane), ~np.isnan(plane)]), shape, axes=(1, 2))
        sums += fft.irfft2(np.abs(both) ** 2, shape, axes=(1, 2))[:, lags[:, None], lags]
    pairs = sums[1].max(axis=(0, 1))
    covariance = sums[0] / np.maximum(sums[1], 0.25 * pairs)
    # Fewer samples can vouch for fewer lags.
    reach = np.clip(pairs.min() ** 0.25, 3, spectra.SIDE)
    taper = np.clip(2 - 2 * np.abs(lags) / reach, 0, 1)
    waves = np.cos(np.pi * np.outer(np.arange(spectra.SIDE), lags) / spectra.SIDE) * taper
    power = np.einsum("ky,yxc,lx->ckl", waves, covariance, waves, optimize=True)
    return spectra.normalized(
        np.maximum(power, 2e-3 * power.mean(axis=(1, 2), keepdims=True) + 1e-20)
    )


def _measured(channels: Channels, pieces: list[Array], samples: list[Array]) -> Channels:
    level = np.nanmean(as_table(pieces), axis=0, dtype=float)
    rests = [np.array([_flattened(plane) for plane in piece]) for piece in pieces]
    table = as_table(rests)
    if np.isnan(table).all(axis=0).any():
        raise ValueError("The region is made of specks. Mark an area of at least 8 × 8 pixels.")
    sigma = np.sqrt(np.nanmean(np.square(table), axis=0, dtype=float))
    unit = np.maximum(sigma, 1e-20).astype(np.float32)
    planes, mixing = [plane / unit for rest in rests for plane in rest], None
    complete = table[~np.isnan(table).any(axis=1)]
    if 1 < len(sigma) <= MANY_BANDS and len(complete) >= _FEWEST_SAMPLES:
        directions = principal_sources(complete.T)[1]
        if directions is not None:
            planes = [plane @ directions.T.astype(np.float32) for plane in planes]
            mixing = directions * np.nanstd(as_table(planes), axis=0)[:, None]
            mixing /= np.maximum(np.linalg.norm(mixing, axis=0), 1e-20)
    spectrum = _spectra(planes)
    if len(sigma) > MANY_BANDS:
        spectrum = spectrum.mean(axis=0, keepdims=True)
    found = replace(channels, spectrum=spectrum, mixing=mixing)
    correlation = spectra.adjacent_correlation(found.channel_spectra)
    gain, offset = _growth(found, samples)
    # Photons only add. What lies far below the region's level shows that texture made the line.
    darkest = np.nanquantile(as_table(samples, 1 << 15), 0.01, axis=0)
    gain = np.where(darkest < np.minimum(offset, level) - 4 * sigma, 0, gain)
    if spectra.peak(spectrum).max() < 1.25 + 30 / np.sqrt(len(table)):
        correlation = np.where(np.abs(correlation) > 3 / np.sqrt(len(table)), correlation, 0)
        found = replace(found, spectrum=None)
    # The line of variance against level passes through what was measured here.
    offset = np.clip(offset, level - sigma**2 / np.maximum(gain, 1e-20), level)
    floor = np.sqrt(np.maximum(sigma**2 - gain * (level - offset), 0))
    depth = np.concatenate([(r[1:] * r[:-1] / unit**2).ravel() for r in rests])
    depth = depth[~np.isnan(depth)]
    shared = float(depth.mean()) if len(depth) and depth.mean() > 0.1 else 0.0
    return replace(
        found, sigma=floor, gain=gain, offset=offset, correlation=correlation,
        plane_correlation=min(shared, 0.95),
    )  # fmt: skip


def _growth(channels: Channels, samples: list[Array]) -> tuple[Array, Array]:
    """The gain and offset in the whole image, now that the spectrum is known."""
    gain, offset = channels.gain.copy(), channels.offset.copy()
    colored = spectra.peak(channels.channel_spectra) > 2.5
    if len(gain) <= MANY_BANDS and colored.any():
        cosines, level, usable = levels_of(samples, samples, MOST_BLOCKS)
        for c in np.flatnonzero(colored & (usable.sum(axis=1) >= FEWEST_BLOCKS)):
            levels = Levels(cosines[c, usable[c]], level[c, usable[c]])
            _, gain[c], offset[c] = level_model(levels, channels.channel_spectra[c])
    return gain, offset
