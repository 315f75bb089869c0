"""The comb of a scanner that records in both directions: odd rows lie beside the even ones."""

import numpy as np
from scipy import fft, ndimage

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.kernels import pool
from napari_stnltv.pipeline.instrument.look import Look
from napari_stnltv.pipeline.instrument.moves import Move

_SHORTEST = 32
# In pixels. A smaller comb is not seen, and costs less than the interpolation.
_LEAST = 0.2
_MOST = 24
# The rows are judged in so many groups, which must agree to so many standard errors.
_GROUPS = 12
_SURE = 6.0
# The same for the match at one shift over that at another, such as its mirror image.
_BETTER = 3.0
# The same for the match itself, over that of unrelated rows.
_MATCHING = 12.0
# Of the best match, which no other may reach.
_RIVAL = 0.75


def find_comb(look: Look) -> Look:
    if not look.job.settings.comb or not look.complete:
        return look
    for axis, name in ((-3, "comb"), (-2, "column_comb")):
        if (found := _measure(look, axis)).any():
            shifts = np.zeros((look.channels, 3))
            shifts[:, -1 if axis == -3 else -2] = found
            return look.after(Move.of(look, shifts, {name: max(found.tolist(), key=abs)}, axis))
    return look


def _measure(look: Look, axis: int) -> Array:
    """For each of the probes, along the lines that follow one another on this axis: their rows."""
    if not look.planes or min(look.planes[0].data.shape[:2]) < _SHORTEST:
        return np.zeros(1)
    length = look.planes[0].data.shape[-5 - axis]

    def of_probe(planes: list[Array]) -> tuple[Array, float]:
        pairs = zip(planes, look.planes, strict=True)
        rows = [_rows(p.swapaxes(0, axis + 3), block.corner[axis + 3]) for p, block in pairs]
        return _weighted(*(np.concatenate(part) for part in zip(*rows, strict=True)))

    each = pool.run(of_probe, look.probes)
    crosses, chances = map(np.array, zip(*each, strict=True))
    own = np.array([_shift(*pair, length) for pair in each])
    # Channels that were scanned one after another may each have their own, or none.
    together = np.ones(len(each), bool)
    while together.sum() > 1:
        shared = _shift(crosses[together].sum(axis=0), chances[together].sum(), length)
        apart = [
            c
            for c in np.flatnonzero(together & (np.abs(own - shared) > _LEAST / 4))
            if _matches_better(crosses[c], own[c], shared, length)
        ]
        if not apart:
            return np.where(together, shared, own)
        together[apart] = False
    return own


def _shift(cross: Array, chance: float, length: int) -> float:
    """Zero unless it is sure."""
    waves, most = 2 * np.pi * fft.rfftfreq(length), min(_MOST, length // 6)
    lags = np.arange(-4 * most, 4 * most + 1)
    curve = fft.irfft(cross.sum(axis=0), 4 * length)[lags]
    # A lattice matches at many shifts.
    peaks = np.sort(curve[curve == ndimage.maximum_filter1d(curve, 9)])
    rivalled = len(peaks) > 1 and peaks[-2] > _RIVAL * peaks[-1]
    if rivalled or not 2 * length * peaks[-1] > _MATCHING * np.sqrt(chance):
        return 0.0
    shift = float(lags[curve.argmax()]) / 4
    for _ in range(3):
        turned = cross * np.exp(1j * waves * shift)
        pulls, bend = -(turned.imag @ waves), float(turned.real.sum(axis=0) @ waves**2)
        if bend <= 0:
            return 0.0
        shift += float(np.clip(pulls.sum() / bend, -0.25, 0.25))
    sure = abs(shift) >= max(_LEAST, _SURE * pulls.std(ddof=1) * np.sqrt(_GROUPS) / bend)
    return round(shift, 2) if sure and _matches_better(cross, shift, -shift, length) else 0.0


def _matches_better(cross: Array, shift: float, other: float, length: int) -> bool:
    """Whether the groups of rows agree that they do at `shift`."""
    waves = 2j * np.pi * fft.rfftfreq(length)
    gains = (cross @ (np.exp(waves * shift) - np.exp(waves * other))).real
    return bool(gains.mean() > _BETTER * gains.std(ddof=1) / np.sqrt(_GROUPS))


def _rows(plane: Array, first: int) -> tuple[Array, Array]:
    """The spectra of the odd rows, and of the mean of the rows beside each."""
    plane = plane[first % 2 :]
    # The steps along a row have no trend that the row's ends would turn into an edge.
    steps = np.nan_to_num(np.diff(plane, axis=1, prepend=plane[:, :1]))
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
