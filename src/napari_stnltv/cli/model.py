"""From options and the files that they name to the settings of a restoration."""

import argparse
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_stnltv import io
from napari_stnltv.cli.metadata import OBSERVATION
from napari_stnltv.cli.provenance import digest
from napari_stnltv.core.arrays import Array, check_number
from napari_stnltv.optics.kernels import gaussian_psf, measured_psf
from napari_stnltv.pipeline.request.axes import arrange
from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.scene import Scene

_OPTIONS = (
    *("axes", "method", "strength", "spacing", "noise", "nodata", "time"),
    *("upscale", "value_range", "sum_to_one", "stripes"),
)


class Model:
    """What the options of `restore` or `unmix` ask of every image.

    Attributes
    ----------
    settings
        The part that does not depend on the image.
    request
        A digest of everything asked that bears on a result.
    """

    def __init__(self, args: argparse.Namespace) -> None:
        self._args = args
        stored = Settings() if args.settings is None else Settings.load(args.settings)
        given = {k: v for k, v in vars(args).items() if k in _OPTIONS and v is not None}
        self.settings = replace(stored, chosen=None, **given)
        self._blur = read_blur(args)
        self._spectra: Path | None = getattr(args, "spectra", None)
        if args.command == "unmix" and self._spectra is None and stored.spectra is None:
            raise ValueError("Unmixing needs spectra. Name their file with --spectra.")

        asked: list[Any] = [self.settings.to_dict(), args.dtype, args.variable, args.shape]
        if self._blur is not None:
            asked += [self._blur.axes, self._blur.data]
        if self._spectra is not None:
            check_number(args.spectra_scale, "--spectra-scale", positive=True)
            asked += [self._spectra.read_bytes(), args.spectra_variable, args.spectra_scale]
        self.request = digest(asked)

    def fit(self, scene: Scene) -> tuple[Settings, tuple[str, ...] | None]:
        """The settings for one image, and the names of the spectra if it is unmixed.

        `scene.settings` is not consulted: a result no longer has the blur and noise that it names.
        """
        settings, names = self.settings, None
        if self._blur is not None:
            settings = replace(settings, psf=fit_blur(self._blur, scene))
        if OBSERVATION in scene.extra:
            simulated = Settings.from_dict(scene.extra[OBSERVATION])
            unset = [name for name in ("psf", "noise", "time") if getattr(settings, name) is None]
            if settings.upscale == 1 and getattr(self._args, "upscale", None) is None:
                unset.append("upscale")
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


def read_blur(args: argparse.Namespace) -> Scene | None:
    """The kernel that --psf or --blur gives, with whatever is known of its axes."""
    if args.blur is not None:
        if np.size(args.blur) > 3:
            raise ValueError("--blur takes one width, or Y,X, or Z,Y,X.")
        kernel = gaussian_psf(args.blur)
        return Scene(kernel, "ZYX"[-kernel.ndim :], extra={"exact": True})
    return None if args.psf is None else io.read(args.psf)


def fit_blur(blur: Scene, image: Scene) -> Array:
    """The kernel as `restore` takes it for this image."""
    axes = image.axes or ""

    def among(letters: str) -> str:
        return "".join(letter for letter in axes if letter in letters)

    layouts = {len(layout): layout for layout in map(among, ("ZYXC", "ZYX", "YX"))}
    own = blur.axes or layouts.get(blur.data.ndim, "")
    long = "".join(letter for letter, n in zip(own, blur.data.shape, strict=False) if n > 1)
    if not own or set(long) - set(among("ZYXC")):
        raise ValueError(
            f"The PSF, {own or 'of shape'} {blur.data.shape}, has an axis that the image, {axes}, "
            "cannot be blurred along. Give a PSF with fewer axes."
        )
    _compare_spacing(blur, image)
    kernels = list(arrange(blur.data, own, "CZYX"))
    if "exact" not in blur.extra:
        kernels = [measured_psf(kernel) for kernel in kernels]
    # Centring leaves each channel's kernel with odd sides of its own.
    sides = np.max([kernel.shape for kernel in kernels], axis=0)
    padded = [np.pad(k, [(n // 2, n // 2) for n in sides - k.shape]) for k in kernels]
    kept = "ZYXC" if "C" in long else "ZYX" if "Z" in long else "YX"
    return arrange(np.stack(padded), "CZYX", among(kept))


def _compare_spacing(blur: Scene, image: Scene) -> None:
    if blur.unit is None or blur.unit != image.unit:
        return
    ours, theirs = (
        dict(zip([a for a in scene.axes or "" if a in "ZYX"], scene.spacing or (), strict=False))
        for scene in (blur, image)
    )
    if any(abs(ours[a] / theirs[a] - 1) > 0.05 for a in ours.keys() & theirs.keys()):
        warnings.warn(
            f"The PSF's spacing is {blur.spacing} {blur.unit} and the image's {image.spacing}. "
            "The PSF is used as it is, on the result's grid.",
            stacklevel=2,
        )
