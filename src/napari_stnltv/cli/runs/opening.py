"""Whose axes an image of a batch gets, where its file and the settings both name some."""

import argparse
import warnings
from contextlib import suppress

from napari_stnltv import io
from napari_stnltv.cli import files
from napari_stnltv.cli.runs.targets import Source
from napari_stnltv.notices import warn
from napari_stnltv.scene import Scene


def open_source(source: Source, args: argparse.Namespace, axes: str | None, batch: bool) -> Scene:
    """`axes` are those of the settings, which came from some other image."""
    own = _stated_axes(source, args) if batch and axes and not args.axes else None
    if own and args.guessed_axes:
        axes = None
    scene = files.open_image(source.path, args, axes, source.variable)
    if own and own != scene.axes:
        warn(f"The image states the axes {own} and not {scene.axes}. The given axes are used.")
    return scene


def _stated_axes(source: Source, args: argparse.Namespace) -> str | None:
    variable = source.variable or args.variable
    # What is wrong with the file is reported where it is opened in earnest.
    with suppress(OSError, ValueError), warnings.catch_warnings(action="ignore"):
        scene = io.read(source.path, variable=variable, shape=args.shape, lazy=True)
        return None if scene.extra.get("axes_guessed") else scene.axes
    return None
