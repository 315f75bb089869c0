"""The files of ``--dark``, ``--flat`` and ``--white``, and those that could be given."""

import argparse
import re
from collections.abc import Container
from dataclasses import replace
from pathlib import Path

from napari_stnltv.cli.provenance import samples_digest
from napari_stnltv.core.arrays import Array
from napari_stnltv.io.references import has_page_for_each_channel, read_reference, references_beside
from napari_stnltv.pipeline.request.references import REFERENCES, guess_axes, tidy_reference
from napari_stnltv.scene import Scene


def named_references(args: argparse.Namespace) -> dict[str, Path]:
    return {kind: path for kind in REFERENCES if (path := getattr(args, kind)) is not None}


class Reference:
    """A reference's file. None of the image's reading options applies to it."""

    def __init__(self, kind: str, path: Path) -> None:
        self._kind = kind
        self._tidied: dict[str | None, Array | Scene] = {}
        self._scene = scene = read_reference(path)
        self.digest = samples_digest(scene.data, kind, scene.axes, scene.nodata)

    def suited_to(self, image: Scene) -> Array | Scene:
        """As settings hold it. A stack is averaged piece by piece, and once for a whole batch."""
        axes = self._axes(image)
        if axes not in self._tidied:
            self._tidied[axes] = tidy_reference(replace(self._scene, axes=axes), self._kind)
        return self._tidied[axes]

    def _axes(self, image: Scene) -> str | None:
        own, shape = self._scene.axes, self._scene.data.shape
        sizes = {"C": 1} | dict(zip(image.axes or "", image.data.shape, strict=True))
        # Any matrix is read as YX, even a push-broom's one line of all bands.
        if own not in (None, "YX") and "axes_guessed" not in self._scene.extra:
            return own
        if has_page_for_each_channel(self._scene, sizes):
            return "CYX"
        guess = guess_axes(shape, image.axes or "", {letter: sizes[letter] for letter in "YXC"})
        if guess is None:
            return own
        # A scene has rows and columns. One line or one spectrum is passed on as a bare array.
        return guess if {"Y", "X"} <= set(guess) else None


def offer(path: Path, image: Scene, given: Container[str] = ()) -> str | None:
    """The flags that would apply the references beside an image, other than those `given`."""
    if any((image.settings or {}).get(kind) for kind in REFERENCES):
        return None
    lit = "flat" in given or "white" in given
    flags = [
        f"--{kind} {_quoted(file)}"
        for kind, file in references_beside(path).items()
        if kind not in given and (kind == "dark" or not lit)
    ]
    return " ".join(flags) or None


def _quoted(path: Path) -> str:
    """Double quotes are those that every shell understands."""
    return f'"{path}"' if re.search(r"[^\w./\\:+-]", str(path)) else str(path)
