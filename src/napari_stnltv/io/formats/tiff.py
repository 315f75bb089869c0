"""Read TIFF files: plain, OME, ImageJ and Zeiss LSM."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_stnltv import units
from napari_stnltv.io.common import envelope
from napari_stnltv.io.common.contract import Reader, Request
from napari_stnltv.io.common.errors import warn
from napari_stnltv.io.common.layout import channel_count, split_alpha, with_spacing
from napari_stnltv.io.common.series import ImageEntry, choose
from napari_stnltv.io.formats import geotiff, ometiff
from napari_stnltv.io.formats.tiff_pages import check_chain, check_pages, load_series
from napari_stnltv.scene import Scene

_GDAL_NODATA = 42113
# tifffile's letters for samples and for emission wavelength.
_AS_CHANNELS = str.maketrans("SE", "CC")


def _read(path: Path, request: Request) -> Scene:
    import tifffile

    with tifffile.TiffFile(path) as tif:
        check_chain(tif, path)
        images = [s for s in tif.series if not s.keyframe.is_reduced] or tif.series
        if geotiff.is_geotiff(tif):
            check_pages(images[0], path)
            choose(path, [str(images[0].shape)], request.variable)
            return geotiff.read(path, request)
        number = choose(path, [f"{s.axes} {s.shape}" for s in images], request.variable)
        series = images[number]
        scene = _read_samples(series, path, request)
        if (nodata := series.keyframe.tags.valueof(_GDAL_NODATA)) is not None:
            scene = replace(scene, nodata=float(nodata))
        if series.kind == "ome":
            scene, record = ometiff.describe(scene, tif.ome_metadata or "", number)
            return envelope.apply(scene, record, path)
        if tif.is_lsm:
            return _describe_lsm(scene, tif.lsm_metadata or {})
        if tif.is_imagej:
            return _describe_imagej(scene, tif.imagej_metadata or {}, series.keyframe)
        return _describe_plain(scene, series.keyframe)


def _images(path: Path) -> list[ImageEntry]:
    import tifffile

    with tifffile.TiffFile(path) as tif:
        images = [s for s in tif.series if not s.keyframe.is_reduced] or tif.series
        return [ImageEntry(str(n), s.name or str(n), s.axes, s.shape) for n, s in enumerate(images)]


def _read_samples(series: Any, path: Path, request: Request) -> Scene:
    letters = series.axes
    given = request.axes if request.axes and len(request.axes) == len(letters) else None
    data = load_series(series, path, given or letters.translate(_AS_CHANNELS), request.lazy)

    extra: dict[str, Any] = {}
    samples = letters.find("S")
    alpha = _alpha_index(series.keyframe)
    if alpha is not None and samples >= 0 and (given is None or given[samples] == "C"):
        if series.kind == "shaped" and (data.dtype != np.uint8 or letters[-1] != "S"):
            warn(
                path,
                "its last channel is marked as alpha and was set aside. If it is data, "
                "save it with tifffile's photometric='minisblack'.",
            )
        data, extra = split_alpha(data, samples, alpha)
    if "C" in letters and "S" in letters and given is None:
        channels = letters.index("C")
        data = np.moveaxis(data, channels, samples - 1)
        letters = letters.replace("C", "")
        data = data.reshape(*data.shape[: samples - 1], -1, *data.shape[samples + 1 :])
    if given is None:
        kept = [n > 1 or a in "TZCYX" for a, n in zip(letters, data.shape, strict=True)]
        data = data[tuple(slice(None) if keep else 0 for keep in kept)]
        letters = "".join(a for a, keep in zip(letters, kept, strict=True) if keep)

    axes = letters.translate(_AS_CHANNELS)
    if {"Y", "X"} <= set(axes) <= set("TZCYX") and len(set(axes)) == len(axes):
        return Scene(data, axes, extra=extra)
    if request.axes is None and _is_plain_stack(axes, data.shape, series.kind):
        warn(
            path,
            f"the file does not say what its {data.shape[0]} pages are, so they were read as a Z "
            "stack. Give axes CYX or TYX if they are channels or time points.",
        )
        return Scene(data, "ZYX")
    return Scene(data, extra=extra)


def _is_plain_stack(axes: str, shape: tuple[int, ...], kind: str) -> bool:
    # tifffile saves an array with its channels last as many thin pages, which are no stack.
    return axes in ("QYX", "IYX") and not (kind == "shaped" and shape[2] < min(shape[:2]))


def _alpha_index(page: Any) -> int | None:
    first = page.samplesperpixel - len(page.extrasamples)
    return next((first + i for i, kind in enumerate(page.extrasamples) if kind in (1, 2)), None)


def _pixel_size(page: Any) -> dict[str, float | None]:
    x, y = page.resolution
    return {"Y": 1 / y if y else None, "X": 1 / x if x else None}


def _describe_plain(scene: Scene, page: Any) -> Scene:
    micrometres = {2: 25400.0, 3: 10000.0}.get(page.resolutionunit)
    # Programs that know no pixel size write 1, or the 72 or 96 dots per inch of a screen.
    if micrometres is None or min(page.resolution) <= 96:
        return scene
    steps = {axis: micrometres * (size or 0) for axis, size in _pixel_size(page).items()}
    return with_spacing(scene, steps, "µm")


def _describe_imagej(scene: Scene, metadata: dict[str, Any], page: Any) -> Scene:
    labels = metadata.get("Labels")
    # There is one label for each plane, so they name the channels only if nothing else varies.
    if isinstance(labels, list) and len(labels) == channel_count(scene) > 1:
        scene = replace(scene, channel_names=tuple(label.split("\n")[0] for label in labels))
    if metadata.get("finterval") and metadata.get("tunit", "sec") in ("s", "sec"):
        scene = replace(scene, extra={**scene.extra, "time_interval": metadata["finterval"]})
    unit = units.symbol(metadata.get("unit"))
    if unit is None:
        return scene
    steps = _pixel_size(page)
    # ImageJ leaves out a Z spacing of 1.
    steps["Z"] = units.convert(abs(metadata.get("spacing", 1.0)), metadata.get("zunit"), unit)
    steps["Y"] = units.convert(steps["Y"] or 0, metadata.get("yunit"), unit)
    return with_spacing(scene, steps, unit)


def _describe_lsm(scene: Scene, metadata: dict[str, Any]) -> Scene:
    channels = channel_count(scene)
    names = (metadata.get("ChannelColors") or {}).get("ColorNames", ())
    if len(names) == channels:
        scene = replace(scene, channel_names=tuple(names))
    edges = np.asarray(metadata.get("ChannelWavelength", ()), dtype=float)
    if edges.shape == (channels, 2) and (edges > 0).all():
        centres = tuple((edges.mean(axis=1) * 1e9).round(6).tolist())
        scene = replace(scene, wavelengths=centres, wavelength_unit="nm")
    present = [axis for axis in "ZYX" if axis in (scene.axes or "ZYX")]
    return with_spacing(scene, {a: metadata.get(f"VoxelSize{a}", 0) * 1e6 for a in present}, "µm")


READER = Reader("TIFF", (".tif", ".tiff", ".lsm", ".btf"), _read, ("variable",), _images)
