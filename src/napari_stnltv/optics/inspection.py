"""Kernels and optics that cannot be what their user meant."""

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.notices import warn
from napari_stnltv.optics.background import has_background, without_background
from napari_stnltv.optics.diffraction import resolution
from napari_stnltv.optics.kernels import centered, crest, crest_center, half_widths
from napari_stnltv.optics.microscope import Optics

# In the units of `resolution`: 2.4 and 3 times the step that Nyquist's rule asks for.
_COARSEST_PIXEL = 0.61
_COARSEST_PLANE = 1.5


def corrected(kernel: Array, picture: bool) -> Array:
    """One channel's kernel, itself unless it is in FFT order or a raw image of a bead.

    A `picture` comes from a file or a layer, and is expected to need centring and cleaning.
    """
    if kernel.sum() <= 0 or kernel.size == 1:
        return kernel
    if _in_fft_order(kernel):
        warn("The PSF has its peak in the corners, as for an FFT. It was moved to the centre.")
        kernel = np.fft.fftshift(kernel)
    if has_background(kernel):
        if not picture:
            warn(
                "The PSF stands on a background, like a raw image of a bead. The background was "
                "removed and the peak centred. psf_from_beads does this for a field of beads."
            )
        kernel = centered(without_background(kernel))
    elif picture:
        kernel = centered(kernel) if _is_spot(kernel) else kernel
    elif _is_spot(kernel) and not crest(kernel)[tuple(n // 2 for n in kernel.shape)]:
        offset = np.round(crest_center(kernel)).astype(int) - np.array(kernel.shape) // 2
        warn(
            f"The PSF's peak lies {tuple(offset.tolist())} samples from its centre, so the result "
            "moves by as much. To have it centred, pass it as a Scene."
        )
    return kernel


def _in_fft_order(kernel: Array) -> bool:
    """Whether the light gathers at index zero and wraps around, and the middle is dark."""
    long = [axis for axis, size in enumerate(kernel.shape) if size > 3]
    if len(long) < 2 or kernel.flat[0] < 0.5 * kernel.max():
        return False
    wraps = all(kernel.take(-1, a).sum() > 0.2 * kernel.take(1, a).sum() > 0 for a in long)
    turned = np.fft.fftshift(kernel)
    inner = tuple(slice(n // 4, n - n // 4) for n in kernel.shape)
    floor = kernel.min()
    return wraps and (turned[inner] - floor).sum() > 2 * (kernel[inner] - floor).sum()


def _is_spot(kernel: Array) -> bool:
    """Whether it has one compact peak, as the image of a point has and a camera's shake has not."""
    top = crest(kernel)
    box = np.prod([np.ptp(places) + 1 for places in np.nonzero(top)])
    whole = top.sum() > 0.8 * np.count_nonzero(kernel >= 0.5 * kernel.max())
    inside = not (top[..., [0, -1]].any() or top[..., [0, -1], :].any())
    return bool(whole and inside and 0.25 * box < top.sum() < 0.5 * kernel.size)


def check_scale(kernel: Array, shape: tuple[int, ...]) -> None:
    """Warn of a kernel, with Y and X last, that is far too wide for an image of `shape`."""
    widths = half_widths(kernel)[-2:] if kernel.max() > 0 else np.zeros(2)
    if (widths > np.maximum(np.array(shape[-2:]) / 4, 12)).all():
        warn(
            f"The PSF is {widths.min():.0f} pixels wide at half its height, in an image of "
            f"{shape[-2]} × {shape[-1]}. Check that both have the same pixel size."
        )


def check_sampling(optics: Optics, spacing: tuple[float, ...]) -> None:
    """Warn where the voxels, (Z,) Y, X in µm, hide the blur of every channel."""
    channels = map(optics.channel, range(optics.channels or 1))
    units = [resolution(one) for one in channels if one.modality != "brightfield"]
    if not units:
        warn("Every channel is bright-field, so nothing is deblurred.")
        return
    axial, lateral = np.max(units, axis=0)
    for what, step, limit, fine in (
        ("pixels", min(spacing[-2:]), _COARSEST_PIXEL * lateral, lateral / 4),
        ("planes", spacing[0] * (len(spacing) == 3), _COARSEST_PLANE * axial, axial / 2),
    ):
        if step > limit:
            warn(
                f"The {what} are {step:.3g} µm apart, too coarse for deconvolution to resolve "
                f"more between them. These optics call for {fine:.2g} µm."
            )
