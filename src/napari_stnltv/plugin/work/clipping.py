"""Finding out, before a file is written, what its whole numbers would cut off."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from napari_stnltv.io.common.blocks import blocks
from napari_stnltv.io.common.plan import plan
from napari_stnltv.io.packing import fitting, percent
from napari_stnltv.io.registry import writer_for
from napari_stnltv.scene import Scene

# A denoised image strays a little beyond black and white. Asking is worth the bother from this
# share of the samples on, or once one of them loses this share of the image's range.
_NOTABLE = 0.01
# The share of the type's range by which an image must overshoot for a save to be refused.
_GRAVE = 0.25


@dataclass(frozen=True)
class Clipping:
    """`count` of the `total` samples, which run from `low` to `high`, do not fit `dtype`."""

    dtype: np.dtype
    count: int
    total: int
    low: float
    high: float
    holds_floats: bool

    @property
    def excess(self) -> float:
        limits = np.iinfo(self.dtype)
        return max(self.high - limits.max, limits.min - self.low)

    @property
    def notable(self) -> bool:
        many = self.count > _NOTABLE * self.total
        return many or self.excess > _NOTABLE * (self.high - self.low)

    @property
    def grave(self) -> bool:
        return self.excess > _GRAVE * 2 ** (8 * self.dtype.itemsize)

    @property
    def packing(self) -> tuple[int, int]:
        """The factor and the offset with which nothing is cut off."""
        return fitting(self.low, self.high, self.dtype)

    def words(self) -> str:
        limits = np.iinfo(self.dtype)
        return (
            f"The result runs from {round(self.low):,} to {round(self.high):,}, but "
            f"{limits.bits}-bit holds {limits.min:,} to {limits.max:,}. That would clip "
            f"{self.count:,} samples ({percent(self.count, self.total)})."
        )


def clipping(path: Path, scene: Scene, dtype: str | None) -> Clipping | None:
    """None if all fits. Without a `dtype`, the type is the one that the format would choose."""
    writer = writer_for(path, scene)
    stored = plan(writer, replace(scene, nodata=None), dtype)[1]
    if stored.kind == "f":
        return None
    limits, count, total, low, high = np.iinfo(stored), 0, 0, np.inf, -np.inf
    for _, block in blocks(scene.data, scene.axes):
        values = block[np.isfinite(block) & (block != scene.nodata)]
        if values.size:
            rounded = np.rint(values)
            count += int(np.count_nonzero((rounded < limits.min) | (rounded > limits.max)))
            total += values.size
            low, high = min(low, float(values.min())), max(high, float(values.max()))
    return Clipping(stored, count, total, low, high, "float32" in writer.dtypes) if count else None
