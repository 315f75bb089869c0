"""Carrying what a file says of an image over to an image made from it."""

from dataclasses import replace
from typing import Any

import numpy as np

from napari_stnltv.pipeline.request.job import Job
from napari_stnltv.pipeline.tiles.tiling import result_shape
from napari_stnltv.scene import Scene

# Keys of `Scene.extra`: how `degrade` made an image, and what a result was made from.
OBSERVATION = "observation"
PROVENANCE = "provenance"

_OF_THE_BANDS = ("fwhm", "scales", "offsets", "rgb", "envi", "source_dtype")
_ENVI_IN_PIXELS = ("geo points", "pixel size", "rpc info", "x start", "y start")


def without_history(scene: Scene) -> Scene:
    """Forget how the samples were made, which is not how the next ones are."""
    return replace(_without(scene, OBSERVATION, PROVENANCE), settings=None)


def describe_result(scene: Scene, job: Job, materials: tuple[str, ...] | None) -> Scene:
    """The metadata of a job's result, around a stand-in for its samples."""
    settings = job.settings
    scene = replace(without_history(scene), spacing=settings.spacing)
    if settings.nodata is not None:
        scene = replace(scene, nodata=settings.nodata)
    if job.time == "fuse":
        scene = _without(scene, "time_interval", "alpha")
    if settings.spectra is not None:
        scene = replace(
            _without(scene, *_OF_THE_BANDS),
            channel_names=materials,
            wavelengths=None,
            wavelength_unit=None,
            bad_channels=(),
            # The bands' nodata value is often 0, the commonest abundance.
            nodata=None if scene.nodata is None else np.nan,
        )
    stand_in = np.broadcast_to(job.dtype.type(0), result_shape(job))
    return replace(regrid(scene, settings.upscale), data=stand_in, axes=job.result_axes)


def regrid(scene: Scene, factor: float) -> Scene:
    """The metadata for the same ground with `factor` times as many rows and columns."""
    if factor == 1:
        return scene
    axes = scene.axes or ""

    def step(letter: str, value: float) -> float:
        return value / factor if letter in "YX" else value

    if scene.spacing is not None:
        letters = [letter for letter in axes if letter in "ZYX"]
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
        fields = {k: v for k, v in extra["envi"]["fields"].items() if k not in _ENVI_IN_PIXELS}
        extra["envi"] = {**extra["envi"], "fields": fields}
    if "alpha" in extra and extra["alpha"].ndim == len(axes.replace("C", "")):
        for axis in map(axes.replace("C", "").index, "YX"):
            centres = np.arange(round(extra["alpha"].shape[axis] * factor)) + 0.5
            extra["alpha"] = np.take(extra["alpha"], (centres / factor).astype(int), axis)
    return replace(scene, extra=extra)


def _without(scene: Scene, *keys: str) -> Scene:
    return replace(scene, extra={k: v for k, v in scene.extra.items() if k not in keys})
