"""Carrying what a file says of an image over to an image made from it."""

import hashlib
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from napari_stnltv.io.common.layout import arrange, sizes, without_channels
from napari_stnltv.scene import Scene

# Keys of `Scene.extra`: how `degrade` made an image, what a result was made from and by, and
# what its run warned of.
OBSERVATION = "observation"
PROVENANCE = "provenance"
RELEASE = "release"
WARNINGS = "warnings"
# The `input_mark` of the image that a result was made from.
INPUT = "input"

_OF_THE_BANDS = ("fwhm", "scales", "offsets", "rgb", "envi", "source_dtype")
_ENVI_IN_PIXELS = ("geo points", "pixel size", "rpc info", "x start", "y start")
_OF_THE_COUNTS = ("scales", "offsets", "source_dtype")
# GeoTIFF's tags are free text. These words name the ones about the samples' values.
_ABOUT_VALUES = re.compile(
    r"scale_?factor|(?<![a-z])(scale|offset|gain|units?|min|max|range)(?![a-z])|statistics"
    r"|samplevalue|quantification|radiance_(mult|add)|reflectance_(mult|add)|fill_?value",
    re.IGNORECASE,
)
# Glints and noise take reflectance beyond 0 and 1, but never as far as this.
_BEYOND_REFLECTANCE = 100
# Wide enough to reach beyond an empty middle, and quick to read. Saved results depend on it.
_PROBE_SIDE = 256


def without_history(scene: Scene) -> Scene:
    """Forget how the samples were made, which is not how the next ones are."""
    return replace(without(scene, OBSERVATION, PROVENANCE, RELEASE, WARNINGS, INPUT), settings=None)


def input_mark(scene: Scene) -> dict[str, str]:
    """By which a result finds its input again, under any name and with its axes in any order."""
    return {"fingerprint": fingerprint(scene), "dtype": scene.data.dtype.name}


def probe(lengths: Mapping[str, int]) -> dict[str, slice]:
    """A patch in the middle of the middle plane."""
    counts = {a: min(n, _PROBE_SIDE if a in "YX" else 1) for a, n in lengths.items()}
    starts = {a: (lengths[a] - count) // 2 for a, count in counts.items()}
    return {a: slice(start, start + counts[a]) for a, start in starts.items()}


def fingerprint(scene: Scene) -> str:
    """Of the `probe`, whose noise no other exposure has."""
    patch = np.asarray(scene.data[tuple(probe(sizes(scene)).values())])
    values = np.nan_to_num(arrange(patch, scene.axes or "", "YX").astype("<f8"))
    return hashlib.sha256(values.tobytes()).hexdigest()[:32]


def with_materials(scene: Scene, names: tuple[str, ...] | None) -> Scene:
    """The metadata for the abundances of materials, in place of the scene's channels."""
    # The bands' nodata value is often 0, the commonest abundance.
    nodata = None if scene.nodata is None else np.nan
    return replace(
        without_channels(without(scene, *_OF_THE_BANDS)), channel_names=names, nodata=nodata
    )


def as_reflectance(scene: Scene) -> Scene:
    """The metadata for the samples divided by a white reference, without what told of counts."""
    extra = dict(without(scene, *_OF_THE_COUNTS).extra)
    if "envi" in extra:
        fields = dict(extra["envi"]["fields"])
        fields.pop("reflectance scale factor", None)
        extra["envi"] = {**extra["envi"], "fields": fields}
    if tags := extra.get("geotiff_tags"):
        extra["geotiff_tags"] = {k: v for k, v in tags.items() if not _ABOUT_VALUES.search(k)}
    with suppress(KeyError, TypeError):  # Only what napari saved says how it is shown.
        looks = [{**look, "contrast_limits": [0, 1]} for look in extra["display"]["layers"]]
        extra["display"] = {**extra["display"], "layers": looks}
    possible = scene.nodata is not None and abs(scene.nodata) < _BEYOND_REFLECTANCE
    return replace(scene, extra=extra, nodata=np.nan if possible else scene.nodata)


def envi_off_its_grid(envi: dict[str, Any]) -> dict[str, Any]:
    """Without the header's fields that count in its own pixels."""
    return {**envi, "fields": {k: v for k, v in envi["fields"].items() if k not in _ENVI_IN_PIXELS}}


def regrid(scene: Scene, factor: float) -> Scene:
    """The metadata for the same ground with `factor` times as many rows and columns."""
    if factor == 1:
        return scene
    axes = scene.axes or ""

    def step(letter: str, value: float) -> float:
        return value / factor if letter in "YX" else value

    letters = [letter for letter in axes if letter in "ZYX"]
    if scene.spacing is not None and scene.position is not None:
        # The corner stays where it is, so the centre of the first pixel moves.
        moved = zip(letters, scene.position, scene.spacing, strict=True)
        scene = replace(scene, position=tuple(at + (step(a, d) - d) / 2 for a, at, d in moved))
    if scene.spacing is not None:
        scene = replace(scene, spacing=tuple(map(step, letters, scene.spacing)))
    if scene.transform is not None:
        a, b, x, d, e, y = scene.transform
        scene = replace(scene, transform=(a / factor, b / factor, x, d / factor, e / factor, y))
    extra: dict[str, Any] = dict(scene.extra)
    if "partial_spacing" in extra:
        extra["partial_spacing"] = {k: step(k, v) for k, v in extra["partial_spacing"].items()}
    if "gcps" in extra:
        extra["gcps"] = [[row * factor, col * factor, *rest] for row, col, *rest in extra["gcps"]]
    if "rpcs" in extra:
        extra["rpcs"] = rpcs = dict(extra["rpcs"])
        for name in ("LINE", "SAMP"):
            # These count from the centre of the first pixel, and not from its corner.
            rpcs[f"{name}_OFF"] = str((float(rpcs[f"{name}_OFF"]) + 0.5) * factor - 0.5)
            rpcs[f"{name}_SCALE"] = str(float(rpcs[f"{name}_SCALE"]) * factor)
    if "envi" in extra:
        extra["envi"] = envi_off_its_grid(extra["envi"])
    if "alpha" in extra and extra["alpha"].ndim == len(axes.replace("C", "")):
        for axis in map(axes.replace("C", "").index, "YX"):
            centres = np.arange(round(extra["alpha"].shape[axis] * factor)) + 0.5
            extra["alpha"] = np.take(extra["alpha"], (centres / factor).astype(int), axis)
    return replace(scene, extra=extra)


def without(scene: Scene, *keys: str) -> Scene:
    """Drop keys of `extra`."""
    return replace(scene, extra={k: v for k, v in scene.extra.items() if k not in keys})
