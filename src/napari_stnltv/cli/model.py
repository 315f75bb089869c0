"""From options and the files that they name to the settings of a restoration."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

from napari_stnltv import io
from napari_stnltv.cli.earlier import compare_grids, earlier_shifts
from napari_stnltv.cli.metadata import OBSERVATION
from napari_stnltv.cli.microscope import Microscope
from napari_stnltv.cli.provenance import digest
from napari_stnltv.cli.psf import blur_for
from napari_stnltv.cli.psf import read_blur as read_blur
from napari_stnltv.cli.references import Reference, named_references, offer
from napari_stnltv.core.arrays import Array, check_number
from napari_stnltv.optics.microscope import Optics
from napari_stnltv.pipeline.request.psf import as_array, prepare_psf
from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.presentation.stated import references_of
from napari_stnltv.scene import Scene

_OPTIONS = (
    *("axes", "method", "strength", "spacing", "noise", "nodata", "time"),
    *("upscale", "value_range", "sum_to_one", "stripes", "fit_psf"),
    *("hot_pixels", "ripple", "comb", "fill_nodata", "channel_shifts"),
)


class Model:
    """What the options of `restore` or `unmix` ask of every image.

    Attributes
    ----------
    settings
        The part that does not depend on the image, without the references that options name.
    references
        The kinds of reference in use, from options or from a settings file.
    microscope
        What gives each image its PSF.
    request
        A digest of everything asked that bears on a result.
    """

    def __init__(self, args: argparse.Namespace) -> None:
        self._args = args
        stored = Settings() if args.settings is None else Settings.load(args.settings)
        given = {k: v for k, v in vars(args).items() if k in _OPTIONS and v is not None}
        if args.optics_from is not None:
            # One PSF serves the experiment, even if the earlier fit kept the stated optics.
            stored = replace(stored, psf=None, fit_psf=False)
        self._aligned: Settings | None = None
        if isinstance(args.channel_shifts, Path):
            self._aligned = earlier_shifts(args.channel_shifts)
            given["channel_shifts"] = self._aligned.channel_shifts
        elif args.channel_shifts == "off":
            given["channel_shifts"] = None
        named = named_references(args)
        given |= dict.fromkeys(named)
        if args.flat or args.white:
            given |= {"flat": None, "white": None}
        self.settings = replace(stored, chosen=None, **given)
        self._references = {kind: Reference(kind, path) for kind, path in named.items()}
        self.references = {*named, *references_of(self.settings)}
        self._offered = False
        self._blur = read_blur(args)
        self.microscope = Microscope(args, self._blur)
        self._spectra: Path | None = getattr(args, "spectra", None)
        if args.command == "unmix" and self._spectra is None and stored.spectra is None:
            raise ValueError("Unmixing needs spectra. Name their file with --spectra.")

        asked: list[Any] = [self.settings.to_dict(), args.dtype, args.variable, args.shape]
        if isinstance(self._blur, Optics):
            asked += [self._blur.to_dict()]
        elif self._blur is not None:
            asked += [self._blur.axes, self._blur.data]
            asked += [self._blur.spacing, self._blur.unit] if self._blur.unit else []
        if self._spectra is not None:
            check_number(args.spectra_scale, "--spectra-scale", positive=True)
            asked += [self._spectra.read_bytes(), args.spectra_variable, args.spectra_scale]
        asked += [reference.digest for reference in self._references.values()]
        self.request = digest(asked)

    def offer(self, path: Path, scene: Scene) -> str | None:
        """A line on the references that lie unused beside an image, for the first that has any."""
        if self._offered or not (flags := offer(path, scene, self.references)):
            return None
        self._offered = True
        return f"References lie beside {path.name}. To apply them, add: {flags}"

    def fit(self, scene: Scene) -> tuple[Settings, tuple[str, ...] | None]:
        """The settings for one image, and the names of the spectra if it is unmixed.

        `scene.settings` is not consulted: a result no longer has the blur and noise that it names.
        """
        references: dict[str, Any] = {k: v.suited_to(scene) for k, v in self._references.items()}
        settings, names = replace(self.settings, **references), None
        if self._aligned is not None:
            compare_grids(self._aligned, replace(scene, spacing=settings.spacing or scene.spacing))
        settings = self.microscope.apply(settings, scene)
        if OBSERVATION in scene.extra:
            simulated = Settings.from_dict(scene.extra[OBSERVATION])
            unset = [name for name in ("psf", "noise", "time") if getattr(settings, name) is None]
            if settings.upscale == 1 and getattr(self._args, "upscale", None) is None:
                unset.append("upscale")
            if settings.psf is None and self._args.fit_psf is None:
                settings = replace(settings, fit_psf=settings.fit_psf and simulated.fit_psf)
            if simulated.psf is not None:
                settings = replace(settings, border=settings.border or "mirror")
            settings = replace(settings, **{name: getattr(simulated, name) for name in unset})
        if self._spectra is not None:
            spectra = self._read_spectra(self._spectra, scene)
            settings = replace(settings, spectra=spectra.values * self._args.spectra_scale)
            names = spectra.names
        return settings, names

    def _read_spectra(self, path: Path, scene: Scene) -> io.Spectra:
        axes = scene.axes or ""
        if "C" not in axes:
            raise ValueError(f"Unmixing needs channels, and the axes are {axes}. Give --axes.")
        return io.read_spectra(
            path,
            wavelengths=scene.wavelengths,
            wavelength_unit=scene.wavelength_unit,
            channels=scene.data.shape[axes.index("C")],
            variable=self._args.spectra_variable,
        )


def fit_blur(blur: Scene | Optics, image: Scene) -> Array:
    """The kernel that `restore` would use for this image, as an array."""
    axes = image.axes or ""
    sizes = dict(zip(axes, image.data.shape, strict=True))
    settings = Settings(psf=blur_for(blur, image), spacing=image.spacing, unit=image.unit)
    settings = replace(settings, psf=prepare_psf(settings, axes, sizes))
    return as_array(settings, axes, sizes.get("C", 1))
