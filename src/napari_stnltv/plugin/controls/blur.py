"""The controls that describe a blur."""

import math
from typing import Any

import numpy as np
from magicgui import widgets

from napari_stnltv.core.arrays import Array
from napari_stnltv.optics.kernels import gaussian_psf, measured_psf, uniform_psf
from napari_stnltv.pipeline.request.axes import arrange
from napari_stnltv.plugin.controls.form import Form, choice
from napari_stnltv.plugin.controls.pickers import ImagePicker, LayerChoice
from napari_stnltv.plugin.layers.catalog import samples_of

_KINDS = {"None": "none", "Gaussian": "gaussian", "Uniform": "uniform", "Measured PSF": "layer"}
_LARGEST_PSF = 1 << 24


class BlurForm(Form):
    def __init__(self, viewer: Any, image: ImagePicker) -> None:
        super().__init__()
        self._image = image
        self._given: Array | None = None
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
        self.side = self.add(
            "Size", widgets.SpinBox(value=3, min=1, max=99), "The side of the square, in pixels."
        )
        self.layer = self.add(
            "PSF layer",
            LayerChoice(viewer, ("Image",), "Choose a layer"),
            "The image of one bead, YX or ZYX, at the image's pixel size. Its background is "
            "removed, and it is centred and scaled to sum to one.",
        )
        self.kind.changed.connect(self._show_rows)
        image.changed.connect(self._show_rows)
        self._show_rows()

    def give(self, psf: Array | None, origin: str = "") -> None:
        """Use a PSF that came with settings."""
        self._given = psf
        self.kind.value = "none"
        self.kind.choices = list(_KINDS.items())
        if psf is not None:
            self.kind.set_choice(f"{origin} ({'×'.join(map(str, psf.shape))})", "given")
            self.kind.value = "given"

    def psf(self, axes: str) -> Array | None:
        """For an image with `axes`."""
        match self.kind.value:
            case "gaussian":
                depth = [self.sigma_z.value] if "Z" in axes and self.sigma_z.value else []
                psf = gaussian_psf([*depth, self.sigma.value, self.sigma.value])
            case "uniform":
                psf = uniform_psf(self.side.value)
            case "layer":
                psf = measured_psf(self._bead("Z" in axes))
            case kind:
                return self._given if kind == "given" else None
        letters = "ZYX"[-psf.ndim :]
        return arrange(psf, letters, "".join(letter for letter in axes if letter in letters))

    def _bead(self, volume: bool) -> Array:
        layer = self.layer.value
        if layer is None:
            raise ValueError("Choose the layer that holds the PSF, or another kind of blur.")
        samples = samples_of(layer)
        if layer in self._image.layers or math.prod(samples.shape) > _LARGEST_PSF:
            raise ValueError(f"{layer.name} is not a PSF. Choose a layer cropped to one bead.")
        bead = np.squeeze(np.asarray(samples))
        if layer.rgb or bead.ndim not in (2, 3):
            raise ValueError(f"The PSF {layer.name} must have one channel, and axes YX or ZYX.")
        if bead.ndim == 3 and not volume:
            return bead[bead.max(axis=(1, 2)).argmax()]  # The plane in focus.
        return bead

    def _show_rows(self) -> None:
        kind = self.kind.value
        self.show_row(self.sigma, kind == "gaussian")
        self.show_row(self.sigma_z, kind == "gaussian" and "Z" in self._image.axes.value.upper())
        self.show_row(self.side, kind == "uniform")
        self.show_row(self.layer, kind == "layer")
