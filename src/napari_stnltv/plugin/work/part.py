"""Settings that were given for a whole image, made true of a part of it."""

from dataclasses import replace
from typing import Any

import numpy as np

from napari_stnltv.io.cropping import cropped, with_channels
from napari_stnltv.optics.microscope import Optics
from napari_stnltv.pipeline.request.noise_model import Noise
from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.plugin.layers.source import Source
from napari_stnltv.scene import Scene

# The number of dimensions that each field of `Noise` has when it is given for each channel.
_BY_CHANNEL = {
    "sigma": 1, "gain": 1, "offset": 1, "uneven": 1, "tails": 1, "correlation": 2, "curve": 3,
    "spectrum": 3,
}  # fmt: skip


def for_part(settings: Settings, part: Source) -> Settings:
    """What was given for each band or frame of the whole is cut as the image is."""
    if settings.sensing is not None:
        raise ValueError("Random projections have no parts. Restore the whole image.")
    changes: dict[str, Any] = {}
    if "T" in part.spans and settings.shifts is not None:
        changes["shifts"] = _cut(settings.shifts, part, "T", "Frame shifts")
    if "C" in part.spans:
        changes["psf"] = psf_for_part(settings.psf, part)
        if isinstance(settings.channel_shifts, tuple):
            changes["channel_shifts"] = _cut(settings.channel_shifts, part, "C", "Channel shifts")
        if settings.noise is not None:
            changes["noise"] = _noise(settings.noise, part)
    return replace(settings, **changes)


def psf_for_part(psf: Any, part: Source) -> Any:
    """Of one that is given for each channel, those of the part's."""
    if "C" not in part.spans or psf is None:
        return psf
    if isinstance(psf, Optics):
        bands = _cut(range(psf.channels or 1), part, "C", "The optics")
        return with_channels(Scene(None, optics=psf), bands).optics
    data, axes = (psf.data, psf.axes) if isinstance(psf, Scene) else (psf, None)
    axes = axes or part.axes.replace("T", "")
    if "C" not in axes or len(axes) != data.ndim:
        return psf
    _cut(range(data.shape[axes.index("C")]), part, "C", "The PSF")
    data = cropped(data, axes, {"C": part.spans["C"]})
    return replace(psf, data=data) if isinstance(psf, Scene) else data


def _noise(noise: Noise, part: Source) -> Noise:
    changes = {
        name: _cut(getattr(noise, name), part, "C", f"The noise's {name}")
        for name, dimensions in _BY_CHANNEL.items()
        # With a mixing, the spectra are those of its sources.
        if np.ndim(getattr(noise, name)) == dimensions and not (name == "spectrum" and noise.mixing)
    }
    if noise.mixing is not None:
        changes["mixing"] = [_cut(row, part, "C", "The noise's mixing") for row in noise.mixing]
    return replace(noise, **changes)


def _cut(values: Any, part: Source, letter: str, name: str) -> Any:
    """A single value stands for all."""
    length = (part.whole or part).sizes[letter]
    if len(values) not in (1, length):
        things = "bands" if letter == "C" else "frames"
        raise ValueError(
            f"{name}: {len(values)} values were given, and the image has {length} {things}. "
            "Give one for each of them, also to restore a part."
        )
    return values if len(values) == 1 else values[slice(*part.spans[letter])]
