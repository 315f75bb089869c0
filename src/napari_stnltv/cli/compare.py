"""``stnltv compare``."""

import argparse
import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_stnltv import io
from napari_stnltv.cli import console, files
from napari_stnltv.core.arrays import Array
from napari_stnltv.evaluation.metrics import compare, coverage
from napari_stnltv.evaluation.repeat import score_by_repeat
from napari_stnltv.notices import warn
from napari_stnltv.pipeline.request.axes import arrange
from napari_stnltv.pipeline.request.references import REFERENCES
from napari_stnltv.scene import Scene

_WHOLE = 0.999
_CORRECTIONS = (*REFERENCES, "channel_shifts")
_FORMATS = {"SSIM": "{:.4f}", "Spectral angle": "{:.2f} deg"}


def run(args: argparse.Namespace) -> int:
    scene = files.open_image(args.reference, args)
    axes, reference = files.require_axes(scene, args.reference), files.measured(scene)
    scene = replace(scene, data=reference, nodata=None)
    second = None if args.repeat is None else files.open_image(args.repeat, args)
    if args.next_frame and ("T" not in axes or reference.shape[axes.index("T")] < 2):
        raise ValueError(
            f"--next-frame needs two or more time points, and {args.reference} has the axes {axes} "
            f"and the shape {reference.shape}. Name its axis of time, as in --axes TYX."
        )
    rows: list[list[str]] = []
    for path in args.estimates:
        # The reading options describe the reference; an estimate need not even be of its format.
        other = io.read(path)
        estimate = files.measured(
            other if args.nodata is None else replace(other, nodata=args.nodata)
        )
        own = other.axes
        if own is not None and sorted(own) == sorted(axes):
            estimate, own = arrange(estimate, own, axes), axes
        # A result with as many axes as the reference has the same ones, whatever its file says.
        result = Scene(estimate, axes if estimate.ndim == len(axes) else own)
        first = scene
        if args.next_frame:
            first, second, result = _with_next_frames(scene, result, axes)
            if (other.settings or {}).get("time") in ("joint", "fuse"):
                warn(
                    f"{path}: Its time points were restored together, so each has used the next, "
                    "and the SNR is too high. Restore them with --time separate."
                )
        if second is not None and any((other.settings or {}).get(name) for name in _CORRECTIONS):
            warn(
                f"{path}: It was corrected by references or aligned, and the exposures were not, "
                "so the SNR is too low. Compare results that were made without those options."
            )
        if second is None:
            figures = compare(reference, estimate, axes)
        else:
            figures = {"SNR": _by_repeat(first, second, result, path)}
            estimate = arrange(result.data, result.axes or axes, axes)
        rows = rows or [["", *figures]]
        # Figures from fewer samples than the others' cannot be ranked with them.
        share = coverage(first.data, estimate)
        label = f"{path} ({math.floor(100 * share)}% only)" if share < _WHOLE else str(path)
        rows.append([label, *(_format(name, value) for name, value in figures.items())])
    console.table(rows)
    return 0


def _with_next_frames(series: Scene, result: Scene, axes: str) -> tuple[Scene, Scene, Scene]:
    """The frames that have a result and a successor, those successors, and those results."""
    time = axes.index("T")
    data: Array = result.data
    if data.ndim == len(axes) - 1:
        frame = axes.replace("T", "")
        own = result.axes if result.axes and sorted(result.axes) == sorted(frame) else frame
        data = arrange(data, own, axes)
    length = series.data.shape[time]
    if data.ndim != len(axes) or data.shape[time] not in (1, length):
        raise ValueError(
            f"The series has shape {series.data.shape} and the result {result.data.shape}. "
            "Give a result of the whole series, or of its first frame."
        )
    scored = np.arange(min(data.shape[time], length - 1))
    return (
        replace(series, data=series.data.take(scored, time)),
        replace(series, data=series.data.take(scored + 1, time)),
        Scene(data.take(scored, time), axes),
    )


def _by_repeat(first: Scene, second: Scene, result: Scene, path: Path) -> float:
    score = score_by_repeat(first, second, result)
    for message in (*score.of_pair, *(f"{path}: {each}" for each in score.of_result)):
        warn(message)
    return score.snr


def _format(name: str, value: float) -> str:
    return "-" if math.isnan(value) else _FORMATS.get(name, "{:.2f} dB").format(value)
