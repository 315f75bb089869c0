"""Writing, for every format."""

import os
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from napari_stnltv.disk.staging import check_targets, staged
from napari_stnltv.io.common.contract import Writer
from napari_stnltv.io.common.encode import Encoder
from napari_stnltv.io.common.errors import warn
from napari_stnltv.io.common.inputs import Inputs
from napari_stnltv.io.common.layout import alpha_of
from napari_stnltv.io.common.plan import plan
from napari_stnltv.io.formats import envi
from napari_stnltv.io.formats.sidecars import sidecars
from napari_stnltv.io.neighbours import Neighbours
from napari_stnltv.io.reading import several_images
from napari_stnltv.io.registry import writer_for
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


def replaced_files(path: str | os.PathLike[str]) -> tuple[Path, ...]:
    """List what a write would create or remove: its own files, and the old ones' sidecars."""
    path = Path(path).expanduser()
    return (*output_files(path), *writer_for(path).stale(path))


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
    if not isinstance(scene, Scene):
        raise ValueError(
            f"Only a Scene can be saved, and this is a {type(scene).__name__}. Pass "
            "st.Scene(array, axes), which for a result is st.Scene(result.image, result.axes)."
        )
    writer = writer_for(Path(path), scene)
    files = output_files(path)
    check_targets(files, overwrite)
    _spare_the_rest(scene, files)
    return writer, files, *plan(writer, scene, dtype)


def _spare_the_rest(scene: Scene, targets: tuple[Path, ...]) -> None:
    """A scene may be saved over the image that it came from, but may harm no other."""
    sources = [file for file in map(Path, scene.extra.get("files", ())) if file.exists()]
    inputs, own = Inputs(sources), Inputs(targets)
    # A header called cube.dat.hdr takes over cube.dat, whether or not that was read.
    stems = (target.with_suffix("") for target in targets)
    beside = [*sources, *filter(envi.header_for, stems)]
    neighbours = Neighbours(file for file in beside if not own.includes(file))
    for target in targets:
        neighbours.check(target)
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
