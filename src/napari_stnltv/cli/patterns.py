"""Patterns such as ``*.tif``, which the shells of Windows leave to the program."""

import argparse
import glob
import os
from pathlib import Path


def is_pattern(path: Path) -> bool:
    """A file whose name merely looks like a pattern is none."""
    return any(sign in str(path).removeprefix("\\\\?\\") for sign in "*?[") and not (
        os.path.lexists(path)
    )


def matches(pattern: Path) -> list[Path]:
    # The folders that exist are meant as they are spelled, brackets and all.
    root = next((folder for folder in pattern.parents if os.path.isdir(folder)), None)  # noqa: PTH112
    if root is None:
        return []
    return sorted(root / name for name in glob.glob(str(pattern.relative_to(root)), root_dir=root))  # noqa: PTH207


def expand(args: argparse.Namespace) -> None:
    """Replace each pattern among the paths that are read by the files that it matches."""
    for name, value in vars(args).items():
        if isinstance(value, Path) and name != "output":
            setattr(args, name, _only(value))
        elif isinstance(value, list) and all(isinstance(each, Path) for each in value):
            setattr(args, name, [file for each in value for file in expanded(each)])


def expanded(path: Path) -> list[Path]:
    """As in other shells, a pattern without a match stays, to be reported as a missing file."""
    return (is_pattern(path) and matches(path)) or [path]


def _only(path: Path) -> Path:
    found = expanded(path)
    if len(found) == 1:
        return found[0]
    from napari_stnltv.io import is_image

    images = [*filter(is_image, found)]
    if len(images) != 1:
        raise ValueError(
            f"{path} matches {len(found)} files, among them {found[0].name} and {found[1].name}, "
            "where one is needed. Name it."
        )
    return images[0]
