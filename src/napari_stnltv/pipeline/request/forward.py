"""From settings to the operator that they describe."""

from functools import reduce
from operator import matmul

from napari_stnltv.core.operators import Blur, Mix, Operator, RandomProjection, SuperResolution
from napari_stnltv.pipeline.request.psf import kernel_of
from napari_stnltv.pipeline.request.settings import Settings


def forward_model(
    settings: Settings, axes: str, spatial: str, channels: int, own: Operator | None = None
) -> Operator | None:
    """Mixing, then warp, blur and downsampling, then projection; None if there is none of them.

    `spatial` is the order of the spatial axes, and `channels` the number that were measured.
    """
    psf = None if settings.psf is None else kernel_of(settings, axes, spatial, channels)
    chain: list[Operator] = []
    if settings.sensing is not None:
        chain.append(RandomProjection(*settings.sensing))
    if settings.upscale > 1 or settings.shifts is not None:
        if chain:
            raise ValueError("Random projections do not go with upscaling. Choose one of the two.")
        chain.append(SuperResolution(settings.upscale, settings.shifts, psf))
    elif psf is not None and psf.size > 1:
        chain.append(Blur._sharing(psf))
    if own is not None:
        if chain:
            raise ValueError(
                "An operator replaces psf, upscaling and sensing. Compose them into it with @."
            )
        chain.append(own)
    if settings.spectra is not None:
        chain.append(Mix(settings.spectra))
    return reduce(matmul, chain) if chain else None
