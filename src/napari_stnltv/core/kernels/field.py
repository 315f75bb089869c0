"""A matrix for every pixel, kept in blocks of WIDTH pixels with the pixel as the last axis."""

import copy
import math
import threading
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.kernels import pool, sweep
from napari_stnltv.core.kernels.lanes import WIDTH, aligned_zeros
from napari_stnltv.core.kernels.threshold import SAMPLE_EVERY, Forecast, Spectra

_COLD_SWEEPS = 20
_TIDY_EVERY = 16


def to_blocks(table: Array, dtype: DTypeLike, fill: float = 0) -> Array:
    """Lay (pixels, ...) out as (blocks, ..., WIDTH)."""
    whole, rest = divmod(len(table), WIDTH)
    out = aligned_zeros((whole + bool(rest), *table.shape[1:], WIDTH), dtype)
    by_pixel = np.moveaxis(out, -1, 1)
    by_pixel[:whole] = table[: whole * WIDTH].reshape(whole, WIDTH, *table.shape[1:])
    if rest:
        by_pixel[whole] = fill
        by_pixel[whole, :rest] = table[whole * WIDTH :]
    return out


@dataclass(frozen=True)
class Links:
    """A graph in blocks. `reach` is the furthest that any neighbour lies, in pixels."""

    pixels: Array
    weights: Array
    taus: Array
    reach: int

    @classmethod
    def pack(cls, neighbors: Array, weights: Array, taus: Array, dtype: DTypeLike) -> "Links":
        """From tables (pixels, M), (pixels, M) and (pixels,)."""
        count, rows = neighbors.shape
        own = np.arange(count, dtype=np.int32)
        pixels = aligned_zeros((-(-count // WIDTH), rows + 1, WIDTH), np.int32)
        reach = 0
        for m, column in enumerate([*neighbors.T, own]):
            pixels[:, m] = to_blocks(column, np.int32, fill=count - 1)
            reach = max(reach, int(np.abs(column - own).max()))
        return cls(pixels, to_blocks(weights, dtype), to_blocks(taus, dtype), reach)

    def part(self, blocks: slice) -> "Links":
        tables = (self.pixels, self.weights, self.taus)
        pixels, weights, taus = (np.ascontiguousarray(table[blocks]) for table in tables)
        return Links(pixels, weights, taus, self.reach)


class Field:
    """Matrices (M, R), at first zero, with the spectra that a norm reads from them.

    Successive decompositions start from the last one's singular vectors and take one sweep,
    which is exact once the field stops changing. `exact=True` sweeps until done.
    """

    def __init__(
        self, links: Links, channels: int, p: float, coupled: bool, exact: bool = False
    ) -> None:
        blocks, rows, _ = links.weights.shape
        self.links, self.dtype = links, links.weights.dtype
        self._by_maximum, self._exact = p == math.inf, exact
        size = min(rows, channels)
        if coupled and (p == 2 or size == 1):
            self._kind, table = sweep.FROBENIUS_NORM, (1, 1)
        elif coupled:
            self._kind, table = sweep.SINGULAR_VALUES, (1, size)
        elif p == 2:
            self._kind, table = sweep.COLUMN_NORMS, (channels, 1)
        else:
            self._kind, table = sweep.ENTRIES, (channels, rows)
        size = size if self._kind == sweep.SINGULAR_VALUES else 0
        self.values = aligned_zeros((blocks, rows, channels, WIDTH), self.dtype)
        self._spectra = aligned_zeros((blocks, *table, WIDTH), self.dtype)
        self._bases = aligned_zeros((blocks, size, size, WIDTH), self.dtype)
        self._bases[:, np.arange(size), np.arange(size)] = 1
        self._scratch_shapes = ((rows, channels), (2, size, size), table, (2, channels))
        self._local = threading.local()
        self._stripes = pool.pieces(blocks, self.values[0].size, 2 * (links.reach // WIDTH + 2))
        self._measured = 0
        self._threshold = 0.0
        self._forecast = Forecast(blocks)

    def blank(self) -> "Field":
        """A field of zeros that can only be added to and scattered."""
        other = copy.copy(self)
        other.values = aligned_zeros(self.values.shape, self.dtype)
        return other

    def add(self, image: Array, scale: float = 1.0) -> None:
        """field += scale · Φ image."""
        self._run(self._program(sweep.ADD), image, scale)

    def adjoint(self, out: Array) -> None:
        """out += Φᵀ field."""
        self._run(self._program(0), out=out)

    def norm(self, image: Array | None = None) -> float:
        """The regulariser of the field, after adding Φ image."""
        self._run(self._program(sweep.MEASURE | (0 if image is None else sweep.ADD)), image)
        return self._whole().excess(0.0)[0]

    def heights(self) -> Array:
        """The lowest heights that put the field, as last measured, in the epigraph."""
        if self._by_maximum:
            return self._spectra.max(axis=2, keepdims=True)
        if self._kind == sweep.SINGULAR_VALUES:
            return -np.sort(-self._spectra, axis=2)
        return self._spectra.copy()

    def polar(
        self,
        image: Array | None = None,
        scale: float = 1.0,
        *,
        radius: float | None = None,
        bound: float | None = None,
        heights: Array | None = None,
        relaxation: float = 1.0,
        out: Array | None = None,
    ) -> float:
        """Add scale · Φ image, then keep what a proximal step would take from the field.

        The step is that of `radius` times the regulariser, or the projection onto its ball of
        size `bound`, or the projection of (field, `heights`) onto the epigraph; `heights` changes
        in place. The field moves `relaxation` times the way to the result, Φᵀ of the result is
        added to `out`, and the radius, given or found, is returned.
        """
        stages = sweep.MEASURE | (0 if image is None else sweep.ADD)
        if bound is not None:
            self._run(self._program(stages), image, scale)
            self._threshold = self._whole().threshold(bound, self._threshold)
            stages, radius = 0, self._threshold
        stages |= sweep.CLIP if heights is None else sweep.EPIGRAPH
        self._run(self._program(stages), image, scale, radius or 0.0, heights, relaxation, out)
        return radius or 0.0

    def follow_ball(
        self, image: Array, scale: float, bound: float, relaxation: float, out: Array
    ) -> float:
        """`polar` with a `bound`, for a field that converges, mostly in one pass over memory.

        A sample of the blocks is measured first, and forecasts the threshold for the rest.
        """
        forecast, whole = self._forecast, self._whole()
        if not forecast.worthwhile or bound == 0:
            return self.polar(image, scale, bound=bound, relaxation=relaxation, out=out)
        program = self._program(sweep.ADD | sweep.MEASURE)
        first = program.copy()
        program[::SAMPLE_EVERY] = 0
        self._run(first - program, image, scale)
        sample = whole.sample()
        self._threshold = guess = sample.threshold(forecast.share * bound, self._threshold)
        if not forecast.trusted:
            self._run(program, image, scale)
            program[:] = 0
            self._threshold = whole.threshold(bound, guess)
        self._run(program | sweep.CLIP, image, scale, self._threshold, None, relaxation, out)
        forecast.review(whole, sample, bound, guess, self._threshold)
        return self._threshold

    def _whole(self) -> Spectra:
        return Spectra(self._spectra, self.links.taus, self._by_maximum)

    def _program(self, stages: int) -> Array:
        """`stages` for every block; counts a decomposition, and adds the tidying that is due."""
        if stages & sweep.MEASURE:
            self._measured += 1
            stages |= 0 if self._measured % _TIDY_EVERY else sweep.TIDY
        return np.full(len(self.values), stages, np.uint8)

    def _run(
        self,
        program: Array,
        image: Array | None = None,
        scale: float = 1.0,
        threshold: float = 0.0,
        heights: Array | None = None,
        relaxation: float = 1.0,
        out: Array | None = None,
    ) -> None:
        sweeps = _COLD_SWEEPS if self._exact or self._measured <= 2 else 1
        if out is not None:
            program = program | sweep.SCATTER
        channels = self.values.shape[2]
        unused = np.empty((0, channels), self.dtype)
        source = unused if image is None else image.reshape(-1, channels)
        target = unused if out is None else out.reshape(-1, channels)
        levels = self._spectra if heights is None else heights
        tolerance, links = float(np.finfo(self.dtype).eps) ** 1.5, self.links

        def task(part: slice) -> None:
            if not hasattr(self._local, "scratch"):
                self._local.scratch = tuple(
                    aligned_zeros((*shape, WIDTH), self.dtype) for shape in self._scratch_shapes
                )
            sweep.sweep(
                program[part], self._kind, self._by_maximum,
                self.values[part], self._bases[part], self._spectra[part], levels[part],
                links.pixels[part], links.weights[part], links.taus[part],
                source, float(scale), float(threshold), float(relaxation), target,
                sweeps, tolerance, self._local.scratch,
            )  # fmt: skip

        if out is None:
            busy = np.count_nonzero(program) / len(program)
            pool.run(task, pool.pieces(len(program), round(busy * self.values[0].size)))
        else:
            pool.run_apart(task, self._stripes)


def measure(links: Links, image: Array, p: float, coupled: bool) -> float:
    """The regulariser of a contiguous image (..., R), without ever holding the whole field."""
    channels = image.shape[-1]
    step = max(1, (1 << 20) // (links.weights[0].size * channels))
    return sum(
        Field(links.part(slice(start, start + step)), channels, p, coupled, exact=True).norm(image)
        for start in range(0, len(links.weights), step)
    )
