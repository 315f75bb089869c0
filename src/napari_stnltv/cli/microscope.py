"""Whose optics an image gets: its own, unless others were given, and then it is named."""

import argparse
import warnings
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from napari_stnltv import io
from napari_stnltv.cli.psf import blur_for, complete
from napari_stnltv.notices import warn
from napari_stnltv.optics.microscope import Optics
from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.presentation.contradictions import (
    given_optics_differ,
    other_optics,
    other_voxels,
)
from napari_stnltv.scene import Scene

# Where these differ it is another microscope, and not just another dye or specimen.
_INSTRUMENT = {"modality", "na", "immersion"}


class Microscope:
    """What the options and a settings file say of the blur and the voxel size."""

    def __init__(self, args: argparse.Namespace, blur: Scene | Optics | None) -> None:
        self._args, self._blur = args, blur
        picture: Path | None = args.beads or args.psf
        self._measured_with = _stated(picture) if picture else None
        self._mixed: str | None = None

    def survey(self, images: Iterable[tuple[Path, str | None]], settings: Settings) -> None:
        """A kernel of unknown optics can still be seen not to suit all the images of a batch."""
        psf = settings.psf if self._blur is None else self._blur
        if psf is None or isinstance(psf, Optics) or self._measured_with is not None:
            return
        first: tuple[Path, Optics] | None = None
        for path, variable in images:
            if (own := _stated(path, variable)) is None or own.na is None:
                continue
            first = first or (path, own)
            if lens := other_optics(Optics(na=own.na), first[1]):
                self._mixed = (
                    f"One PSF is used for several objectives: {path.name} states {lens['na']}, "
                    f"as {first[0].name} does. Check that it suits this image."
                )
                return

    def apply(self, settings: Settings, image: Scene) -> Settings:
        """The settings with this image's PSF. It warns of all that the image states otherwise."""
        if settings.spacing is None and settings.unit and image.spacing and image.unit:
            settings = replace(settings, unit=image.unit)
        if voxels := other_voxels(image, settings.spacing, settings.unit):
            whose = "The settings'" if self._args.spacing is None else "The given"
            warn(f"The image states {voxels}. {whose} voxel size is used, in the result too.")
        if self._mixed:
            warn(self._mixed)
        if isinstance(self._blur, Scene):
            if other := other_optics(image.optics, self._measured_with):
                warn(
                    f"The image states {', '.join(other.values())}, which the PSF's file states. "
                    "That PSF is used: check that it suits the image."
                )
            return replace(settings, psf=blur_for(self._blur, image))
        stored = settings.psf if isinstance(settings.psf, Optics) else None
        if self._blur is None and stored is None:
            return settings
        return replace(settings, psf=self._optics(self._blur or Optics(), stored, image.optics))

    def _optics(self, given: Optics, stored: Optics | None, own: Optics | None) -> Optics:
        order = stored, own
        # Settings that describe a whole microscope leave --optics nothing to do but to overrule.
        if self._args.optics and stored and not stored.missing:
            other = other_optics(own, stored)
            order = own, None if _INSTRUMENT & other.keys() else stored
            if own is None:
                warn("The image states no optics. Those of the settings are used: check them.")
        if own is None and stored in (None, Optics()) and given == Optics():
            raise ValueError(
                "The file states no optics, so its blur cannot be computed. Restore it by itself, "
                "and give --modality, --na, --immersion and --emission."
            )
        optics = complete(given.to_dict(), *order)
        if other := other_optics(own, optics):
            warn(given_optics_differ(other))
        return optics


def _stated(path: Path, variable: str | None = None) -> Optics | None:
    # What is wrong with the file is reported where its samples are read.
    with suppress(OSError, ValueError), warnings.catch_warnings(action="ignore"):
        return io.read(path, variable=variable, lazy=True).optics
    return None
