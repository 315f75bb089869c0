"""The metadata of a result."""

from dataclasses import replace

import numpy as np

from napari_stnltv import units
from napari_stnltv.io.derived import OBSERVATION as OBSERVATION
from napari_stnltv.io.derived import as_reflectance, with_materials, without
from napari_stnltv.io.derived import regrid as regrid
from napari_stnltv.io.derived import without_history as without_history
from napari_stnltv.optics.microscope import Optics
from napari_stnltv.pipeline.request.job import Job
from napari_stnltv.pipeline.tiles.tiling import result_shape
from napari_stnltv.presentation.contradictions import other_optics
from napari_stnltv.scene import Scene


def describe_result(scene: Scene, job: Job, materials: tuple[str, ...] | None) -> Scene:
    """The metadata of a job's result, around a stand-in for its samples."""
    settings = job.settings
    scene = replace(without_history(scene), spacing=settings.spacing)
    if settings.spacing is not None and (settings.unit or isinstance(settings.psf, Optics | Scene)):
        # The PSF was fitted to the spacing in this unit.
        unit = settings.unit or scene.unit or "µm"
        places = scene.position and tuple(
            units.convert(p, scene.unit, unit) for p in scene.position
        )
        scene = replace(scene, unit=unit, position=places)
    # A file knows best what made it. Optics that contradict it stay in the stored settings alone.
    if isinstance(settings.psf, Optics) and not other_optics(scene.optics, settings.psf):
        scene = replace(scene, optics=settings.psf)
    if settings.nodata is not None:
        scene = replace(scene, nodata=settings.nodata)
    if job.time == "fuse":
        scene = replace(without(scene, "time_interval", "alpha"), time_step=None)
    if settings.dark is not None:
        # A band's offset is in the dark as well, and leaves with it.
        scene = without(scene, "offsets")
    if settings.white is not None:
        scene = as_reflectance(scene)
    if settings.spectra is not None:
        scene = with_materials(scene, materials)
    stand_in = np.broadcast_to(job.dtype.type(0), result_shape(job))
    return replace(regrid(scene, settings.upscale), data=stand_in, axes=job.result_axes)
