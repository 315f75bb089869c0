"""The comb of a scanner that records in both directions: odd rows lie beside the even ones."""

import numpy as np
from scipy import fft, ndimage

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.fill import fill_missing
from napari_stnltv.pipeline.instrument.look import Look
from napari_stnltv.pipeline.instrument.moves import Move

_SHORTEST = 32
# In pixels. A smaller comb is not seen, and costs less than the interpolation.
_LEAST = 0.2
_MOST = 24
# The rows are judged in so many groups, which must agree to so many standard errors.
_GROUPS = 12
_SURE = 6.0
# The same for the match on one side over that on the other, where a lattice matches as well.
_LOPSIDED = 3.0
# The same for the match itself, over that of unrelated rows.
_MATCHING = 12.0
# Of the best match, which no other may reach.
_RIVAL = 0.75


def find_comb(look: Look) -> Look:
    if not look.job.settings.comb or not look.complete:
        return look
    for axis, name in ((-3, "comb"), (-2, "column_comb")):
        if (shift := _measure(look, axis)) is not None:
            shifts = np.zeros((look.channels, 3))
            shifts[:, -1 if axis == -3 else -2] = shift
            return look.after(Move.of(look, shifts, {name: shift}, axis))
    return look


def _measure(look: Look, axis: int) -> float | None:
    """Along the lines that follow one another on this axis, which are called rows below."""
    if not look.planes or min(look.planes[0].data.shape[:2]) < _SHORTEST:
        return None
    length = look.planes[0].data.shape[-5 - axis]
    cross, chance = np.zeros((_GROUPS, length // 2 + 1), complex), 0.0
    for planes in look.probes:
        pairs = zip(planes, look.planes, strict=True)
        rows = [
            _rows(plane.swapaxes(0, axis + 3), block.corner[axis + 3]) for plane, block in pairs
        ]
        own, variance = _weighted(*(np.concatenate(part) for part in zip(*rows, strict=True)))
        cross, chance = cross + own, chance + variance
    waves = 2 * np.pi * fft.rfftfreq(length)
    total, most = cross.sum(axis=0), min(_MOST, length // 6)
    fine = fft.irfft(total, 4 * length)
    lags = np.arange(-4 * most, 4 * most + 1)
    best = int(lags[fine[lags].argmax()])
    if 2 * length * fine[best] < _MATCHING * np.sqrt(chance):
        return None
    # A lattice matches at many shifts.
    curve = fine[lags]
    peaks = np.sort(curve[curve == ndimage.maximum_filter1d(curve, 9)])
    if len(peaks) > 1 and peaks[-2] > _RIVAL * peaks[-1]:
        return None
    shift = best / 4
    for _ in range(3):
        turned = cross * np.exp(1j * waves * shift)
        pulls, bend = -(turned.imag @ waves), float(turned.real.sum(axis=0) @ waves**2)
        if bend <= 0:
            return None
        shift += float(np.clip(pulls.sum() / bend, -0.25, 0.25))
    error = pulls.std(ddof=1) * np.sqrt(_GROUPS) / bend
    # How much better each group of rows matches at the shift than at its mirror image.
    gains = -2 * cross.imag @ np.sin(waves * shift)
    lopsided = gains.mean() > _LOPSIDED * gains.std(ddof=1) / np.sqrt(_GROUPS)
    return round(float(shift), 2) if abs(shift) >= max(_LEAST, _SURE * error) and lopsided else None


def _rows(plane: Array, first: int) -> tuple[Array, Array]:
    """The spectra of the odd rows, and of the mean of the rows beside each."""
    plane = fill_missing(plane[first % 2 :, :, None])[..., 0]
    # The steps along a row have no trend that the row's ends would turn into an edge.
    steps = np.diff(plane, axis=1, prepend=plane[:, :1])
    spectra = fft.rfft(np.clip(steps / (np.abs(steps[::4]).mean() or 1), -4, 4))
    return spectra[1:-1:2], (spectra[:-2:2] + spectra[2::2]) / 2


def _weighted(odd: Array, even: Array) -> tuple[Array, float]:
    """(groups, frequencies): the cross-spectrum, with each frequency weighed by what it tells.

    Also returns the variance of its sum if the rows are unrelated.
    """
    starts = np.linspace(0, len(odd), _GROUPS, endpoint=False).astype(int)
    cross = np.add.reduceat(odd * even.conj(), starts).astype(complex)
    powers = np.prod([np.square(np.abs(each)).sum(axis=0, dtype=float) for each in (odd, even)], 0)
    width = odd.shape[1] // 24 * 2 + 1
    shared = np.square(np.abs(cross.sum(axis=0))) - powers / len(odd)
    shared, powers = (ndimage.uniform_filter1d(each, width) for each in (shared, powers))
    shared = np.clip(shared, 0, 0.98 * np.maximum(powers, 0))
    weights = np.sqrt(shared) / np.maximum(powers - shared, 1e-100)
    return cross * weights, float(weights**2 @ np.abs(powers)) / (2 * len(odd))
