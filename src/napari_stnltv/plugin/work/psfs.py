"""PSFs from layers, and pictures of the one in use."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.pipeline.request.axes import arrange
from napari_stnltv.plugin.layers.metadata import laid_out
from napari_stnltv.plugin.layers.source import Source
from napari_stnltv.plugin.work.runs import Run
from napari_stnltv.presentation.optics import fitted_optics
from napari_stnltv.scene import Scene

if TYPE_CHECKING:
    from napari_stnltv.presentation.report.pictures import Row


def measure(picture: Source, beads: bool, volume: bool) -> Scene:
    """The PSF in an image of beads or of one. An image without Z takes the plane in focus."""
    from napari_stnltv.pipeline.request.beads import psf_from_beads

    psf = replace(picture.scene(), data=np.asarray(picture.scene().data))
    psf = psf_from_beads(psf) if beads else psf
    axes = psf.axes or ""
    if volume or "Z" not in axes:
        return psf
    planes = np.moveaxis(psf.data, axes.index("Z"), 0)
    in_focus = planes[planes.reshape(len(planes), -1).max(axis=1).argmax()]
    return replace(laid_out(psf, axes.replace("Z", "")), data=in_focus)


def gaussian_widths(kernel: Array) -> list[float]:
    """Along each axis, from the fall between the centre and the next sample; empty if none."""
    if min(kernel.shape) < 3:
        return []
    centre = np.array(kernel.shape) // 2
    beside = np.array([kernel[tuple(centre + step)] for step in np.eye(kernel.ndim, dtype=int)])
    if not ((beside > 0) & (beside < kernel[tuple(centre)])).all():
        return []
    return np.sqrt(0.5 / np.log(kernel[tuple(centre)] / beside)).tolist()


def pictures(run: Run) -> "Row":
    """The PSF as the run would use it: as fitted, once a run or a preview has done that."""
    from napari_stnltv.pipeline.request.psf import kernel_of
    from napari_stnltv.presentation.report.psf import psf_row

    job = run.prepare()
    spatial = job.spatial.replace("T", "")
    plan = run.lessons.learned(job) if job.optics else None
    fitted = None if plan is None else fitted_optics(plan.settings)
    used = job.settings if fitted is None else replace(job.settings, psf=fitted)
    kernel = kernel_of(used, job.axes, spatial, job.data_shape[-1])
    steps = dict(zip(job.spatial, job.spacing, strict=True)) if job.settings.spacing else {}
    unit = job.settings.unit or run.source.about.unit
    row = psf_row(arrange(kernel, (spatial + "C")[: kernel.ndim], "ZYXC"), steps, unit)
    if fitted is not None:
        row = replace(row, caption=f"{row.caption} It was fitted to the stack.")
    if counts := getattr(run.psf(), "extra", {}).get("beads"):
        row = replace(row, caption=f"{row.caption} Beads averaged: {', '.join(map(str, counts))}.")
    return row
