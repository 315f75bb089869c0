"""Matching a layer that another reader opened to what `read` finds in its file."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import permutations
from pathlib import Path
from typing import Any

import numpy as np

from napari_stnltv.core.arrays import Shape
from napari_stnltv.pipeline.request.axes import arrange
from napari_stnltv.plugin.layers.metadata import laid_out
from napari_stnltv.plugin.messages import collected
from napari_stnltv.scene import Scene

# Formats that napari opens itself, and whose header is read at once.
_SUFFIXES = (
    ".tif", ".tiff", ".lsm", ".btf", ".qptiff", ".tf2", ".tf8", ".stk", ".svs", ".ndpi", ".zarr",
    ".npy", ".png",
)  # fmt: skip
_PROBE = 6


@dataclass(frozen=True)
class Match:
    """`scene` has the layer's axes and no data; `file_axes` are those that `read` gives."""

    scene: Scene
    file_axes: str
    channels: int


def match(path: str | None, samples: Any) -> Match | None:
    """None if there is no such file, or if its image does not have the shape of `samples`."""
    file = Path(path or "")
    if file.suffix.lower() not in _SUFFIXES or not file.exists():
        return None
    header = _header(file, file.stat().st_mtime_ns)
    if header is None or header.scene.axes is None:
        return None
    scene, shape = header.scene, tuple(samples.shape)
    if shape not in header.layouts:
        header.layouts[shape] = _layout(scene, samples)
    if (axes := header.layouts[shape]) is None:
        return None
    channels = scene.data.shape[scene.axes.index("C")] if "C" in scene.axes else 1
    return Match(laid_out(scene, axes), scene.axes, channels)


@dataclass(frozen=True)
class _Header:
    scene: Any
    layouts: dict[Shape, str | None]


@lru_cache(maxsize=32)
def _header(path: Path, _modified: int) -> _Header | None:
    from napari_stnltv.io import read

    try:
        with collected():
            return _Header(read(path, lazy=True), {})
    except (ValueError, OSError):
        return None  # napari has opened it, so only the hints are lost.


def _layout(scene: Any, samples: Any) -> str | None:
    """Readers differ in the order of the axes, in those of length one, and in keeping alpha."""
    sizes = dict(zip(scene.axes, scene.data.shape, strict=True))
    shape = tuple(samples.shape)
    if "alpha" in scene.extra and shape[-1] == sizes.get("C", 1) + 1 == 4:
        shape = (*shape[:-1], 3)
    needed = {"Y", "X", *(letter for letter, size in sizes.items() if size > 1)}
    fitting = [
        axes
        for axes in map("".join, permutations(dict.fromkeys(scene.axes + "TZC"), len(shape)))
        if needed <= set(axes) and shape == tuple(sizes.get(letter, 1) for letter in axes)
    ]
    fitting.sort(key=lambda axes: (axes != scene.axes, "YX" not in axes))
    if len({"".join(letter for letter in axes if letter in needed) for axes in fitting}) > 1:
        # Axes of one length can be told apart only by the samples.
        spans = {a: slice(n // 3, min(n // 3 + _PROBE, n)) for a, n in sizes.items()}
        stored = np.asarray(scene.data[tuple(spans.values())])
        for axes in fitting:
            shown = np.asarray(samples[tuple(spans.get(letter, slice(1)) for letter in axes)])
            if np.array_equal(shown, arrange(stored, scene.axes, axes), equal_nan=True):
                return axes
    return fitting[0] if fitting else None
