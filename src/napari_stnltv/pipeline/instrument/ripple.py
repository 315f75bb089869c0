"""A periodic ripple, as electrical pick-up adds it to whatever is recorded.

A grating, a lattice or a pattern of light has a peak in the spectrum too. But it is absent from
some part of the field, or stronger where the scene is brighter, or carries the noise of its
photons, or is all that the image shows.
"""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, ndimage

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.fill import fill_missing
from napari_stnltv.core.kernels import pool
from napari_stnltv.core.options import MANY_BANDS
from napari_stnltv.pipeline.instrument.correction import Block, Correction, unless_saturated
from napari_stnltv.pipeline.instrument.look import Look

_SHORTEST = 32
_FEWEST_CYCLES = 5
_MOST_WAVES = 8
# Over the power of the frequencies around it. Noise alone reaches about 15.
_PROMINENT = 25
# Of the noise's standard deviation, and of the scene's contrast. A fainter ripple is not seen.
_FAINTEST = 0.2
_LEAST_IN_CONTRAST = 0.005
# Of that contrast. A stronger wave is the scene itself, the more so if no photon noise tells.
_MOST_IN_CONTRAST = 0.3
_MOST_AMONG_PHOTONS = 0.7
# The share by which its amplitude may differ from place to place, and between these tiers of level.
_EVEN = 0.07
_TIERS = (0, 0.005, 0.03, 0.15, 0.5, 0.85, 0.97, 0.995, 1)
_CELL = 12
_SURE = 4.0
# On the standard errors that the weights give, which leave out the scene.
_ERRORS = 1.5
# In rows, over which a drifting phase is followed. The best is chosen for each plane.
_SPANS = (math.inf, 48, 12, 3, 0.7)


class Wave(NamedTuple):
    """Its frequency in cycles a pixel, and the channels that have it."""

    y: float
    x: float
    channels: tuple[int, ...]
    amplitude: float


class _Fit(NamedTuple):
    """`detail` is about `amplitude` · `unit`, where each sample counts by its `weight`.

    `amplitude` is for each row. The detail holds a known `share` of the plane's ripple.
    """

    detail: Array
    weight: Array
    unit: Array
    amplitude: Array
    share: float

    @property
    def ripple(self) -> Array:
        return self.unit * (self.amplitude / self.share).astype(np.float32) * (self.weight > 0)


@dataclass(frozen=True, eq=False)
class Ripple(Correction):
    """Each plane has its own phase and amplitude."""

    waves: tuple[Wave, ...]
    saturation: Array

    @property
    def findings(self) -> dict[str, Any]:
        told = [
            (1 / math.hypot(w.y, w.x), math.degrees(math.atan2(w.y, w.x)) % 180, w.amplitude)
            for w in self.waves
        ]
        return {"ripples": tuple(tuple(float(f"{v:.4g}") for v in wave) for wave in told)}

    @property
    def reach(self) -> tuple[int, int, int]:
        far = min(round(2 / min(math.hypot(w.y, w.x) for w in self.waves)), 64)
        return 0, far, far

    def apply(self, block: Block) -> Array:
        data = block.data.copy()
        planes = data.reshape(-1, *data.shape[-3:])

        def mend(job: tuple[int, int]) -> None:
            plane = planes[job[0], ..., job[1]]
            for wave in self.waves:
                if job[1] in wave.channels and np.isfinite(plane).sum() > _SHORTEST**2 / 4:
                    seen = np.where(plane == self.saturation[job[1]], np.nan, plane)
                    plane -= _fit(seen, wave.y, wave.x).ripple

        pool.run(mend, list(np.ndindex(len(planes), data.shape[-1])))
        return unless_saturated(block.data, data, self.saturation)


def find_ripple(look: Look) -> Look:
    if not look.job.settings.ripple or not look.complete:
        return look
    waves = _search(look)
    return look.after(Ripple(tuple(waves), look.saturation)) if waves else look


def _search(look: Look) -> list[Wave]:
    """The channels that have a ripple share its frequency."""
    waves: list[Wave] = []
    found = pool.run(_waves, look.probes)
    for c, (planes, own) in enumerate(zip(look.probes, found, strict=True)):
        channels = tuple(range(look.channels)) if look.channels > MANY_BANDS else (c,)
        for y, x, amplitude in own:
            near = [math.hypot(w.y - y, w.x - x) < 1 / min(planes[0].shape) for w in waves]
            if any(near):
                old = waves[index := near.index(True)]
                waves[index] = Wave(
                    old.y, old.x, old.channels + channels, max(amplitude, old.amplitude)
                )
            else:
                waves.append(Wave(y, x, channels, amplitude))
    return waves


def _waves(planes: list[Array]) -> list[tuple[float, float, float]]:
    """The frequencies and amplitudes of one channel's ripples, from the most prominent on."""
    planes = [p for p in planes if min(p.shape) >= _SHORTEST and not np.isnan(p).all()]
    found: list[tuple[float, float, float]] = []
    added = True
    for _ in range(_MOST_WAVES):
        if not planes or not (found or added) or (peak := _peak(planes)) is None:
            break
        fits = [_fit(plane, *peak) for plane in planes]
        # The other peaks of a pattern in the scene may be its harmonics.
        if added:
            verdicts = [_is_added(plane, fit) for plane, fit in zip(planes, fits, strict=True)]
            added = verdicts.count(True) > verdicts.count(False)
        if added:
            found.append((*peak, float(np.median([f.amplitude.mean() / f.share for f in fits]))))
        planes = [plane - fit.ripple for plane, fit in zip(planes, fits, strict=True)]
    contrast = max(map(_contrast, planes)) if found else 0.0
    most = _MOST_AMONG_PHOTONS if found and _has_photons(planes[0]) else _MOST_IN_CONTRAST
    if any(amplitude > most * contrast for *_, amplitude in found):
        return []
    return [wave for wave in found if wave[2] > _LEAST_IN_CONTRAST * contrast]


def _has_photons(plane: Array) -> bool:
    """Whether the noise grows with the level."""
    filled = fill_missing(plane[..., None])[..., 0]
    grain = np.abs(np.diff(np.diff(filled, 2, axis=0), 2, axis=1))
    level = ndimage.uniform_filter(filled, 5)[1:-1, 1:-1]
    dark, bright = np.quantile(level, [0.2, 0.95])
    return bool(np.median(grain[level >= bright]) > 1.25 * np.median(grain[level <= dark]))


def _contrast(plane: Array) -> float:
    """Of the scene, without its noise and its shading."""
    filled = fill_missing(plane[..., None])[..., 0]
    level = ndimage.gaussian_filter(filled, 2)
    noise = np.abs(np.diff(filled[::4])).mean()
    down, across = (np.linalg.qr(np.vander(np.linspace(-1, 1, n), 5))[0] for n in plane.shape)
    level = level - down @ (down.T @ level @ across) @ across.T
    return float(np.ptp(np.quantile(level[4:-4:2, 4:-4:2], [0.002, 0.998])) - noise)


def _tapered(plane: Array) -> Array:
    """Its detail, which counts most where the scene is flat and least at the rim."""
    plane = fill_missing(plane[..., None])[..., 0]
    plane -= plane.mean()
    plane /= np.ptp(plane[::2]) or 1
    detail = plane - ndimage.uniform_filter(plane, 5)
    energy = ndimage.uniform_filter(np.square(detail), 5)
    usual = np.float32(np.quantile(energy[::4, ::4], 0.3) + 1e-3 * energy.mean() + 1e-12)
    down, across = (np.minimum(3 * np.hanning(n + 2)[1:-1], 1).astype("f") for n in plane.shape)
    return detail / np.sqrt(usual) / np.square(np.abs(energy) / usual + 1) * down[:, None] * across


def _peak(planes: list[Array]) -> tuple[float, float] | None:
    """The frequency that stands highest above those around it, if it is far above them."""
    rows, columns = planes[0].shape
    tapered = [_tapered(plane) for plane in planes]
    spectra = (fft.rfft2(plane) for plane in tapered)
    power: Array = np.sum([np.square(each.real) + np.square(each.imag) for each in spectra], 0)
    power += np.float32(1e-30)
    # The geometric mean of a cell is hardly raised by the peak in it.
    starts = [np.arange(0, n, 8) for n in power.shape]
    cells = np.add.reduceat(np.add.reduceat(np.log(power), starts[0], 0), starts[1], 1)
    cells /= np.outer(*(np.diff(s, append=n) for s, n in zip(starts, power.shape, strict=True)))
    floor = np.exp(cells, dtype=np.float32).repeat(8, 0)[:rows].repeat(8, 1)[:, : power.shape[1]]
    down, across = np.nonzero(power > _PROMINENT * floor)
    down = (down + rows // 2) % rows - rows // 2
    order = np.argsort(-power[down, across] / floor[down, across])
    order = order[np.hypot(down, across)[order] >= _FEWEST_CYCLES][:200]
    if not len(order):
        return None
    down, across = down[order, None], across[order, None]

    def at(y: Array, x: Array) -> Array:
        x = x % columns
        flipped = x >= power.shape[1]
        return power[np.where(flipped, -y, y) % rows, np.where(flipped, columns - x, x)]

    # An edge, a line or a set of stripes is a ray in the spectrum, from its middle outwards.
    steps, length = np.r_[-10:-2, 3:11], np.hypot(down, across)
    steps = np.where(length + steps < 0.6 * length, -steps, steps)
    ray = at(*(np.rint(v * (1 + steps / length)).astype(int) for v in (down, across)))
    ring = np.array([(y, x) for y, x in np.ndindex(9, 9) if max(abs(y - 4), abs(x - 4)) >= 3]) - 4
    around = np.median(at(down + ring[:, 0], across + ring[:, 1]), axis=1) / math.log(2)
    top = power[down[:, 0], across[:, 0]]
    prominence = top / np.maximum(around, np.quantile(ray, 0.6, axis=1))
    prominence *= top >= at(
        *(v + s for v, s in zip((down, across), np.mgrid[-1:2, -1:2].reshape(2, 1, 9), strict=True))
    ).max(axis=1)
    if prominence.max() < _PROMINENT:
        return None
    best = prominence.argmax()
    return _refined(tapered, down[best, 0] / rows, across[best, 0] / columns)


def _refined(planes: list[Array], y: float, x: float) -> tuple[float, float]:
    """The frequency with the most power, within one step of the planes' own spectrum."""
    rows, columns = planes[0].shape
    for width in (1, 1 / 4, 1 / 16, 1 / 64):
        ys, xs = (at + np.linspace(-width, width, 9) / n for at, n in ((y, rows), (x, columns)))
        down, across = (_turns(f, n) for f, n in ((ys, rows), (xs, columns)))
        power = sum(
            np.abs(down.T @ (p @ across.real + 1j * (p @ across.imag))) ** 2 for p in planes
        )
        i, j = np.unravel_index(np.argmax(power), (9, 9))
        y, x = float(ys[i]), float(xs[j])
    return y, x


def _turns(frequency: Any, length: int) -> Array:
    return np.exp(-2j * np.pi * np.multiply.outer(np.arange(length), frequency)).astype("F")


def _fit(plane: Array, y: float, x: float) -> _Fit:
    """A wave near this frequency, measured mostly where the scene is flat."""
    filled = fill_missing(plane[..., None])[..., 0]
    filled = (filled - filled.mean()).astype(np.float32)
    # Padding has no ripple.
    known = ~np.isnan(plane) & (
        ndimage.uniform_filter((np.diff(filled, prepend=0) != 0).astype("f"), 7) > 0.01
    )
    width = min(max(0.3 / math.hypot(y, x), 1), 32)
    detail = (filled - ndimage.gaussian_filter(filled, width)) * known
    share = 1 - math.exp(-2 * (math.pi * width * math.hypot(y, x)) ** 2)
    energy = ndimage.uniform_filter(np.square(detail), 9)
    weight = known / (np.abs(energy) + np.float32(np.median(energy[::4, ::4]) + 1e-30))
    for round_ in range(3):
        if round_ < 2:
            y, x = _refined([detail * weight], y, x)
        across, down = _turns(x, plane.shape[1]), _turns(y, plane.shape[0])
        spans: tuple[float, ...] = _SPANS if round_ == 2 else _SPANS[:1]
        if abs(x) * plane.shape[1] < _FEWEST_CYCLES:  # One row does not show such a wave.
            spans = tuple(span for span in spans if span * abs(y) > 1) or _SPANS[:1]
        rows = _row_amplitudes(detail, weight, down, across, spans)
        amplitude = np.abs(rows)[:, None]
        phase = (rows / (amplitude[:, 0] + 1e-30) * down.conj()).astype("F")
        unit = np.outer(phase.real, across.real) + np.outer(phase.imag, across.imag)
        if round_ < 2:
            rest = np.square(detail - unit * amplitude.astype("f")) * known
            energy = ndimage.uniform_filter(rest, 9) / (
                ndimage.uniform_filter(known.astype("f"), 9) + 1e-3
            )
            weight = known / (np.maximum(energy, 0) + 0.02 * rest.mean() + 1e-30)
    return _Fit(detail, weight, unit, amplitude, share)


def _row_amplitudes(
    detail: Array, weight: Array, down: Array, across: Array, spans: tuple[float, ...]
) -> Array:
    """Complex, for each row: smoothed over the span by which each half best predicts the other."""
    halves = []
    for part in (slice(len(across) // 2), slice(len(across) // 2, None)):
        w = weight[:, part]
        sums = (
            (w * detail[:, part]) @ across[part] * down,
            w @ across[part] ** 2 * down**2,
            w.sum(axis=1),
        )
        halves.append(np.array(sums, complex))

    def solve(sums: Array, span: float) -> Array:
        """Least squares for a real wave, which also holds at the highest frequency."""
        if math.isinf(span):
            pull, echo, total = np.broadcast_to(sums.mean(axis=1, keepdims=True), sums.shape)
        else:
            pull, echo, total = ndimage.gaussian_filter1d(sums, span, mode="constant")
        total = 1.002 * total.real + 1e-6 * sums[2].real.mean() + 1e-100
        return 2 * (total * pull - echo * pull.conj()) / (total**2 - np.abs(echo) ** 2)

    def gain(span: float) -> float:
        found = 0.0
        for own, (pull, echo, total) in zip(halves, halves[::-1], strict=True):
            rows = solve(own, span)
            energy = (total * np.abs(rows) ** 2 + echo.conj() * rows**2) / 2
            found += float((2 * pull * rows.conj() - energy).real.sum())
        return found

    return solve(halves[0] + halves[1], max(spans, key=gain))


def _is_added(plane: Array, fit: _Fit) -> bool | None:
    """Whether the wave was added to the image, and is no part of it; None if it cannot be told."""
    detail, weight, unit = fit.detail, fit.weight, fit.unit
    if not weight.any():
        return None
    size, noise = float(fit.amplitude.mean()), float(np.quantile(weight[weight > 0], 0.7)) ** -0.5
    if size < _FAINTEST * noise:
        return None
    level = ndimage.gaussian_filter(fill_missing((plane - fit.ripple)[..., None])[..., 0], 3)
    pulls, energies = weight * detail * unit, weight * unit * unit

    def measured(where: Any) -> tuple[float, float]:
        """The amplitude there as a share of the whole's, and its standard error."""
        energy = float(energies[where].sum()) + 1e-30
        return float(pulls[where].sum()) / energy / size, _ERRORS / math.sqrt(energy) / size

    pull, energy = pulls, energies
    for axis in (0, 1):
        starts = np.arange(0, plane.shape[axis], _CELL)
        pull, energy = (np.add.reduceat(each, starts, axis, float) for each in (pull, energy))
    # The variance of the cells' amplitudes, less what their noise explains.
    excess = np.square(pull - size * energy) / (energy + 1e-300) - _ERRORS**2 * (energy > 0)
    if excess.sum() > (_EVEN * size) ** 2 * energy.sum():
        return False
    edges = np.quantile(level[weight > 0][::3], _TIERS)
    shares, errors = np.array([measured((level >= a) & (level <= b)) for a, b in pairwise(edges)]).T
    middles = (edges[1:] + edges[:-1]) / 2 - np.average(
        edges[1:] + edges[:-1], weights=errors**-2
    ) / 2
    sureness = np.square(middles / errors).sum() + 1e-300
    growth = abs((middles * (shares - 1) / errors**2).sum()) / sureness - 3 / np.sqrt(sureness)
    if growth * np.ptp(middles) > _EVEN:
        return False
    # A harmonic of sharp edges is not there between them.
    if (np.clip(detail, -20 * size, 20 * size) * unit).sum() > 2 * size * (
        unit * unit * (weight > 0)
    ).sum():
        return False
    grain = np.minimum(weight * np.square(detail - unit * fit.amplitude.astype("f")), 9)
    grain -= grain[weight > 0].mean()
    follows = grain * unit * (weight > 0)
    return bool(follows.sum() < _SURE * math.sqrt(np.square(follows).sum()))
