"""The amplitude and phase of one wave in one plane. NaN marks a gap."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.fill import fill_missing

FEWEST_CYCLES = 5
# In rows, over which a drifting phase is followed. The best is chosen for each plane.
_SPANS = (math.inf, 48, 12, 3, 0.7)


class Fit(NamedTuple):
    """`detail` is about `amplitude` · `unit`, where each sample counts by its `weight`.

    `amplitude` is for each row, and `quadrature` is `unit` a quarter period on.
    The detail holds a known `share` of the plane's ripple.
    """

    detail: Array
    weight: Array
    unit: Array
    quadrature: Array
    frequency: tuple[float, float]
    amplitude: Array
    share: float

    @property
    def ripple(self) -> Array:
        return self.unit * (self.amplitude / self.share).astype(np.float32) * (self.weight > 0)


def plain(plane: Array) -> Array:
    """Without its gaps, its level and its spikes, in single precision."""
    filled = fill_missing(plane[..., None])[..., 0]
    low, high = np.quantile(filled[::3, ::3], [0.005, 0.995])
    return (np.clip(filled, 2 * low - high, 2 * high - low) - low).astype(np.float32)


def refined(planes: list[Array], y: float, x: float) -> tuple[float, float]:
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


def fit_wave(plane: Array, y: float, x: float) -> Fit:
    """A wave near this frequency, measured mostly where the scene is flat."""
    filled = plain(plane)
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
            y, x = refined([detail * weight], y, x)
        across, down = _turns(x, plane.shape[1]), _turns(y, plane.shape[0])
        spans: tuple[float, ...] = _SPANS if round_ == 2 else _SPANS[:1]
        if abs(x) * plane.shape[1] < FEWEST_CYCLES:  # One row does not show such a wave.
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
    quadrature = np.outer(phase.imag, across.real) - np.outer(phase.real, across.imag)
    return Fit(detail, weight, unit, quadrature, (y, x), amplitude, share)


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
