"""Saving a result in the type that the user asks for."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_stnltv import io
from napari_stnltv.io.references import check_holds_reflectance
from napari_stnltv.presentation.colors import display_range
from napari_stnltv.scene import Scene

# Values are rounded and never rescaled, so an image with fewer levels than this would be ruined.
_FEWEST_LEVELS = 8


def stored_type(kind: str, scene: Scene, original: np.dtype, reflectance: bool) -> str | None:
    """For the kinds "float", "16" and "same"; None leaves the choice to the format."""
    if kind == "float" or (kind == "same" and original.kind == "f"):
        return None
    if reflectance:
        raise ValueError(
            "A white reference gives reflectance, which whole numbers would lose. Save as "
            "floating point."
        )
    low, high = display_range(scene.data, scene.nodata)
    if original.kind == "f" and high - low < _FEWEST_LEVELS:
        raise ValueError(
            f"The values lie between {low:.3g} and {high:.3g}, and whole numbers would lose them. "
            "Save as floating point."
        )
    if kind == "same":
        return "uint8" if original.kind == "b" else original.name
    signed = (
        original.kind == "i" or (scene.nodata or 0) < 0 or (original.kind == "f" and low < -0.5)
    )
    return "int16" if signed and high <= np.iinfo(np.int16).max else "uint16"


def save(path: Path, scene: Scene, kind: str, original: np.dtype) -> str:
    """Write the file, and say what was done. The dialog has asked about replacing it."""
    check_target(path, scene)
    dtype, marked = stored_type(kind, scene, original, _is_reflectance(scene)), ""
    if dtype is not None:
        limits = np.iinfo(dtype)
        if scene.nodata is None or not limits.min <= scene.nodata <= limits.max:
            gaps = bool(np.isnan(scene.data).any())
            scene = replace(scene, nodata=limits.min if gaps else None)
            marked = f" Gaps are stored as {limits.min}." * gaps
    report = io.write(path, scene, dtype=dtype, overwrite=path.exists())
    clipped = f" {report.clipped:,} samples were clipped to fit." * bool(report.clipped)
    return f"Saved {path.name} ({report.format}, {report.dtype}).{clipped}{marked}"


def _is_reflectance(result: Scene) -> bool:
    return (result.settings or {}).get("white") is not None


def check_target(path: Path, result: Scene) -> None:
    """Refuse to replace a measurement by its restoration, or to round reflectance."""
    if _is_reflectance(result):
        check_holds_reflectance(path)
    spare(map(Path, result.extra.get("files", ())), path, *io.replaced_files(path))


def spare(inputs: Iterable[Path], *written: Path) -> None:
    kept = io.Inputs(filter(Path.exists, inputs))
    if any(map(kept.includes, written)):
        raise ValueError(
            f"{written[0].name} would replace the input or a reference. Choose another name."
        )


def suffix_for(scene: Scene) -> str:
    """That of the format which keeps the most of this image for other programs."""
    if "envi" in scene.extra and not set("TZ") & set(scene.axes or ""):
        return ".hdr"
    return ".tif" if scene.crs or scene.transform else ".ome.tif"
