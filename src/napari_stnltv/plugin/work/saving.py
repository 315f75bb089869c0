"""Saving a result in the type that the user asks for."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_stnltv import io
from napari_stnltv.io import packing
from napari_stnltv.io.references import check_holds_reflectance
from napari_stnltv.plugin.work.clipping import Clipping, clipping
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


def foresee(path: Path, scene: Scene, kind: str, original: np.dtype) -> Clipping | None:
    """What saving would clip. It refuses what `save` would, and reads every sample."""
    _check_harmless(path, scene)
    return clipping(path, scene, stored_type(kind, scene, original, _is_reflectance(scene)))


def save(
    path: Path, scene: Scene, kind: str, original: np.dtype, scaled: Clipping | None = None
) -> str:
    """Write the file, and say what was done. The dialog has asked about replacing it.

    With `scaled`, the values are divided by the factor that avoids this clipping.
    """
    _check_harmless(path, scene)
    dtype, said = stored_type(kind, scene, original, _is_reflectance(scene)), ""
    if scaled is not None:
        scene, dtype = packing.pack(scene, *scaled.packing), scaled.dtype.name
        said = f" {packing.in_words(*scaled.packing)} This plugin does so on opening it."
    if dtype is not None:
        limits = np.iinfo(dtype)
        if scene.nodata is None or not limits.min <= scene.nodata <= limits.max:
            gaps = bool(np.isnan(scene.data).any())
            scene = replace(scene, nodata=limits.min if gaps else None)
            said += f" Gaps are stored as {limits.min}." * gaps
    report = io.write(path, scene, dtype=dtype, overwrite=path.exists())
    clipped = f" {report.clipped:,} samples were clipped to fit." * bool(report.clipped)
    return f"Saved {path.name} ({report.format}, {report.dtype}).{clipped}{said}"


def _is_reflectance(result: Scene) -> bool:
    return (result.settings or {}).get("white") is not None


def check_target(path: Path, result: Scene) -> None:
    """For napari's own Save, which cannot ask: refuse also to cut off much of the range."""
    _check_harmless(path, result)
    if (found := clipping(path, result, None)) is not None and found.grave:
        raise ValueError(
            f"{found.words()} Save it as TIFF, or with a scale factor by Save result in the widget."
        )


def _check_harmless(path: Path, result: Scene) -> None:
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
