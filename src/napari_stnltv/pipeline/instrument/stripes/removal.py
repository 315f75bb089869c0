"""Which stripes an image has, and their removal from any part of it."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.kernels import pool
from napari_stnltv.core.options import MANY_BANDS
from napari_stnltv.pipeline.instrument.correction import Block, Correction, Reach, unless_saturated
from napari_stnltv.pipeline.instrument.cubes import BandModel
from napari_stnltv.pipeline.instrument.look import Look, probes_of
from napari_stnltv.pipeline.instrument.stripes.gains import Gains
from napari_stnltv.pipeline.instrument.stripes.offsets import Striping
from napari_stnltv.pipeline.instrument.stripes.steps import ALONG, kinds_of_line
from napari_stnltv.pipeline.request.sampling import as_table

# Of the lines in all bands of a cube. Up to 0.3 % are found by chance in real cubes without any.
_LEAST_STRIPED_SHARE = 0.004
# Along the lines and across them. A gain is known by its line's length, which a small tile lacks.
_REACH = (96, 16)
# A cube's stripes multiply if they grow with the light by this share of what pure gains would.
_GROWTH = 0.4
# Of the noise's variance, what gains must leave if they are taken for offsets.
_LEAST_CHANGE = 0.03
# Fainter gains are not seen.
_FAINTEST_GAIN = 0.006


@dataclass(frozen=True, eq=False)
class _Stripes(Correction):
    """`sizes` are what was seen of them in each channel."""

    kind: str
    saturation: Array
    sizes: tuple[float, ...]

    def apply(self, block: Block) -> Array:
        return self.without(block.data, self.measure(block.data))

    def measure(self, data: Array) -> Array:
        """What broadcasts against the data."""
        found = np.array(pool.run(self._of_plane, _planes(data, self.kind)))
        return np.moveaxis(found.reshape(*data.shape[:-3], *found.shape[1:]), -2, ALONG[self.kind])

    @abstractmethod
    def _of_plane(self, plane: Array) -> Array:
        """Of (lines, length, channels), with length one along the axes where they do not vary."""

    @abstractmethod
    def without(self, data: Array, stripes: Array) -> Array: ...


_S = TypeVar("_S", bound=_Stripes)


@dataclass(frozen=True, eq=False)
class Offsets(_Stripes):
    """`striping` has an entry for each channel, unless `bands` finds them."""

    striping: list[Striping | None]
    bands: BandModel | None
    forced: bool

    @property
    def findings(self) -> dict[str, Any]:
        return {f"{self.kind[:-1]}_offsets": self.sizes}

    def _of_plane(self, plane: Array) -> Array:
        if self.bands is not None:
            return self.bands.offsets(plane, self.forced)[:, None]
        offsets = np.zeros(plane[:, :1].shape, plane.dtype)
        for c, striping in enumerate(self.striping):
            if striping is not None:
                band = plane[..., c]
                # Single precision is enough for what is left of large values.
                offsets[:, 0, c] = striping.offsets((band - np.fmin.reduce(band, None)).astype("f"))
        return offsets

    def without(self, data: Array, stripes: Array) -> Array:
        return unless_saturated(data, data - stripes, self.saturation)


@dataclass(frozen=True, eq=False)
class Shades(_Stripes):
    """Gains on what lies above `black`, which has an entry for each channel.

    `gains` has one for each of `probes_of`. `bands` finds each band's own, in the logarithm.
    """

    black: Array
    gains: list[Gains | None]
    bands: BandModel | None = None
    floor: Array | None = None

    @property
    def findings(self) -> dict[str, Any]:
        shadows = sum(gains.shadows for gains in self.gains if gains is not None)
        return {f"{self.kind[:-1]}_gains": self.sizes} | ({"shadows": shadows} if shadows else {})

    @property
    def reach(self) -> Reach:
        if len(self.saturation) > MANY_BANDS:  # Of a cube, so much more would not fit in memory.
            return 0, 0, 0
        along, across = _REACH
        return (0, across, along) if self.kind == "rows" else (0, along, across)

    def logarithm(self, data: Array) -> Array:
        return np.arcsinh((data - self.black) / self.floor)

    def _of_plane(self, plane: Array) -> Array:
        if np.isfinite(self.saturation).any():
            plane = np.where(plane == self.saturation, np.nan, plane)
        found = [
            np.zeros((len(plane), 1), "f") if gains is None else gains.logarithms(probe)
            for gains, probe in zip(self.gains, probes_of(plane), strict=True)
        ]
        shape = plane.shape[:2] if any(each.shape[1] > 1 for each in found) else (len(plane), 1)
        logarithms = np.stack([np.broadcast_to(each, shape) for each in found], axis=-1)
        # The first round is misled by the noise that the gains themselves seem to be.
        for _ in range(2 if self.bands is not None else 0):
            assert self.bands is not None
            rest = self.logarithm(self.black + (plane - self.black) * np.exp(-logarithms))
            logarithms = logarithms + self.bands.offsets(rest)[:, None]
        return logarithms

    def without(self, data: Array, stripes: Array) -> Array:
        lifted = self.black + (data - self.black) * np.exp(-stripes)
        return unless_saturated(data, lifted, self.saturation)


def find_stripes(look: Look) -> Look:
    mode = look.job.settings.stripes
    for kind in kinds_of_line(mode):
        forced = mode != "auto"
        shades = _find_shades(look, kind, forced)
        offsets = _find_offsets(look, kind, forced and shades is None)
        if look.bands is not None and offsets is not None:
            shades = _with_bands(look, offsets[0], shades) or shades
        if shades is not None:
            found, samples, share = _measured(shades, look)
            by_chance = found.bands is not None and not forced and share < _LEAST_STRIPED_SHARE
            if max(found.sizes) > _FAINTEST_GAIN and not by_chance:
                look = look.after(found, samples)
                offsets = offsets and _find_offsets(look, kind, False)
        if offsets is not None:
            look = look.after(*offsets)
    return look


def _measured(stripes: _S, look: Look) -> tuple[_S, list[Array], float]:
    """With their sizes; the samples without them; and the share of the lines that have one."""
    found = pool.run(stripes.measure, look.samples)
    table = np.broadcast_to(table := as_table(found, 1 << 16), (len(table), look.channels))
    sizes = tuple(np.sqrt(np.square(table, dtype=float).mean(axis=0)).tolist())
    samples = pool.run(
        lambda pair: stripes.without(*pair), [*zip(look.samples, found, strict=True)]
    )
    return replace(stripes, sizes=sizes), samples, float((table != 0).mean())


def _find_offsets(look: Look, kind: str, forced: bool) -> tuple[Offsets, list[Array]] | None:
    striping: list[Striping | None] = []
    if look.bands is None:
        planes = [plane for sample in look.samples for plane in _planes(sample, kind)]
        channels = range(look.channels)
        if forced:
            striping = [Striping(all_lines=True, lone=True) for _ in channels]
        elif look.channels <= MANY_BANDS or look.complete:
            striping = pool.run(lambda c: Striping.find([p[..., c] for p in planes]), channels)
        if not any(striping):
            return None
    offsets = Offsets(kind, look.saturation, (), striping, look.bands, forced)
    offsets, samples, share = _measured(offsets, look)
    return (offsets, samples) if forced or share >= _LEAST_STRIPED_SHARE else None


def _find_shades(look: Look, kind: str, forced: bool) -> Shades | None:
    if not look.complete:
        return None
    turned = [[p if kind == "rows" else p.T for p in planes] for planes in look.probes]
    # The bands of a cube share one black level, which lies below them all.
    darkest = (
        np.inf
        if look.channels <= MANY_BANDS
        else float(np.nanquantile(as_table(look.samples, 1 << 10), 0.01))
    )
    gains = pool.run(lambda planes: Gains.find(planes, forced, darkest), turned)
    if not any(gains):
        return None
    black = np.array([0 if each is None else each.black for each in gains], look.samples[0].dtype)
    return Shades(kind, look.saturation, (), black, gains)


def _with_bands(look: Look, offsets: Offsets, shared: Shades | None) -> Shades | None:
    """If what was found as the offsets of each band's lines grows with the light."""
    assert look.bands is not None
    planes = [plane for sample in look.samples for plane in _planes(sample, offsets.kind)]
    sums = np.sum([look.bands.growth(plane) for plane in planes[:4]], axis=0)
    matters = sums[1] > _LEAST_CHANGE * sum(plane.size for plane in planes[:4])
    if not (matters and sums[0] > _GROWTH * sums[1]):
        return None
    table = as_table(look.samples, 1 << 12)
    table = np.where(np.isnan(table).all(axis=0), 0, table)
    floor = np.where(np.isinf(look.bands.unit), 1, look.bands.unit).astype(table.dtype)
    # Stripes that grow faster than the values do have their black above zero.
    black = np.nanmean(table, axis=0) * max(1 - sums[1] / sums[0], 0) * (sums[0] > 1.15 * sums[1])
    black = np.minimum(black, np.nanquantile(table, 0.02, axis=0) - floor).astype(table.dtype)
    black = black if shared is None else shared.black
    shades = Shades(offsets.kind, look.saturation, (), black, [None], None, floor)
    samples = look.samples if shared is None else list(map(shared.apply, look.blocks))
    model = BandModel.learn([shades.logarithm(sample) for sample in samples])
    return replace(shades, bands=model, gains=shades.gains if shared is None else shared.gains)


def _planes(data: Array, kind: str) -> list[Array]:
    """Each as (lines, length, channels)."""
    turned = np.moveaxis(data, ALONG[kind], -2)
    return [turned[index] for index in np.ndindex(turned.shape[:-3])]
