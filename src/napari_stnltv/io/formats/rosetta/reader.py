"""The signals in an instrument's file, as scenes."""

import glob
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from napari_stnltv.io.common.blocks import Box, Source, load
from napari_stnltv.io.common.contract import Reader, Request
from napari_stnltv.io.common.errors import FileFormatError, MissingExtraError, parsing, warn
from napari_stnltv.io.common.layout import arrange, assumed, axis_letter
from napari_stnltv.io.common.series import ImageEntry, choose
from napari_stnltv.io.formats import hdf5
from napari_stnltv.io.formats.rosetta.axes import calibrated, letters_of
from napari_stnltv.io.formats.rosetta.signals import Signal, plugin_for, signals_in
from napari_stnltv.scene import Scene

SUFFIXES = (
    *(".wdf", ".dm3", ".dm4", ".emd", ".bcf", ".ser", ".emi", ".rpl", ".spd", ".pts", ".sur"),
    *(".tvf", ".elid", ".prz", ".unf", ".blo", ".mib", ".tvips"),
)
# What follows a file's stem in the names of those that are read with it.
_COMPANIONS = {
    ".emi": ("_[0-9].ser",),
    ".rpl": (".raw", ".RAW"),
    ".spd": (".spc", "_Img.ipr"),
    ".mib": (".hdr",),
}
# What a file was recorded for comes first.
_MAP, _NO_IMAGE, _IMAGE, _SPECTRUM, _PHOTOGRAPH = range(5)


class _Samples(Source):
    def __init__(self, path: Path, array: Any):
        super().__init__(path, array.shape, array.dtype)
        self.array = array

    def read(self, box: Box) -> np.ndarray:
        if isinstance(self.array, np.ndarray):
            return self.array[box]
        with parsing(self.path, READER.name):
            # A copy, because a view of a memory map would keep the file open.
            return np.array(self.array[box].compute(scheduler="synchronous"))


def is_listed(path: Path) -> bool:
    """Tell whether RosettaSciIO is installed, and lists a file's ending."""
    with suppress(MissingExtraError):
        return plugin_for(path) is not None
    return False


def is_part_of_another(path: Path) -> bool:
    """Tell whether this is a .ser file that is read with its .emi."""
    stem, _, number = path.stem.rpartition("_")
    numbered = path.suffix == ".ser" and len(number) == 1 and number.isdecimal()
    return numbered and path.with_name(f"{stem}.emi").is_file()


def knows_more_of(path: Path) -> bool:
    """Tell whether this is EMD, or HyperSpy's with axes that their names alone do not explain.

    Both are HDF5 within.
    """
    if path.suffix.lower() != ".hspy":
        return path.suffix.lower() == ".emd"
    with suppress(ValueError), parsing(path, READER.name), warnings.catch_warnings(action="ignore"):
        entries = hdf5.READER.images(path) if hdf5.READER.images else ()
        if not any(len(entry.axes or "") > 2 for entry in entries):
            named = [{axis_letter(a.name) for a in each.axes} for each in signals_in(path, False)]
            return any(letters != {"Y", "X"} for letters in named)
    return False


def _is_plain_hdf5(path: Path, variable: str | None) -> bool:
    """Whether to read the arrays as they are stored: by their paths, or for want of the library."""
    if path.suffix.lower() not in (".emd", ".hspy"):
        return False
    with path.open("rb") as file:
        if file.read(4) != b"\x89HDF":
            return False
    try:
        plugin_for(path)
    except MissingExtraError as error:
        warn(path, f"it was read as plain HDF5, without its axes and calibration. {error}")
        return True
    return variable is not None and variable.count("/") > 1


def _rank(signal: Signal) -> int:
    if signal.photograph or len(signal.axes) < 2:
        return _PHOTOGRAPH if signal.photograph else _SPECTRUM
    letters = letters_of(signal.axes)[0]
    return _NO_IMAGE if letters is None else _MAP if "C" in letters else _IMAGE


def _in_order(letters: str) -> str:
    """A line scan is an image of one row."""
    return "".join(letter for letter in "TZYXC" if letter in letters + "YX")


def _listed(signals: list[Signal]) -> tuple[list[Signal], list[ImageEntry]]:
    best = min(map(_rank, signals), default=_MAP)
    signals = sorted((s for s in signals if _rank(s) != _SPECTRUM or best == _SPECTRUM), key=_rank)
    entries = []
    for number, signal in enumerate(signals):
        axes, shape = letters_of(signal.axes)[0], tuple(map(int, signal.data.shape))
        if axes is not None:
            sizes, axes = dict(zip(axes, shape, strict=True)), _in_order(axes)
            shape = tuple(sizes.get(letter, 1) for letter in axes)
        entries.append(ImageEntry(str(number), signal.title, axes, shape, _rank(signal) > best))
    return signals, entries


def _images(path: Path) -> list[ImageEntry]:
    if _is_plain_hdf5(path, None) and hdf5.READER.images:
        return list(hdf5.READER.images(path))
    return _listed(signals_in(path, samples=False))[1]


def _read(path: Path, request: Request) -> Scene:
    if _is_plain_hdf5(path, request.variable):
        return hdf5.READER.read(path, request)
    if path.suffix.lower() in (".emi", ".rpl") and len(_files(path)) == 1:
        missing = path.stem + _COMPANIONS[path.suffix.lower()][0].replace("[0-9]", "1")
        raise FileFormatError(f"The samples of {path} are in {missing}: put that beside it.")
    found = signals_in(path, samples=True)
    signals, entries = _listed(found)
    signal = signals[choose(path, entries, request.variable)]
    letters, notes = letters_of(signal.axes)
    if letters is None:
        if len(request.axes or "") != len(signal.axes) or request.axes is None:
            raise _refusal(path, signal, entries)
        letters, notes = request.axes, []
    order = request.axes if entries[signals.index(signal)].axes is None else _in_order(letters)
    source = _Samples(path, signal.data)
    source[(-1,) * source.ndim]  # A truncated file fails here, and not in the middle of a run.
    data = arrange(load(source, letters, request.lazy), letters, order or letters)
    scene = Scene(data, order, extra={"rgb": True} if signal.photograph else {})
    along = dict(zip(letters, signal.axes, strict=True))
    # The step of a spectrum or of time is no size of a pixel.
    along = {a: axis for a, axis in along.items() if a in "CT" or axis.letter not in ("C", "T")}
    scene = calibrated(scene, along, path)
    if request.variable is None and len(found) > len(signals) and _rank(signal) == _IMAGE:
        warn(path, "it holds single spectra and no map of them, so its image was read.")
    if path.suffix.lower() == ".ser" and "C" not in letters:
        warn(path, "its steps were taken for lengths. For diffraction, read its .emi file.")
    if notes and request.axes is None:
        warn(path, f"{'; '.join(notes)}. Give axes in place of {order} if that is wrong.")
        return assumed(scene)
    return scene


def _refusal(path: Path, signal: Signal, entries: list[ImageEntry]) -> FileFormatError:
    if len(signal.axes) < 2:
        message = f"{path} holds a single spectrum, not an image: name a file with a map."
    else:
        message = (
            f"{path} has the axes {', '.join(map(str, signal.axes))}, as a 4D-STEM set has, and "
            "not one image plane. Export a map from it, or give axes to name them yourself."
        )
    others = "; ".join(f"{each.variable}: {each.name}" for each in entries if each.axes)
    return FileFormatError(message + (f" variable picks an image ({others})." if others else ""))


def _files(path: Path) -> list[Path]:
    patterns = (glob.escape(path.stem) + end for end in _COMPANIONS.get(path.suffix.lower(), ()))
    return [path, *sorted({file for each in patterns for file in path.parent.glob(each)})]


READER: Reader = Reader("a file of RosettaSciIO's", SUFFIXES, _read, ("variable",), _images, _files)
