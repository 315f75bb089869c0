"""``stnltv degrade``."""

import argparse
from dataclasses import replace

import numpy as np

from napari_stnltv import io
from napari_stnltv.cli import files
from napari_stnltv.cli.metadata import OBSERVATION, regrid, without_history
from napari_stnltv.cli.model import fit_blur, read_blur
from napari_stnltv.cli.psf import blur_for
from napari_stnltv.core.fill import fill_missing
from napari_stnltv.evaluation.degrade import degrade
from napari_stnltv.optics.microscope import Optics
from napari_stnltv.pipeline.request.axes import arrange, in_order


def run(args: argparse.Namespace) -> int:
    scene = files.open_image(args.input, args)
    axes = files.require_axes(scene, args.input)
    files.check_free(args.output, args.overwrite)
    dtype = files.stored_dtype(args.dtype, scene)
    io.check_writable(args.output, scene, dtype=dtype, overwrite=args.overwrite)
    blur, clean = read_blur(args), files.measured(scene)
    # The model needs a value everywhere; what had none is taken out again afterwards.
    absent, order = np.isnan(clean), in_order(axes + "C")
    seen = degrade(
        arrange(fill_missing(arrange(clean, axes, order)), order, axes),
        axes,
        psf=None if blur is None else fit_blur(blur, scene),
        missing=args.missing,
        sigma=args.sigma,
        seed=args.seed,
        photons=args.photons,
        impulses=args.impulses,
        downsample=args.downsample,
        correlation=args.correlation,
        channel_correlation=args.channel_correlation,
        row_offsets=args.row_offsets,
        column_offsets=args.column_offsets,
        dead_lines=args.dead_lines,
    )
    coarse = tuple(slice(None, None, args.downsample if a in "YX" else 1) for a in axes)
    seen.data[absent[coarse]] = np.nan

    model = seen.settings
    if isinstance(blur, Optics) and "Z" in axes:
        # The PSF of a stack can have millions of samples, too many for a file's record.
        model = replace(model, psf=blur_for(blur, scene), fit_psf=False)
    scene = regrid(without_history(scene), 1 / args.downsample)
    extra = {**scene.extra, OBSERVATION: model.to_dict()}
    # Dropped samples join up. Stored as nodata, they would pass for a border and never be filled.
    nodata = None if args.missing and args.nodata is None else scene.nodata
    scene = replace(scene, data=seen.data, nodata=nodata, extra=extra)
    report = io.write(args.output, scene, dtype=dtype, overwrite=args.overwrite)
    files.report_clipping(args.output, report, scene.data.size)
    print(f"{args.output}: {report.format}, {report.dtype}")
    return 0
