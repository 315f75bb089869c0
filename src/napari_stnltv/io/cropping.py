"""What a file says of an image, made true of a part of it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from napari_stnltv.io.derived import ENVI_IN_PIXELS
from napari_stnltv.scene import Scene

# (start, stop) along each axis that is not taken whole.
Spans = Mapping[str, tuple[int, int]]

_BAND_LISTS = ("fwhm", "scales", "offsets")


def index_of(spans: Spans, axes: str) -> tuple[slice, ...]:
    return tuple(slice(*spans[a]) if a in spans else slice(None) for a in axes)


def cropped(array: Any, axes: str, spans: Spans) -> Any:
    """An axis of length one stands for the whole of the image's, and stays."""
    long = {a: spans[a] for a, n in zip(axes, array.shape, strict=True) if a in spans and n > 1}
    return array[index_of(long, axes)]


def map_of_part(scene: Scene, spans: Spans) -> Scene:
    """With the map, and all in `extra` that goes by pixels or bands, for these spans."""
    row, column = (spans.get(letter, (0, 0))[0] for letter in "YX")
    if scene.transform is not None:
        a, b, x, d, e, y = scene.transform
        moved = (a, b, x + a * column + b * row, d, e, y + d * column + e * row)
        scene = replace(scene, transform=moved)
    extra: dict[str, Any] = dict(scene.extra)
    if "gcps" in extra:
        extra["gcps"] = [[r - row, c - column, *rest] for r, c, *rest in extra["gcps"]]
    if "rpcs" in extra:
        extra["rpcs"] = rpcs = dict(extra["rpcs"])
        for name, start in (("LINE_OFF", row), ("SAMP_OFF", column)):
            rpcs[name] = str(float(rpcs[name]) - start)
    if "envi" in extra and (row or column):
        fields = {k: v for k, v in extra["envi"]["fields"].items() if k not in ENVI_IN_PIXELS}
        extra["envi"] = {**extra["envi"], "fields": fields}
    plain = (scene.axes or "").replace("C", "")
    if "alpha" in extra and extra["alpha"].ndim == len(plain):
        extra["alpha"] = cropped(extra["alpha"], plain, spans)
    if "C" in spans:
        extra.pop("rgb", None)
        extra |= {key: extra[key][slice(*spans["C"])] for key in _BAND_LISTS if extra.get(key)}
    return replace(scene, extra=extra)
