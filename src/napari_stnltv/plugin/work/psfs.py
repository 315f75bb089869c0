"""PSFs from layers, and pictures of the one in use."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.optics.microscope import Optics
from napari_stnltv.pipeline.request.axes import arrange
from napari_stnltv.pipeline.request.settings import Settings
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


def pictures(run: Run, earlier: Settings) -> "Row":
    """The PSF as the run would use it. One with an aberration stands beside the one without.

    That may be kept in the settings, learned for a preview, or fitted by an `earlier` run.
    """
    from napari_stnltv.pipeline.request.psf import kernel_of
    from napari_stnltv.presentation.report.psf import fitted_rows, psf_row

    job = run.prepare()
    spatial, stated = job.spatial.replace("T", ""), job.settings.psf

    def kernel(psf: Any) -> Array:
        found = kernel_of(replace(job.settings, psf=psf), job.axes, spatial, job.data_shape[-1])
        return arrange(found, (spatial + "C")[: found.ndim], "ZYXC")

    same = isinstance(stated, Optics) and job.settings.fit_psf and stated == earlier.psf
    fitted = fitted_optics(earlier) if same else None
    if isinstance(stated, Optics) and stated.aberration:
        stated, fitted = replace(stated, aberration=None), stated
    elif job.optics and (plan := run.lessons.learned(job)) is not None:
        fitted = fitted_optics(plan.settings)
    steps = dict(zip(job.spatial, job.spacing, strict=True)) if job.settings.spacing else {}
    unit = job.settings.unit or run.source.about.unit
    if fitted is not None:
        rows = fitted_rows(kernel(stated), kernel(fitted), steps, unit)
        shown = [picture for row in rows for picture in row.pictures]
        return replace(rows[0], caption=" ".join(row.caption for row in rows), pictures=shown)
    row = psf_row(kernel(stated), steps, unit)
    if counts := getattr(run.psf(), "extra", {}).get("beads"):
        row = replace(row, caption=f"{row.caption} Beads averaged: {', '.join(map(str, counts))}.")
    return row
