"""Which defects an image has, decided once, and their removal from any part of it."""

from dataclasses import dataclass, field, replace

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.kernels import pool
from napari_stnltv.core.options import MANY_BANDS
from napari_stnltv.pipeline.noise.defects.cubes import BandModel
from napari_stnltv.pipeline.noise.defects.dead_lines import find_dead_lines
from napari_stnltv.pipeline.noise.defects.impulses import (
    Impulse,
    find_impulse_values,
    mark_impulses,
)
from napari_stnltv.pipeline.noise.defects.stripes import SHORTEST, Striping
from napari_stnltv.pipeline.noise.outliers import find_saturation
from napari_stnltv.pipeline.request.sampling import as_table, local_coverage
from napari_stnltv.pipeline.request.settings import Settings

# The axis along which each kind of line runs.
_ALONG = {"rows": -2, "columns": -3}
# With more gaps than this, the other bands predict too little.
_LEAST_COVERAGE = 0.6
# Of the lines in all bands of a cube. A few would be found by chance.
_LEAST_STRIPED_SHARE = 0.002


@dataclass(frozen=True, eq=False)
class Defects:
    """What to look for, and what was seen of it in the samples.

    `striping` has, for each kind of line that has stripes, an entry for each channel; it is empty
    where `bands` finds them instead. `offsets` has their size in each channel.
    """

    lines: tuple[str, ...] = ()
    forced: bool = False
    impulses: list[Impulse] = field(default_factory=list)
    any_impulses: bool = False
    bands: BandModel | None = None
    striping: dict[str, list[Striping | None]] = field(default_factory=dict)
    offsets: dict[str, tuple[float, ...]] = field(default_factory=dict)
    dead_lines: int = 0
    impulse_share: float = 0.0
    saturation: Array | None = None

    @classmethod
    def find(cls, samples: list[Array], settings: Settings) -> tuple["Defects", list[Array]]:
        """Also returns the samples without them."""
        if samples[0].ndim < 3 or settings.sensing is not None:
            return cls(), samples
        mode, count = settings.stripes, samples[0].shape[-1]
        stated = settings.noise is not None and settings.noise.impulses > 0
        searching = settings.hot_pixels and settings.fidelity != "l1" and not stated
        self = cls(
            lines={"off": (), "rows": ("rows",), "columns": ("columns",)}.get(mode, tuple(_ALONG)),
            forced=mode not in ("auto", "off"),
            impulses=find_impulse_values(samples) if searching else [],
        )
        measured = sum(np.count_nonzero(~np.isnan(sample)) for sample in samples)
        samples, wrong, dead = map(list, zip(*map(self._without_lost, samples), strict=True))
        roomy = min(min(sample.shape[-3:-1]) for sample in samples) >= SHORTEST
        if count > MANY_BANDS and roomy and local_coverage(samples) > _LEAST_COVERAGE:
            self = replace(self, bands=BandModel.learn(samples))
        if self.bands is not None and searching:
            marks = [self.bands.impulses(sample) for sample in samples]
            if extra := sum(map(np.count_nonzero, marks)):
                samples = list(map(_blanked, samples, marks))
                self = replace(self, any_impulses=True, bands=BandModel.learn(samples))
                wrong.append(extra)
        self = replace(self, dead_lines=sum(dead), impulse_share=sum(wrong) / max(measured, 1))
        for kind in self.lines:
            self, samples = self._with_stripes(kind, samples)
        return self, samples

    def _with_stripes(self, kind: str, samples: list[Array]) -> tuple["Defects", list[Array]]:
        striping: list[Striping | None] = []
        if self.bands is None:
            planes = [plane for sample in samples for plane in _planes(sample, kind)]
            channels = range(samples[0].shape[-1])
            if self.forced:
                striping = [Striping(all_lines=True, lone=True) for _ in channels]
            elif local_coverage(samples) > _LEAST_COVERAGE or len(channels) <= MANY_BANDS:
                striping = pool.run(lambda c: Striping.find([p[..., c] for p in planes]), channels)
            if not any(striping):
                return self, samples
        found = replace(self, striping=self.striping | {kind: striping})
        offsets = [found._offsets(sample, kind) for sample in samples]
        table = np.concatenate([part.reshape(-1, part.shape[-1]) for part in offsets])
        if not self.forced and (table != 0).mean() < _LEAST_STRIPED_SHARE:
            return self, samples
        limits = [find_saturation(column) for column in as_table(samples, 1 << 16).T]
        found = replace(found, saturation=np.array(limits, samples[0].dtype))
        sizes = tuple(np.sqrt(np.square(table, dtype=float).mean(axis=0)).tolist())
        found = replace(found, offsets=self.offsets | {kind: sizes})
        return found, list(map(found._without, samples, offsets))

    @property
    def seen(self) -> bool:
        return bool(self.offsets or self.dead_lines or self.impulse_share)

    def remove(self, data: Array) -> Array:
        """`data`, or a copy without its stripes and with NaN for what was lost."""
        data = self._without_lost(data)[0]
        if self.bands is not None and self.any_impulses:
            data = _blanked(data, self.bands.impulses(data))
        for kind in self.striping:
            data = self._without(data, self._offsets(data, kind))
        return data

    def _without(self, data: Array, offsets: Array) -> Array:
        """Saturated samples have no offset, and must still be known by their value."""
        return np.where(data == self.saturation, data, data - offsets)

    def _without_lost(self, data: Array) -> tuple[Array, int, int]:
        """Also returns how many impulses and how many dead lines there were."""
        marks, dead = mark_impulses(data, self.impulses) if self.impulses else None, 0
        for kind in self.lines:
            seen = data if marks is None else self._between_impulses(data, marks, _ALONG[kind])
            lines = find_dead_lines(seen, _ALONG[kind])
            data, dead = _blanked(data, lines), dead + int(lines.sum())
        if marks is None:
            return data, 0, dead
        return _blanked(data, marks), int((marks & ~np.isnan(data)).sum()), dead

    def _between_impulses(self, data: Array, marks: Array, axis: int) -> Array:
        """Impulses fall on dead lines too, and a dead line may itself have an impulse's value."""
        marks = marks.copy()
        for c, value, _ in self.impulses:
            same = data[..., c : c + 1] == value
            marks[..., c : c + 1] &= ~(same & (same.mean(axis, keepdims=True) > 0.5))
        return _blanked(data, marks)

    def _offsets(self, data: Array, kind: str) -> Array:
        """With length one along the lines."""

        def of_plane(plane: Array) -> Array:
            if self.bands is not None:
                return self.bands.offsets(plane, self.forced)
            offsets = np.zeros(plane[:, 0].shape, data.dtype)
            for c, striping in enumerate(self.striping[kind]):
                if striping is not None:
                    band = plane[..., c]
                    # Single precision is enough for what is left of large values.
                    offsets[:, c] = striping.offsets(
                        (band - np.fmin.reduce(band, None)).astype("f")
                    )
            return offsets

        found = np.array(pool.run(of_plane, _planes(data, kind)))
        return np.expand_dims(found.reshape(*data.shape[:-3], -1, data.shape[-1]), _ALONG[kind])


def _planes(data: Array, kind: str) -> list[Array]:
    """Each as (lines, length, channels)."""
    turned = np.moveaxis(data, _ALONG[kind], -2)
    return [turned[index] for index in np.ndindex(turned.shape[:-3])]


def _blanked(data: Array, where: Array) -> Array:
    return np.where(where, np.nan, data) if where.any() else data
