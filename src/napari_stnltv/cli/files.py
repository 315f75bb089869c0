"""Opening the inputs and checking the outputs, in the same way for every command."""

import argparse
import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_stnltv import io
from napari_stnltv.core.arrays import Array, working_dtype
from napari_stnltv.core.memory import require_memory
from napari_stnltv.disk.moves import check_replaceable
from napari_stnltv.disk.names import check_name
from napari_stnltv.disk.staging import check_file
from napari_stnltv.io.fill_values import unify_fill
from napari_stnltv.io.packing import percent
from napari_stnltv.notices import warn
from napari_stnltv.scene import Scene

_UNFINISHED = ".unfinished"


def open_image(
    path: Path, args: argparse.Namespace, axes: str | None = None, variable: str | None = None
) -> Scene:
    """Read lazily, as the reading options say. The axes may still be unknown."""
    scene = io.read(
        path,
        axes=args.axes or axes,
        variable=variable or args.variable,
        shape=args.shape,
        lazy=True,
    )
    return scene if args.nodata is None else unify_fill(replace(scene, nodata=args.nodata), path)


def require_axes(scene: Scene, path: Path) -> str:
    if scene.axes is None:
        raise ValueError(
            f"{path} does not name the axes of its shape {scene.data.shape}. Give a letter of "
            "T, Z, C, Y, X for each, as in --axes YXC for a colour image or --axes ZYX for a stack."
        )
    return scene.axes


def measured(scene: Scene) -> Array:
    """The samples as floats, with NaN for nodata."""
    sample_bytes = scene.data.dtype.itemsize + working_dtype(scene.data.dtype).itemsize
    what = f"Holding an image of shape {scene.data.shape}"
    require_memory(scene.data.size * sample_bytes, what, "Use a part of the image.")
    raw = np.asarray(scene.data)
    data = raw.astype(working_dtype(raw.dtype))
    if scene.nodata is not None:
        data[raw == (raw.dtype.type(scene.nodata) if raw.dtype.kind == "f" else scene.nodata)] = (
            np.nan
        )
    return data


def stored_dtype(option: str | None, source: Scene) -> str | None:
    """The type that --dtype names; None leaves the choice to the format."""
    if option != "same":
        return option
    return "uint8" if source.data.dtype.kind == "b" else source.data.dtype.name


def named_files(args: argparse.Namespace) -> list[Path]:
    """All that is read for the arguments that name a file, such as a PSF, spectra or a reference.

    An option is spared from every output by having a path as its value, and needs nothing more.
    """
    values = (value for name, value in vars(args).items() if name != "output")
    flat = (each for value in values for each in (value if isinstance(value, list) else [value]))
    return [file for each in flat if isinstance(each, Path) for file in io.input_files(each)]


def spare(read: Iterable[Path], targets: Iterable[Path]) -> None:
    """Refuse outputs that would replace what is read, lie inside it, or change how it reads."""
    inputs = io.Inputs(read := list(read))
    neighbours = io.Neighbours(read)
    for target in targets:
        check_name(target)
        written: Iterable[Path] = [target]
        with suppress(ValueError):  # A report or a picture of a demo is a single file.
            written = [*io.replaced_files(target), unfinished_folder(target)]
        for path in written:
            if hit := inputs.replaced_by(path):
                raise ValueError(
                    f"{target} would replace the input {hit}. Choose another name or folder."
                )
            if hit := inputs.holding(path):
                raise ValueError(f"{target} is inside the input {hit}. Choose another folder.")
        for path in written:
            neighbours.check(path)


def unfinished_folder(target: Path) -> Path:
    return target.with_name(target.name + _UNFINISHED)


def is_unfinished(path: Path) -> bool:
    return path.suffix == _UNFINISHED and path.is_dir()


def check_free(target: Path, overwrite: bool) -> None:
    """Refuse, before the work, an image that could not be given this name."""
    for file in io.output_files(target):
        _check_new(file, overwrite)
    check_replaceable(io.replaced_files(target))


def check_single(target: Path, overwrite: bool) -> None:
    """The same for a page or a settings file."""
    _check_new(target, overwrite)
    check_file(target, overwrite)


def _check_new(file: Path, overwrite: bool) -> None:
    if not overwrite and os.path.lexists(file):
        raise FileExistsError(f"{file} exists. Choose another name, or add --overwrite.")


def report_clipping(target: Path, report: io.WriteReport, samples: int) -> None:
    """A batch's table shows it in the widget too, so the remedy is in words as well."""
    if report.clipped:
        whole = np.dtype(report.dtype).kind != "f"
        remedy = " To keep them, save as floating point: a TIFF with --dtype float32." * whole
        warn(
            f"{target.name}: {report.clipped:,} samples ({percent(report.clipped, samples)}) were "
            f"clipped to fit {report.dtype}.{remedy}"
        )
