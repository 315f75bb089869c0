"""The functions that work for every format."""

import math
import os
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from napari_stnltv.io.common.atomic import Inputs, check_targets, staged
from napari_stnltv.io.common.contract import Request, Writer
from napari_stnltv.io.common.encode import Encoder
from napari_stnltv.io.common.errors import FileFormatError, FileWarning, existing, parsing, warn
from napari_stnltv.io.common.layout import alpha_of, check_axes, checked, relabel, sizes, with_echo
from napari_stnltv.io.common.limits import MOST_PLANES, check_count
from napari_stnltv.io.common.plan import plan
from napari_stnltv.io.common.series import ImageEntry
from napari_stnltv.io.fill_values import unify_fill
from napari_stnltv.io.formats import envi
from napari_stnltv.io.formats.sidecars import sidecars
from napari_stnltv.io.registry import READERS, TIFF, ZARR, by_suffix, reader_for, writer_for
from napari_stnltv.scene import Scene


@dataclass(frozen=True)
class WriteReport:
    """What `write` did.

    Attributes
    ----------
    files
        The paths that were created.
    format
        The name of the format.
    dtype
        The name of the stored type.
    clipped
        The number of samples that were out of the type's range or were moved off nodata.
    """

    files: tuple[Path, ...]
    format: str
    dtype: str
    clipped: int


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
    planes = math.prod(size for axis, size in sizes(scene).items() if axis in "TZ")
    check_count(path, planes, MOST_PLANES, "planes")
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


def replaced_files(path: str | os.PathLike[str]) -> tuple[Path, ...]:
    """List what a write would create or remove: its own files, and the old ones' sidecars."""
    path = Path(path).expanduser()
    return (*output_files(path), *writer_for(path).stale(path))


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


def write(
    path: str | os.PathLike[str],
    scene: Scene,
    *,
    dtype: DTypeLike | None = None,
    overwrite: bool = False,
) -> WriteReport:
    """Save an image with its metadata and settings, whole or not at all.

    Parameters
    ----------
    path
        Its extension chooses the format. A plain .tif is GeoTIFF if the scene is georeferenced,
        and otherwise OME-TIFF.
    scene
        Dask and Zarr data is written block by block, except to PNG. NaN is stored as
        `scene.nodata` if there is one.
    dtype
        The stored type; by default the data's own. An integer type rounds and clips. PNG holds
        no floats: it takes uint16 for a scene read from a uint16 file, and otherwise uint8.
    overwrite
        Replace existing files.

    Returns
    -------
    WriteReport

    Raises
    ------
    FileExistsError, FileNotFoundError, PermissionError, ValueError
        As `check_writable` does. Also ValueError if an integer type meets NaN without nodata.
    """
    writer, files, scene, stored = _prepare(path, scene, dtype, overwrite)
    if "alpha" in scene.extra and (alpha_of(scene) is None or not writer.holds_alpha(scene)):
        warn(files[-1], f"the alpha was left out: {writer.name} cannot hold it for this image.")
        scene = replace(scene, extra={k: v for k, v in scene.extra.items() if k != "alpha"})
    encoder = Encoder(scene, stored)
    with staged(files, overwrite, writer.stale(Path(path).expanduser())) as drafts:
        writer.write(drafts, scene, encoder)
    return WriteReport(files, writer.name, stored.name, encoder.clipped)


def check_writable(
    path: str | os.PathLike[str],
    scene: Scene,
    *,
    dtype: DTypeLike | None = None,
    overwrite: bool = False,
) -> None:
    """Raise what `write` would raise for these arguments, without reading a sample.

    Parameters
    ----------
    path, scene, dtype, overwrite
        As for `write`.

    Raises
    ------
    FileExistsError
        If one of `output_files(path)` exists and `overwrite` is false.
    FileNotFoundError, PermissionError
        If the folder is missing or read-only.
    ValueError
        If the extension is unknown, a package is missing, or the format cannot hold the scene.
    """
    _prepare(path, scene, dtype, overwrite)


def _prepare(
    path: str | os.PathLike[str], scene: Scene, dtype: DTypeLike | None, overwrite: bool
) -> tuple[Writer, tuple[Path, ...], Scene, np.dtype]:
    writer = writer_for(Path(path), scene)
    files = output_files(path)
    check_targets(files, overwrite)
    _spare_the_rest(scene, files)
    return writer, files, *plan(writer, scene, dtype)


def _spare_the_rest(scene: Scene, targets: tuple[Path, ...]) -> None:
    """A scene may be saved over the image that it came from, but not over a part of it, or more."""
    sources = [file for file in map(Path, scene.extra.get("files", ())) if file.exists()]
    inputs, own = Inputs(sources), Inputs(targets)
    for target in filter(Path.exists, targets):
        hit = inputs.replaced_by(target) or inputs.holding(target)
        if hit is None:
            continue
        images = set(sources) - set(chain(*map(sidecars, sources)))
        if not all(map(own.includes, images)) or _holds_more(hit):
            raise FileExistsError(
                f"{targets[-1]} would replace {hit}, or a part of it, and with that more than "
                "this image. Choose another name."
            )


def _holds_more(path: Path) -> bool:
    with suppress(OSError, ValueError):
        return (path / "labels").is_dir() or len(several_images(path)) > 1
    return False


def output_files(path: str | os.PathLike[str]) -> tuple[Path, ...]:
    """List what a write would create.

    Parameters
    ----------
    path
        As for `write`.

    Returns
    -------
    tuple of pathlib.Path
        In the order in which they appear: once the last exists, the output is complete.
    """
    path = Path(path).expanduser()
    return writer_for(path).files(path)


def is_image(path: str | os.PathLike[str]) -> bool:
    """Tell whether a batch should take this entry of a folder.

    Parameters
    ----------
    path
        A file or folder. It is judged by its name, so a damaged image still counts.

    Returns
    -------
    bool
        True for image files and .zarr folders. An ENVI pair counts once, by its header. Hidden
        files, side files and spectral libraries do not count.
    """
    path = Path(path)
    reader = by_suffix(path, READERS)
    if reader is None or path.name.startswith("."):
        return False
    if reader is ZARR:
        return path.is_dir()
    return path.is_file() and (reader is not envi.READER or envi.is_image_header(path))
