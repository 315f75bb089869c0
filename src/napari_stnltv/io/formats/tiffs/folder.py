"""A folder of single-plane TIFFs as one image, arranged by the numbers in their names."""

import itertools
import re
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_stnltv.io.common import dimensions
from napari_stnltv.io.common.blocks import Box, Source, load
from napari_stnltv.io.common.contract import Reader, Request
from napari_stnltv.io.common.errors import FileFormatError, FileWarning, existing, parsing, warn
from napari_stnltv.io.common.layout import (
    assumed,
    position_by_axis,
    spacing_by_axis,
    with_position,
    with_spacing,
    without_channels,
)
from napari_stnltv.io.common.series import ImageEntry, choose
from napari_stnltv.io.formats.tiffs import reader
from napari_stnltv.scene import Scene

# What the letters before a number say of it.
_AXES = {
    "T": "t tp time frame timepoint sk",
    "Z": "z zs slice plane section",
    "C": "c ch chn chan channel w wave wavelength band b",
    "position": "s p pos position xy f field fov site scene series",
    "tile": "m tile",
    "well": "well",
    "row": "r row",
    "column": "col column",
}
_BY_WORD = {word: axis for axis, words in _AXES.items() for word in words.split()}
_UNNAMED = "?"


@dataclass(frozen=True)
class _Grid:
    """The files, in an array with an axis for each thing that varies in their names."""

    files: np.ndarray
    letters: tuple[str, ...]
    labels: tuple[list[Any], ...]

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.letters, self.files.shape, strict=True))


def is_plane_name(path: Path) -> bool:
    return path.suffix.lower() in (".tif", ".tiff") and not path.name.startswith(".")


def planes_in(folder: Path) -> list[Path]:
    """The TIFFs in a folder."""
    return sorted(filter(Path.is_file, filter(is_plane_name, folder.iterdir())))


def _refusal(folder: Path, cause: str) -> FileFormatError:
    return FileFormatError(
        f"{folder} is not one image: {cause}. Name a file in it, or restore it into a folder."
    )


def _grid(folder: Path) -> _Grid:
    files = planes_in(folder)
    tokens = [re.findall(r"\d+|[^\W\d_]+", path.stem) for path in files]
    if len({len(each) for each in tokens}) > 1:
        # A word that varies, such as DAPI and Cy5, may hold digits of its own.
        tokens = [_words_and_last_number(path.stem) for path in files]
    if len({len(each) for each in tokens}) > 1:
        raise _refusal(folder, "the names of its TIFFs follow no one pattern")
    columns = [[int(t) if t.isdecimal() else t for t in each] for each in zip(*tokens, strict=True)]
    words = {str(column[0]).lower() for column in columns}
    # Opera and Operetta name a plane as r01c02f03p04-ch1.
    by_word = _BY_WORD | ({"c": "column", "p": "Z"} if {"r", "c", "f", "p", "ch"} <= words else {})
    varying: list[tuple[str, list[Any]]] = []
    for place, column in enumerate(columns):
        if len(set(column)) == 1:
            continue
        axis = "C" if isinstance(column[0], str) else _UNNAMED
        if place and isinstance(columns[place - 1][0], str) and axis == _UNNAMED:
            axis = by_word.get(str(columns[place - 1][0]).lower(), _UNNAMED)
        if _are_rows(columns, place):
            axis = "row"
        elif place and _are_rows(columns, place - 1):
            axis = "column"
        # A name or a time stamp that only follows another number is no axis of its own.
        twins = [n for n, (_, other) in enumerate(varying) if _go_together(column, other)]
        if not twins:
            varying.append((axis, column))
        elif varying[twins[0]][0] == _UNNAMED != axis and not isinstance(column[0], str):
            varying[twins[0]] = (axis, column)
    labels = tuple(sorted(set(column), key=lambda v: (str(type(v)), v)) for _, column in varying)
    found = {tuple(column[n] for _, column in varying): path for n, path in enumerate(files)}
    if len(found) < len(files):
        raise _refusal(folder, "several of its TIFFs have the same numbers")
    for key in itertools.product(*labels):
        if key not in found:
            raise _refusal(folder, f"no TIFF has {', '.join(map(str, key))} in its name")
    grid = np.array([found[key] for key in itertools.product(*labels)], object)
    letters = [axis for axis, _ in varying]
    letters = [_UNNAMED if letters.count(axis) > 1 else axis for axis in letters]
    return _Grid(grid.reshape([len(each) for each in labels]), tuple(letters), labels)


def _are_rows(columns: list[list[Any]], place: int) -> bool:
    """Whether the names have the letters of wells here, as in A01 and B01."""
    letters = set(columns[place])
    numbered = place + 1 < len(columns) and isinstance(columns[place + 1][0], int)
    return numbered and len(letters) > 1 and letters <= set("ABCDEFGHIJKLMNOP")


def _words_and_last_number(stem: str) -> list[str]:
    words = re.split(r"[\W_]+", stem)
    known = (re.fullmatch(r"([^\W\d]+)(\d+)", word) for word in words)
    return [
        token
        for word, split in zip(words, known, strict=True)
        for token in (split.groups() if split and split[1].lower() in _BY_WORD else [word])
    ]


def _go_together(first: list[Any], second: list[Any]) -> bool:
    return len(set(zip(first, second, strict=True))) == len(set(first)) == len(set(second))


def _plane(path: Path, lazy: bool) -> Scene:
    with parsing(existing(path), "TIFF"):
        return reader.read(path, Request(lazy=lazy))


class _Planes(Source):
    def __init__(self, folder: Path, files: np.ndarray, plane: Any):
        grain = (1,) * files.ndim + tuple(plane.chunksize)
        super().__init__(folder, files.shape + plane.shape, plane.dtype, grain)
        self.files, self.whole = files, plane.npartitions == 1

    def read(self, box: Box) -> np.ndarray:
        block = np.empty([span.stop - span.start for span in box], self.dtype)
        among: Any = (*box[: self.files.ndim], ...)
        for index, path in np.ndenumerate(self.files[among]):
            part = _plane(path, not self.whole).data[box[self.files.ndim :]]
            block[index] = part if self.whole else part.compute(scheduler="sync")
        return block


def _parts(folder: Path, grid: _Grid) -> list[dimensions.Part]:
    return dimensions.parts(folder, {a: n for a, n in grid.sizes.items() if a != _UNNAMED})


def _arranged(grid: _Grid, part: dimensions.Part, first: Scene) -> tuple[np.ndarray, str]:
    """The files of one image, and its axes, of which some may be unnamed."""
    files = grid.files[(*(part.get(axis, slice(None)) for axis in grid.letters), ...)]
    return files, "".join(a for a in grid.letters if a not in part) + (first.axes or "")


def _named(letters: str) -> str | None:
    if letters.count(_UNNAMED) == 1:
        letters = letters.replace(_UNNAMED, "T" if "Z" in letters else "Z")
    return letters if _UNNAMED not in letters and len(set(letters)) == len(letters) else None


def _entries(folder: Path, grid: _Grid, first: Scene) -> list[ImageEntry]:
    entries = []
    for number, part in enumerate(_parts(folder, grid)):
        files, letters = _arranged(grid, part, first)
        labels = {axis: grid.labels[grid.letters.index(axis)][n] for axis, n in part.items()}
        name = dimensions.part_name("", labels, grid.sizes)
        entries.append(
            ImageEntry(str(number), name, _named(letters), files.shape + first.data.shape)
        )
    return entries


def _set_member(folder: Path) -> Path | None:
    """The first file, if it is part of an OME-TIFF set, whose own metadata arranges the rest."""
    first = planes_in(folder)[0]
    with parsing(existing(first), "TIFF"), warnings.catch_warnings(action="ignore"):
        assert reader.READER.images is not None
        files = {file for entry in reader.READER.images(first) for file in entry.files}
    return first if len(files) > 1 else None


def _first_plane(folder: Path) -> Scene:
    path = planes_in(folder)[0]
    first = _plane(path, lazy=True)
    if not set(first.axes or "?") <= set("CYX"):
        raise _refusal(folder, f"{path.name} holds more than one plane")
    return first


def _images(folder: Path) -> list[ImageEntry]:
    if member := _set_member(folder):
        assert reader.READER.images is not None
        return [replace(entry, files=()) for entry in reader.READER.images(member)]
    return _entries(folder, _grid(folder), _first_plane(folder))


def _read(folder: Path, request: Request) -> Scene:
    if member := _set_member(folder):
        variable = str(choose(folder, _images(folder), request.variable))
        return reader.read(member, replace(request, variable=variable))
    grid, first = _grid(folder), _first_plane(folder)
    part = _parts(folder, grid)[choose(folder, _entries(folder, grid, first), request.variable)]
    files, letters = _arranged(grid, part, first)
    with warnings.catch_warnings(action="ignore", category=FileWarning):
        planes = [_plane(path, lazy=True) for path in files.flat]
    first = planes[0]
    for path, plane in zip(files.flat, planes, strict=True):
        if (plane.data.shape, plane.data.dtype) != (first.data.shape, first.data.dtype):
            raise _refusal(
                folder, f"{path.name} differs from {files.flat[0].name} in shape or type"
            )
    axes = _named(letters)
    data = load(_Planes(folder, files, first.data), request.axes or axes, request.lazy)
    extra = {key: value for key, value in first.extra.items() if key not in ("alpha", "provenance")}
    scene = replace(first, data=data, axes=axes, position=None, settings=None, extra=extra)
    scene = with_spacing(scene, spacing_by_axis(first), first.unit)
    scene = with_position(scene, position_by_axis(first), first.unit)
    for axis, labels in zip(grid.letters, grid.labels, strict=True):
        worded = isinstance(labels[0], str)
        if axis == "C":
            scene = replace(
                without_channels(scene), channel_names=tuple(labels) if worded else None
            )
            if worded and request.axes is None:
                warn(folder, f"the words in its files' names were read as channels: {labels[:6]}.")
        elif axis in ("T", "Z", _UNNAMED) and len(set(np.diff(labels))) > 1:
            warn(folder, "the numbers of its files are not evenly spaced: are some missing?")
    if axes and _UNNAMED in letters and request.axes is None:
        warn(folder, f"its files' names do not say what they count, so they were read as {axes}.")
        return assumed(scene)
    return scene


def _files(folder: Path) -> list[Path]:
    return [folder]


READER = Reader("a folder of TIFFs", (), _read, ("variable",), _images, _files)
