"""From settings to the operator that they describe."""

from functools import reduce
from operator import matmul

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.operators import Blur, Mix, Operator, RandomProjection, SuperResolution
from napari_stnltv.pipeline.request.axes import arrange, in_order
from napari_stnltv.pipeline.request.settings import Settings


def forward_model(
    settings: Settings, axes: str, spatial: str, channels: int, own: Operator | None = None
) -> Operator | None:
    """Mixing, then warp, blur and downsampling, then projection; None if there is none of them.

    `spatial` is the order of the spatial axes, and `channels` the number that were measured.
    """
    psf = None if settings.psf is None else arrange_psf(settings.psf, axes, spatial, channels)
    chain: list[Operator] = []
    if settings.sensing is not None:
        chain.append(RandomProjection(*settings.sensing))
    if settings.upscale > 1 or settings.shifts is not None:
        if chain:
            raise ValueError("Random projections do not go with upscaling. Choose one of the two.")
        chain.append(SuperResolution(settings.upscale, settings.shifts, psf))
    elif psf is not None and psf.size > 1:
        chain.append(Blur(psf))
    if own is not None:
        if chain:
            raise ValueError(
                "An operator replaces psf, upscaling and sensing. Compose them into it with @."
            )
        chain.append(own)
    if settings.spectra is not None:
        chain.append(Mix(settings.spectra))
    return reduce(matmul, chain) if chain else None


def arrange_psf(psf: Array, axes: str, spatial: str, channels: int) -> Array:
    """The PSF scaled to sum one, with the axes `spatial`, and then C if it is per channel.

    It comes with the axes Y and X, or all of Z, Y and X, or those and C, in the image's order.
    """
    layouts = ["".join(a for a in axes if a in kept) for kept in ("YX", "ZYX", "ZYXC")]
    layout = next((letters for letters in layouts if len(letters) == psf.ndim), None)
    if layout is None or ("C" in layout and psf.shape[layout.index("C")] != channels):
        raise ValueError(
            f"The PSF has shape {psf.shape}, which does not fit an image with axes {axes} and "
            f"{channels} channel(s). Give it the axes {' or '.join(dict.fromkeys(layouts))}."
        )
    psf = arrange(psf, layout, in_order(spatial + layout))
    sums = psf.sum(axis=tuple(range(len(spatial))))
    if (sums <= 1e-6 * np.abs(psf).max()).any():
        raise ValueError("The PSF does not sum to a positive number. Pass the image of a point.")
    return psf / sums
