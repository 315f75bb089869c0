"""What a format must provide in order to be listed in the registry."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from napari_stnltv.io.common.encode import Encoder
from napari_stnltv.io.common.series import ImageEntry
from napari_stnltv.scene import Scene

COMMON_DTYPES = ("uint8", "int8", "uint16", "int16", "uint32", "int32", "float32", "float64")


@dataclass(frozen=True)
class Request:
    """The options of `read`. Above 0, `level` asks for that reduced copy, if there is one."""

    axes: str | None = None
    variable: str | None = None
    shape: tuple[int, int] | None = None
    lazy: bool = False
    level: int = 0


@dataclass(frozen=True)
class Reader:
    """How to open one family of files.

    `options` names those of "variable" and "shape" that `read` heeds. `images` lists what a file
    holds, if that may be more than one image. `files` lists all that is read along with a path.
    """

    name: str
    suffixes: tuple[str, ...]
    read: Callable[[Path, Request], Scene]
    options: tuple[str, ...] = ()
    images: Callable[[Path], Sequence[ImageEntry]] | None = None
    files: Callable[[Path], Sequence[Path]] = lambda path: (path,)


@dataclass(frozen=True)
class Writer:
    """How to save in one format.

    Attributes
    ----------
    write
        Fills one temporary path for each of `files`, passing every block through the encoder.
    dtypes
        The types that the format holds, narrowest first.
    axes
        The axes that may be longer than 1; None if the format holds any array, named or not.
    files
        The paths made for a given name. The last is the one that makes the set an image.
    check
        Raises whatever else would stop `write`, without touching the samples.
    default_dtype
        Chooses the type when none of `dtypes` holds the data as it is.
    holds_alpha
        Whether `write` keeps the alpha of a given scene.
    stale
        The files beside a path that describe what is there now, and must go when it is replaced.
    """

    name: str
    suffixes: tuple[str, ...]
    write: Callable[[tuple[Path, ...], Scene, Encoder], None]
    dtypes: tuple[str, ...] = (*COMMON_DTYPES, "uint64", "int64")
    axes: str | None = "TZCYX"
    files: Callable[[Path], tuple[Path, ...]] = lambda path: (path,)
    check: Callable[[Scene, np.dtype], None] = lambda scene, dtype: None
    default_dtype: Callable[[Scene], str] = lambda scene: "float64"
    holds_alpha: Callable[[Scene], bool] = lambda scene: False
    stale: Callable[[Path], Sequence[Path]] = lambda path: ()
