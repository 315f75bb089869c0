"""Turn samples into the type that a file stores."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from napari_stnltv.io.common.blocks import blocks
from napari_stnltv.io.common.layout import alpha_of, arrange, channel_count
from napari_stnltv.scene import Scene

Piece = tuple[tuple[int, ...], np.ndarray]


def stored_nodata(nodata: float | None, dtype: np.dtype) -> float | None:
    """Return the nodata value of a file of this type, or say why the type cannot hold it."""
    if nodata is None:
        return None
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            fits = np.isfinite(dtype.type(nodata)) or not math.isfinite(nodata)
    elif math.isnan(nodata):
        return None
    else:
        limits = np.iinfo(dtype)
        fits = limits.min <= nodata <= limits.max and nodata == int(nodata)
    if not fits:
        raise ValueError(
            f"{dtype} cannot hold the nodata value {nodata:g}: "
            "choose a wider type or another nodata value."
        )
    return float(nodata)


def encode(
    block: np.ndarray, dtype: DTypeLike, nodata: float | None = None
) -> tuple[np.ndarray, int]:
    """Convert samples for storage, as `write` does.

    Parameters
    ----------
    block
        The samples. Those that are NaN or equal to `nodata` are missing.
    dtype
        The stored type. Samples are rounded if it is an integer, and clipped to its range.
    nodata
        What missing samples are stored as. A valid sample that would land on it is moved to the
        nearest other value.

    Returns
    -------
    stored : numpy.ndarray
    clipped : int
        The number of samples that were out of range or were moved off `nodata`.

    Raises
    ------
    ValueError
        If an integer type must hold NaN and there is no `nodata` to stand for it.
    """
    dtype = np.dtype(dtype)
    nodata = stored_nodata(nodata, dtype)
    block = np.asarray(block)
    if block.dtype.kind == "b":
        block = block.view(np.uint8)
    missing = np.isnan(block)
    if nodata is None and dtype.kind != "f" and missing.any():
        raise ValueError(
            f"The image has missing samples (NaN), which {dtype} cannot hold: "
            "write it as float, or give it a nodata value."
        )
    stored, clipped = _to_float(block, dtype) if dtype.kind == "f" else _to_integer(block, dtype)
    if nodata is not None and not math.isnan(nodata):
        with np.errstate(over="ignore"):
            missing |= block == nodata
        marker = np.asarray(nodata).astype(dtype)[()]
        landed = (stored == marker) & ~missing
        if landed.any():
            below, above = _neighbours(marker)
            stored[landed] = np.where(block[landed] < nodata, below, above)
        stored[missing] = marker
        clipped = (clipped | landed) & ~missing
    return stored, int(np.count_nonzero(clipped))


def _to_float(block: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    with np.errstate(over="ignore"):
        stored = block.astype(dtype)
    clipped = np.isinf(stored) & np.isfinite(block)
    stored[clipped] = np.copysign(np.finfo(dtype).max, stored[clipped])
    return stored, clipped


def _to_integer(block: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    limits = np.iinfo(dtype)
    if block.dtype.kind == "f":
        # float16 cannot hold the limits. The top one is exact in a float only once 1 is added.
        block = np.rint(block, dtype=np.promote_types(block.dtype, np.float32))
        low, high = block < float(limits.min), block >= float(limits.max + 1)
    else:
        low, high = block < limits.min, block > limits.max
    with np.errstate(invalid="ignore"):
        stored = block.astype(dtype)
    stored[low], stored[high] = limits.min, limits.max
    return stored, low | high


def _neighbours(value: Any) -> tuple[Any, Any]:
    """Return the values next below and above; at an end of the range, the only one twice."""
    kind = type(value)
    if value.dtype.kind == "f":
        top = np.finfo(kind).max
        below, above = np.nextafter(value, -top), np.nextafter(value, top)
    else:
        limits = np.iinfo(kind)
        below, above = kind(max(int(value) - 1, limits.min)), kind(min(int(value) + 1, limits.max))
    return (above if below == value else below), (below if above == value else above)


@dataclass
class Encoder:
    """Feeds a scene to a writer as blocks of the stored type, and counts what is clipped."""

    scene: Scene
    dtype: np.dtype
    clipped: int = 0

    def pieces(self, order: str | None = None) -> Iterator[Piece]:
        """Yield the corner and samples of each block, with their axes in `order` if given."""
        for corner, block in blocks(self.scene.data, self.scene.axes):
            stored, clipped = encode(block, self.dtype, self.scene.nodata)
            self.clipped += clipped
            yield _reorder(corner, stored, self.scene.axes, order) if order else (corner, stored)

    def pieces_with_alpha(self, order: str, float_opaque: float = 1.0) -> Iterator[Piece]:
        """Yield `pieces`, then the alpha, if any, as one more channel scaled to the stored type."""
        yield from self.pieces(order)
        alpha = alpha_of(self.scene)
        if alpha is None:
            return
        axes = (self.scene.axes or "").replace("C", "")
        default = np.iinfo(alpha.dtype).max if alpha.dtype.kind in "iu" else 1.0
        opaque = float_opaque if self.dtype.kind == "f" else np.iinfo(self.dtype).max
        scale = opaque / self.scene.extra.get("opaque", default)
        for corner, block in blocks(alpha, axes):
            stored, _ = encode(block[..., None] * scale, self.dtype)
            yield _reorder((*corner, channel_count(self.scene)), stored, axes + "C", order)


def _reorder(corner: tuple[int, ...], block: np.ndarray, axes: str | None, to: str) -> Piece:
    assert axes is not None  # Formats with a fixed order refuse unnamed axes beforehand.
    starts = dict(zip(axes, corner, strict=True))
    return tuple(starts.get(axis, 0) for axis in to), arrange(block, axes, to)
