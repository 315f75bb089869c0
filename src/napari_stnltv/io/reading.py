"""Reading, for every format."""

import math
import os
import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from napari_stnltv.io.common.contract import Request
from napari_stnltv.io.common.envelope import UNPACKED
from napari_stnltv.io.common.errors import FileFormatError, FileWarning, existing, parsing
from napari_stnltv.io.common.layout import (
    arrange,
    channel_count,
    check_axes,
    checked,
    relabel,
    sizes,
    with_echo,
)
from napari_stnltv.io.common.limits import MOST_CHANNELS, MOST_PLANES, check_count
from napari_stnltv.io.common.series import ImageEntry
from napari_stnltv.io.fill_values import unify_fill
from napari_stnltv.io.packing import unpack
from napari_stnltv.io.registry import TIFF, ZARR, counts_in_a_batch, reader_for
from napari_stnltv.scene import Scene


def read(
    path: str | os.PathLike[str],
    *,
    axes: str | None = None,
    variable: str | None = None,
    shape: tuple[int, int] | None = None,
    lazy: bool = False,
) -> Scene:
    """Open an image.

    Parameters
    ----------
    path
        A file, a Zarr store, or a folder of single-plane TIFFs.
        For ENVI, either the header or the data file.
    axes
        Names the axes of the array, in place of what the file says. It does not reorder them.
    variable
        Picks one image of a file that holds several, by its number (from 0) or its name: a
        position, scene, well, tile or variable. `list_images` lists them.
    shape
        The rows and columns of the image in a bands × pixels matrix of a .mat file.
    lazy
        Return a Dask array that reads blocks on demand. PNG, JPEG and v5 .mat files are loaded
        all the same.

    Returns
    -------
    Scene
        The samples, with the values that the file's own software shows, and its metadata. `axes`
        is None if neither the file nor the caller names them.

    Raises
    ------
    FileNotFoundError
        If there is no such path.
    ValueError
        If the file is damaged or ambiguous, or needs a package that is not installed.

    Warns
    -----
    FileWarning
        For whatever had to be assumed.
    """
    path = existing(path)
    if shape is not None and (len(shape) != 2 or any(n < 1 or n != int(n) for n in shape)):
        raise ValueError(f"shape must be two positive integers, rows and columns; got {shape}.")
    request = Request(
        axes=None if axes is None else check_axes(axes),
        variable=None if variable is None else str(variable),
        shape=None if shape is None else (int(shape[0]), int(shape[1])),
        lazy=lazy,
    )
    reader = reader_for(path)
    for option in ("variable", "shape"):
        if getattr(request, option) is not None and option not in reader.options:
            raise ValueError(f"{option} does not apply to {path.name} ({reader.name}): omit it.")
    with parsing(path, reader.name):
        scene = reader.read(path, request)
    try:
        scene = checked(scene)
        if request.axes is not None:
            scene = relabel(scene, request.axes)
    except ValueError as error:
        raise FileFormatError(f"{path}: {error}") from None
    scene = unpack(scene, path)
    planes = math.prod(size for axis, size in sizes(scene).items() if axis in "TZ")
    check_count(path, planes, MOST_PLANES, "planes")
    check_count(path, channel_count(scene), MOST_CHANNELS, "channels")
    if scene.settings is None:
        scene = unify_fill(scene, path)
    # A TIFF's reader knows its set of files already, and would take long to list them again.
    files = scene.extra.get("files") or ([path] if reader is TIFF else reader.files(path))
    extra = {"source_dtype": scene.data.dtype.name, **scene.extra, "files": tuple(map(str, files))}
    return with_echo(replace(scene, extra=extra))


def several_images(path: Path) -> tuple[ImageEntry, ...]:
    """As `list_images`, but empty, and the file unread, if its format holds only one image."""
    return () if reader_for(existing(path)).images is None else list_images(path)


def input_files(path: str | os.PathLike[str]) -> tuple[Path, ...]:
    """List all that reading a path may open: headers, data files, sidecars and the rest of a set.

    A path that is no sound image, such as a settings file, stands for itself.
    """
    path = Path(path).expanduser().absolute()
    with suppress(OSError, ValueError), warnings.catch_warnings(action="ignore"):
        reader = reader_for(existing(path))
        with parsing(path, reader.name):
            return (path, *reader.files(path))
    return (path,)


def read_levels(path: str | os.PathLike[str], variable: str | None = None) -> list[Any]:
    """Open the reduced copies in a TIFF's or an OME-Zarr's pyramid, for a viewer.

    They are Dask arrays, from fine to coarse, with the axes of the scene that `read` gives. The
    full resolution is not among them.
    """
    path = existing(path)
    reader = reader_for(path)
    if reader not in (TIFF, ZARR):
        return []
    with warnings.catch_warnings(action="ignore", category=FileWarning):
        full = read(path, variable=variable, lazy=True)
        levels = [full.data]
        if UNPACKED in full.extra:  # The record is that of the full resolution.
            stored = reader.read(path, Request(variable=variable, lazy=True))
        while True:
            request = Request(variable=variable, lazy=True, level=len(levels))
            with parsing(path, reader.name):
                scene = reader.read(path, request)
            if scene.data.size >= levels[-1].size:
                return levels[1:]
            if UNPACKED in full.extra:
                scene = unpack(replace(stored, data=scene.data, axes=scene.axes), path)
            named = scene.axes and full.axes
            levels.append(arrange(scene.data, scene.axes or "", named) if named else scene.data)


def list_images(path: str | os.PathLike[str]) -> tuple[ImageEntry, ...]:
    """List the images in a file: its positions, scenes, wells, tiles, series or variables.

    Parameters
    ----------
    path
        As for `read`.

    Returns
    -------
    tuple of ImageEntry
        Each has a `name`, `axes` and a `shape`, and opens with
        ``read(path, variable=entry.variable)``. Those marked `auxiliary` accompany the data, as
        a slide's label does.
    """
    path = existing(path)
    reader = reader_for(path)
    with warnings.catch_warnings(action="ignore", category=FileWarning):
        if reader.images is None:
            scene = read(path, lazy=True)
            return (ImageEntry(None, path.stem, scene.axes, tuple(scene.data.shape)),)
        with parsing(path, reader.name):
            return tuple(reader.images(path))


def is_image(path: str | os.PathLike[str]) -> bool:
    """Tell whether a batch should take this entry of a folder.

    Parameters
    ----------
    path
        A file or folder. It is judged by its name, so a damaged image still counts. Only endings
        that other files share, such as .xml, .img and .asc, are judged by their content.

    Returns
    -------
    bool
        True for image files and .zarr folders. An ENVI pair counts once, by its header. Hidden
        files, side files and spectral libraries do not count.
    """
    path = Path(path)
    return not path.name.startswith(".") and counts_in_a_batch(path)
