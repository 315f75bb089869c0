"""Call RosettaSciIO, and finish what it leaves to HyperSpy."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_stnltv.io.common.errors import MissingExtraError, require, warn
from napari_stnltv.io.common.logs import logged
from napari_stnltv.io.formats.rosetta.axes import Axis

# These endings are shared by several formats.
_MARKS = {
    (".xml", b"<LSX_Data"): "jobinyvon",
    (".img", b"IM"): "hamamatsu",
    (".img", b"4\0\0\0"): "jeol",
    (".map", b"4\0\0\0"): "jeol",
}
# A declaration and a comment may come before the first element of XML.
_START_BYTES = 1024
# Its lazy arrays of these formats can be read in parts, and keep no file open.
_MAPPED = ("digitalmicrograph", "ripple", "edax", "blockfile", "quantumdetector")
# Pictures, and logs of a holder's temperature, which are no signals of an instrument.
_UNUSED = ("image", "impulse", "protochips")


@dataclass(frozen=True)
class Signal:
    """An array without its axes of length 1. A photograph has its colours last."""

    title: str
    data: Any
    axes: tuple[Axis, ...]
    photograph: bool


def marked(path: Path) -> str | None:
    """The plugin for a file whose ending does not tell, judged by its first bytes."""
    for (suffix, mark), plugin in _MARKS.items():
        if path.suffix.lower() == suffix:
            with path.open("rb") as file:
                start = file.read(_START_BYTES)
            if mark in start if suffix == ".xml" else start.startswith(mark):
                return plugin
    return None


def plugin_for(path: Path) -> str | None:
    """The name of RosettaSciIO's module for a file, if it has one."""
    library = require("rsciio", f"Reading {path.name} with RosettaSciIO", "rosetta")
    suffix = path.suffix.lower()
    if any(suffix == shared for shared, _ in _MARKS):
        return marked(path)
    listed = (each for each in library.IO_PLUGINS if suffix[1:] in each["file_extensions"])
    names = (each["api"].rpartition(".")[2] for each in listed)
    return next((name for name in names if name not in _UNUSED), None)


def signals_in(path: Path, samples: bool) -> list[Signal]:
    """All that a file holds. Without `samples`, the arrays need only have their shapes."""
    plugin = plugin_for(path)
    try:
        with _log_as_warnings(path):
            read = importlib.import_module(f"rsciio.{plugin}").file_reader
            found = None
            if plugin in _MAPPED or (not samples and plugin in ("bruker", "emd")):
                # Not every kind of array can be read lazily.
                with suppress(NotImplementedError, ValueError):
                    found = read(str(path), lazy=True)
            found = found or read(str(path), lazy=False)
            if plugin == "renishaw":
                found[0] = _by_stage(found[0], path)
    except ModuleNotFoundError as error:
        raise MissingExtraError(
            f"Reading {path.name} needs {error.name}. Install it with: pip install {error.name}"
        ) from error
    return [_signal(each, plugin) for each in found if hasattr(each.get("data"), "dtype")]


@contextmanager
def _log_as_warnings(path: Path) -> Iterator[None]:
    """The library prints what it has to assume, such as that a measurement is unfinished."""
    with logged("rsciio") as messages:
        yield
    for message in messages:
        if "lumispy" not in message.lower():
            warn(path, f"RosettaSciIO says: {message}")


def _signal(found: dict[str, Any], plugin: str | None) -> Signal:
    data = found["data"]
    stated = list(found.get("axes") or [{}] * data.ndim)
    if len(stated) != data.ndim:
        stated = [each for each in stated if each.get("size") != 1]
        data = data.squeeze()
    sizes = [int(each.get("size") or size) for each, size in zip(stated, data.shape, strict=True)]
    if tuple(sizes) != data.shape:
        stated.sort(key=lambda each: each.get("index_in_array", 0))
    if plugin == "tia":
        # It converts the steps of an axis from metres, but not its origin.
        stated = [e if e.get("units") == "eV" else {**e, "offset": 0} for e in stated]
    if plugin == "semper":
        # It calls the axes x, y and z in the array's order, which would mirror the image.
        stated = [{**each, "name": ""} for each in stated]
    axes = [Axis.of(each, size) for each, size in zip(stated, data.shape, strict=True)]
    if plugin == "digitalmicrograph" and len(axes) > 2 and axes[0].name == "z":
        # It calls any third axis z, and adds a step for HyperSpy if that axis is a spectrum.
        spectrum = len(found.get("post_process", ())) > 1
        axes[0] = replace(axes[0], name="spectrum" if spectrum else "")
    data, axes = data.squeeze(), [axis for axis in axes if axis.size != 1]
    photograph = {"R", "G", "B"} <= set(data.dtype.names or ())
    if photograph:
        data = np.stack([np.asarray(data)[colour] for colour in "RGB"], axis=-1)
        axes.append(Axis("channel", 3))
    title = found.get("metadata", {}).get("General", {}).get("title")
    return Signal(str(title or ("photograph" if photograph else "")), data, tuple(axes), photograph)


def _by_stage(found: dict[str, Any], path: Path) -> dict[str, Any]:
    """Put each spectrum of a Renishaw map where the stage was.

    The library lays them out row by row, but a StreamLine map is taken column by column.
    """
    grid, data = found["original_metadata"].get("WMAP_0"), found["data"]
    if grid is None or data.ndim != 3:
        return found
    with path.open("rb") as file:
        reader = importlib.import_module("rsciio.renishaw._api").WDFReader(
            file, path.name, use_uniform_signal_axis=False, load_unmatched_metadata=False
        )
        reader._block_info = reader.locate_all_blocks(path.stat().st_size)
        header = reader._parse_WDF1()
        # The lists of positions have their full length even if the map was not finished.
        reader._num_spectra = capacity = found["original_metadata"]["WDF1_1"]["capacity"]
        stage = reader._parse_ORGN(header["num_ORGN"])
    spectra = data.reshape(-1, data.shape[-1])
    if len(spectra) < capacity:
        warn(path, f"its map is unfinished: {len(spectra):,} of {capacity:,} spectra were read.")
    if not {"X", "Y"} <= set(stage):
        return found
    columns, rows = (
        np.rint((stage[name]["data"][: len(spectra)] - offset) / (step or 1)).astype(int)
        for name, offset, step in zip("XY", grid["offset_xyz"], grid["scale_xyz"], strict=False)
    )
    width, height = map(int, grid["size_xyz"][:2])
    places = rows * width + columns
    if np.array_equal(places, np.arange(len(spectra))):
        return found
    inside = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
    if not inside.all() or len(np.unique(places)) < len(spectra):
        warn(path, "its spectra do not lie on its grid, so they are in the order of recording.")
        return found
    placed = np.full((rows.max() + 1, columns.max() + 1, data.shape[-1]), np.nan, data.dtype)
    placed[rows, columns] = spectra
    axes = [{**axis, "size": size} for axis, size in zip(found["axes"], placed.shape, strict=True)]
    return {**found, "data": placed, "axes": axes}
