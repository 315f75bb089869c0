"""``stnltv compare``."""

import argparse
import math
from dataclasses import replace

from napari_stnltv import io
from napari_stnltv.cli import console, files
from napari_stnltv.evaluation.metrics import compare, coverage
from napari_stnltv.pipeline.request.axes import arrange

_WHOLE = 0.999
_FORMATS = {"SSIM": "{:.4f}", "Spectral angle": "{:.2f} deg"}


def run(args: argparse.Namespace) -> int:
    scene = files.open_image(args.reference, args)
    axes, reference = files.require_axes(scene, args.reference), files.measured(scene)
    rows: list[list[str]] = []
    for path in args.estimates:
        # The reading options describe the reference; an estimate need not even be of its format.
        other = io.read(path)
        estimate = files.measured(
            other if args.nodata is None else replace(other, nodata=args.nodata)
        )
        if other.axes is not None and sorted(other.axes) == sorted(axes):
            estimate = arrange(estimate, other.axes, axes)
        figures = compare(reference, estimate, axes)
        rows = rows or [["", *figures]]
        # Figures from fewer samples than the others' cannot be ranked with them.
        share = coverage(reference, estimate)
        label = f"{path} ({math.floor(100 * share)}% only)" if share < _WHOLE else str(path)
        rows.append([label, *(_format(name, value) for name, value in figures.items())])
    console.table(rows)
    return 0


def _format(name: str, value: float) -> str:
    return "-" if math.isnan(value) else _FORMATS.get(name, "{:.2f} dB").format(value)
