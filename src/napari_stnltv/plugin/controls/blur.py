"""The controls that describe a blur."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from magicgui import widgets

from napari_stnltv.core.arrays import Array
from napari_stnltv.optics.kernels import gaussian_psf, uniform_psf
from napari_stnltv.optics.microscope import Optics
from napari_stnltv.pipeline.request.axes import arrange, in_order
from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.plugin.controls.form import Form, Notice, choice
from napari_stnltv.plugin.controls.microscope import MicroscopeForm
from napari_stnltv.plugin.controls.pickers import ImagePicker
from napari_stnltv.plugin.controls.voxel import VoxelForm
from napari_stnltv.plugin.controls.watching import LayerChoice
from napari_stnltv.plugin.layers.catalog import images_of, propose_axes
from napari_stnltv.plugin.layers.metadata import spatial
from napari_stnltv.plugin.layers.source import Source, take
from napari_stnltv.plugin.work import psfs
from napari_stnltv.presentation.optics import fitted_optics
from napari_stnltv.scene import Scene

_KINDS = {
    "None": "none", "From the microscope": "optics", "From beads": "beads",
    "Measured PSF": "layer", "Gaussian": "gaussian", "Uniform": "uniform",
}  # fmt: skip
_FROM_A_LAYER = ("beads", "layer")
_SIZED = ("optics", *_FROM_A_LAYER)
_OPTICS = "Optics"
_LARGEST_PSF = 1 << 24
_DECIMALS = 2


@dataclass(frozen=True, eq=False)
class _Given:
    psf: Array | Scene


class BlurForm(Form):
    """It is filled in for each image by `Choices`. Its `choice` is a PSF that came as samples."""

    choice: _Given | None = None

    def __init__(self, viewer: Any, image: ImagePicker, fits: bool = False) -> None:
        super().__init__()
        self._viewer, self._image = viewer, image
        self._measured: Callable[[], Scene] | None = None
        self.kind = self.add(
            "Blur", choice(_KINDS), "How the optics spread a point. None is for noise alone."
        )
        self.sigma = self.add(
            "Width σ",
            widgets.FloatSpinBox(value=1.0, min=0.1, max=50, step=0.1),
            "The Gaussian's standard deviation in pixels: its width at half height over 2.355.",
        )
        self.sigma_z = self.add(
            "Depth σ",
            widgets.FloatSpinBox(value=1.0, min=0, max=50, step=0.1),
            "The standard deviation along Z, in slices. 0 blurs each slice by itself.",
        )
        for box in (self.sigma, self.sigma_z):
            box.native.setDecimals(_DECIMALS)
        self.side = self.add(
            "Size", widgets.SpinBox(value=3, min=1, max=99), "The side of the square, in pixels."
        )
        self.layer = self.add(
            "From layer",
            LayerChoice(viewer, ("Image",), "Choose or open one"),
            "A field of beads, which are found and averaged; or for Measured PSF, one bead or a "
            "computed PSF. It is centred, and resampled to the image's voxels if both have a size.",
        )
        self.microscope = self.fold(_OPTICS, MicroscopeForm(fits))
        self.sampling = self.add(None, VoxelForm(image))
        self.rows[-1] = ("Voxel", self.sampling)
        self.voxel = self.sampling.field
        self.lacking = self.add(None, Notice())
        self.kind.changed.connect(self._show_rows)
        self.kind.changed.connect(self._unfold)
        self.layer.changed.connect(self._on_layer)
        for part in (self.microscope, self.voxel):
            part.changed.connect(self._say_what_lacks)
        image.changed.connect(self._show_rows)
        image.diverts = self._take_as_beads
        self._show_rows()

    def begin(self) -> None:
        self.kind.choices = list(_KINDS.items())
        if self._image.valid:
            source = self._image.source()
            stack = source.sizes.get("Z", 1) > 1
            self.microscope.fill_in(source.about.optics, source.channels, stack)
        else:
            self.microscope.fill_in(None, 1, False)
        self._show_rows()

    def typed_optics(self) -> dict[str, Any]:
        """The fields of `Optics` that the user gave, as against those of the image's file."""
        return self.microscope.typed() if self.kind.value == "optics" else {}

    def typed_voxel(self) -> dict[str, float]:
        """The steps in µm along Z, Y and X; empty if the size is the image's own."""
        return self.sampling.typed()

    @property
    def sized(self) -> bool:
        """Whether the blur is given in µm."""
        return self.kind.value in _SIZED

    def give(self, settings: Settings, origin: str = "") -> None:
        """Use a PSF that came with settings, in its own controls where it has any."""
        psf, aberration = settings.psf, self.microscope.aberration
        aberration.release()
        aberration.fit.value = settings.fit_psf
        self.kind.value = "none"
        self.kind.choices = list(_KINDS.items())
        if isinstance(psf, Optics):
            self.microscope.put(psf)
            self.offer_fit(settings)
            self.kind.value = "optics"
        elif psf is not None and not self._recognise(psf, settings.axes):
            shape = np.shape(psf.data if isinstance(psf, Scene) else psf)
            self.choice = _Given(psf)
            self.kind.set_choice(f"{origin} ({'×'.join(map(str, shape))})", "given")
            self.kind.value = "given"

    def make_room(self) -> None:
        """Fold the optics away, unless they still lack something."""
        if not self.lacking.text():
            self.microscope.folder.collapse(animate=False)

    def offer_fit(self, settings: Settings) -> None:
        """Let the user keep the aberration that a run with these settings has fitted."""
        if (fitted := fitted_optics(settings)) is not None:
            self.microscope.aberration.hold(fitted, keep=False)

    def values(self, source: Source) -> dict[str, Any]:
        """Arguments for `Settings`. A PSF that is still to be measured comes from `measurer`."""
        values: dict[str, Any] = {"psf": self._psf(source.axes)}
        if self.kind.value == "optics":
            values["fit_psf"] = self.microscope.aberration.fit.value
        if self.sized and (steps := self.typed_voxel()):
            values |= {"spacing": tuple(map(steps.get, spatial(source.axes))), "unit": "µm"}
        return values

    def measurer(self, source: Source) -> Callable[[], Scene | None]:
        """A function for the worker, which gives the PSF of the chosen layer, if there is one."""
        if self.kind.value not in _FROM_A_LAYER:
            return lambda: None
        if self._measured is None:
            picture, beads = self._picture(source), self.kind.value == "beads"
            self._measured = cache(lambda: psfs.measure(picture, beads, "Z" in source.axes))
        return self._measured

    def _psf(self, axes: str) -> Array | Optics | Scene | None:
        match self.kind.value:
            case "gaussian":
                depth = [self.sigma_z.value] if "Z" in axes and self.sigma_z.value else []
                psf = gaussian_psf([*depth, self.sigma.value, self.sigma.value])
            case "uniform":
                psf = uniform_psf(self.side.value)
            case "optics":
                if lacking := self._lacking():
                    raise ValueError(f"The blur still needs: {lacking}")
                return self.microscope.optics()
            case kind:
                return self.choice.psf if self.choice and kind == "given" else None
        letters = "ZYX"[-psf.ndim :]
        return arrange(psf, letters, "".join(letter for letter in axes if letter in letters))

    def _recognise(self, psf: Array | Scene, axes: str | None) -> bool:
        """Settings hold a Gaussian or a box as its samples, which tell its width."""
        letters = spatial(axes or "ZYX")
        if isinstance(psf, Scene) or psf.ndim not in (2, len(letters)):
            return False
        letters = letters if psf.ndim == 3 else letters.replace("Z", "")
        kernel = arrange(psf, letters, in_order(letters))

        def same(other: Array) -> bool:
            return other.shape == kernel.shape and np.allclose(
                other, kernel / kernel.sum(), 1e-6, 0
            )

        if 1 < len(kernel) <= self.side.max and same(uniform_psf(len(kernel))):
            self.side.value, self.kind.value = len(kernel), "uniform"
            return True
        widths = [round(width, _DECIMALS) for width in psfs.gaussian_widths(kernel)]
        fits = widths and self.sigma.min <= min(widths) and max(widths) <= self.sigma.max
        if fits and widths[-1] == widths[-2] and same(gaussian_psf(widths)):
            self.sigma.value, self.sigma_z.value = widths[-1], widths[0] * (kernel.ndim == 3)
            self.kind.value = "gaussian"
            return True
        return False

    def _picture(self, source: Source) -> Source:
        layer = self.layer.value
        if layer is None:
            raise ValueError("Choose the layer that holds the PSF, or another kind of blur.")
        whole = next(image for image in images_of(self._viewer) if layer in image)
        layers = whole if len(whole) == source.channels else (layer,)
        axes, guessed = propose_axes(layers)
        picture = take(layers, "ZYX" if guessed and len(axes) == 3 and not layer.rgb else axes)
        too_large = self.kind.value == "layer" and math.prod(picture.shape) > _LARGEST_PSF
        if too_large or (self.kind.value == "layer" and layer in self._image.layers):
            raise ValueError(f"{layer.name} is not a PSF. Choose one bead's layer, or From beads.")
        if picture.channels not in (1, source.channels):
            raise ValueError(
                f"{layer.name} has {picture.channels} channels, and the image {source.channels}. "
                "Give one PSF, or one for each channel."
            )
        return picture

    def _lacking(self) -> str:
        voxel = self.voxel.numbers
        unknown = voxel is None or (isinstance(voxel, tuple) and None in voxel)
        names = self.microscope.lacking() + ["Voxel"] * unknown
        return f"{', '.join(names)}.{self.microscope.hint()}" if names else ""

    def _say_what_lacks(self) -> None:
        text = ""
        if self.kind.value == "optics":
            try:
                text = (lacking := self._lacking()) and f"Still needed: {lacking}"
            except ValueError as error:
                text = str(error)
        self.lacking.setText(text)
        self.microscope.folder.rename(": ".join(filter(None, [_OPTICS, self.microscope.gist()])))
        if text:
            self._unfold()

    def _unfold(self) -> None:
        self.microscope.folder.expand(animate=False)

    def _take_as_beads(self, layer: Any) -> bool:
        """An image that is opened while a PSF is asked for is that PSF, and not the next image."""
        chosen = self.layer.value
        if self.kind.value not in _FROM_A_LAYER or not self._image.layers:
            return False
        if chosen is None:
            self.layer.refresh(layer)
            self.layer.value = layer
        return any(
            layer in image and self.layer.value in image for image in images_of(self._viewer)
        )

    def _on_layer(self) -> None:
        self._measured = None
        if self.kind.value in _FROM_A_LAYER and self.layer.value in self._image.layers:
            self._image.go_back()

    def _show_rows(self) -> None:
        kind, self._measured = self.kind.value, None
        self.show_row(self.sigma, kind == "gaussian")
        self.show_row(self.sigma_z, kind == "gaussian" and "Z" in self._image.axes.value.upper())
        self.show_row(self.side, kind == "uniform")
        self.show_row(self.layer, kind in _FROM_A_LAYER)
        self.show_row(self.microscope.folder, kind == "optics")
        self.show_row(self.sampling, kind in _SIZED)
        self._say_what_lacks()
