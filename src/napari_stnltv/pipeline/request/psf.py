"""From whatever was given as the PSF to the kernel that blurs the image.

Scripts, the shell and the widgets all come through here.
"""

from collections.abc import Mapping

import numpy as np

from napari_stnltv import units
from napari_stnltv.core.arrays import Array
from napari_stnltv.notices import warn
from napari_stnltv.optics.inspection import check_sampling, check_scale, corrected
from napari_stnltv.optics.kernels import resampled, stack_kernels
from napari_stnltv.optics.microscope import Optics
from napari_stnltv.pipeline.request.axes import arrange, check_axes, in_order
from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.scene import Scene

# Voxels that differ by more than this factor more likely have a wrong unit than a wrong PSF.
_FAR_OFF = 30
# A PSF that is enlarged by more than this was measured too coarsely to show its shape.
_TOO_COARSE = 2.5


def prepare_psf(settings: Settings, axes: str, sizes: Mapping[str, int]) -> Array | Optics:
    """`settings.psf`, checked and corrected for an image whose axes have `sizes`.

    Optics stay as they are. All else becomes an array in the image's order of axes, which a
    second preparation leaves alone.
    """
    psf, channels = settings.psf, sizes.get("C", 1)
    assert psf is not None
    if isinstance(psf, Optics):
        steps = _image_steps(settings, axes)
        if sizes.get("Z") == 1:
            steps.pop("Z", None)
        kernel, layout = _computed(psf, steps, channels)
        check_sampling(psf, tuple(steps.values()))
        return psf if sizes.get("Z") != 1 else arrange(kernel, layout, _among(axes, layout + "Z"))
    if isinstance(psf, Scene):
        kernel, layout = _fitted(psf, settings, axes)
    else:
        kernel, layout = psf, _layout(psf, axes, channels if sizes else None)
        planes = _split(kernel, layout)
        checked = [corrected(one, picture=False) for one in planes]
        if any(new is not old for new, old in zip(checked, planes, strict=True)):
            kernel = _joined(checked, layout)
    if sizes:
        shape = (sizes["Y"] * settings.upscale, sizes["X"] * settings.upscale)
        check_scale(_split(kernel, layout)[0], shape)
    return kernel


def kernel_of(settings: Settings, axes: str, spatial: str, channels: int) -> Array:
    """The PSF of the settings, as `arrange_psf` gives it."""
    if isinstance(settings.psf, Optics):
        kernel, layout = _computed(settings.psf, _image_steps(settings, axes), channels)
        return arrange(kernel, layout, in_order(spatial + layout))
    return arrange_psf(as_array(settings, axes, channels), axes, spatial, channels)


def as_array(settings: Settings, axes: str, channels: int) -> Array:
    """The PSF of the settings, in the image's order of axes."""
    psf = settings.psf
    assert psf is not None
    if isinstance(psf, Optics):
        kernel, layout = _computed(psf, _image_steps(settings, axes), channels)
        return arrange(kernel, layout, _among(axes, layout))
    return _fitted(psf, settings, axes)[0] if isinstance(psf, Scene) else psf


def arrange_psf(psf: Array, axes: str, spatial: str, channels: int) -> Array:
    """The PSF scaled to sum one, with the axes `spatial`, and then C if it is per channel.

    It comes with the axes Y and X, or all of Z, Y and X, or those and C, in the image's order.
    """
    layout = _layout(psf, axes, channels)
    psf = arrange(psf, layout, in_order(spatial + layout))
    sums = psf.sum(axis=tuple(range(len(spatial))))
    if (sums <= 1e-6 * np.abs(psf).max()).any():
        raise ValueError("The PSF does not sum to a positive number. Pass the image of a point.")
    return psf / sums


def _among(axes: str, letters: str) -> str:
    return "".join(letter for letter in axes if letter in letters)


def _layout(psf: Array, axes: str, channels: int | None) -> str:
    """The axes of an array that is given as the PSF."""
    layouts = [_among(axes, kept) for kept in ("YX", "ZYX", "ZYXC")]
    layout = next((letters for letters in layouts if len(letters) == psf.ndim), None)
    if layout is None or ("C" in layout and channels not in (None, psf.shape[layout.index("C")])):
        raise ValueError(
            f"The PSF has shape {psf.shape}, which does not fit an image with axes {axes} and "
            f"{channels} channel(s). Give it the axes {' or '.join(dict.fromkeys(layouts))}."
        )
    return layout


def _split(kernel: Array, layout: str) -> list[Array]:
    """Each channel's kernel, with the axes (Z,) Y, X."""
    return list(arrange(kernel, layout, "C" + _among("ZYX", layout)))


def _joined(kernels: list[Array], layout: str) -> Array:
    return arrange(stack_kernels(kernels), _among("ZYX", layout) + "C", layout)


def steps_in_microns(
    axes: str, spacing: tuple[float, ...] | None, unit: str | None
) -> dict[str, float]:
    """By letter, in the order Z, Y, X; empty if they are not known as lengths."""
    letters = _among(axes, "ZYX")
    if spacing is None or len(spacing) != len(letters) or (unit and not units.name(unit)):
        return {}
    steps = dict(zip(letters, spacing, strict=True))
    return {a: units.convert(steps[a], unit, "µm") for a in in_order(letters)}


def _image_steps(settings: Settings, axes: str) -> dict[str, float]:
    """On the result's grid."""
    steps = steps_in_microns(axes, settings.spacing, settings.unit)
    return {a: step / (1 if a == "Z" else settings.upscale) for a, step in steps.items()}


def _computed(optics: Optics, steps: dict[str, float], channels: int) -> tuple[Array, str]:
    if not steps:
        also = f", and the optics lack {', '.join(optics.missing)}" if optics.missing else ""
        raise ValueError(
            f"A PSF from the optics needs the size of the image's voxels{also}. Give spacing, "
            "in µm."
        )
    if optics.channels not in (None, 1, channels):
        raise ValueError(
            f"The optics describe {optics.channels} channels, and the image has {channels}. Give "
            "one wavelength for each channel."
        )
    kernel = optics._psf(tuple(steps.values()))
    return kernel, "".join(steps) + "C" * (kernel.ndim > len(steps))


def _fitted(psf: Scene, settings: Settings, axes: str) -> tuple[Array, str]:
    """A picture of the PSF, cleaned, centred and resampled, and its axes in the image's order."""
    data = np.asarray(psf.data, float)
    layouts = {len(own): own for own in (_among(axes, kept) for kept in ("ZYXC", "ZYX", "YX"))}
    own = check_axes(psf.axes, data.shape) if psf.axes else layouts.get(data.ndim, "")
    long = "".join(letter for letter, n in zip(own, data.shape, strict=False) if n > 1)
    if not own or set(long) - set(_among(axes, "ZYXC")):
        raise ValueError(
            f"The PSF, {own or 'of shape'} {data.shape}, has an axis that the image, {axes}, "
            "cannot be blurred along. Give a PSF with fewer axes."
        )
    layout = _among(axes, "ZYXC" if "C" in long else "ZYX" if "Z" in long else "YX")
    kernels = [corrected(one, picture=True) for one in _split(arrange(data, own, layout), layout)]
    ratios = _voxel_ratios(psf, own, settings, axes)
    if any(abs(ratio - 1) > 1e-3 for ratio in ratios.values()):
        steps = [ratios.get(letter, 1) for letter in _among("ZYX", layout)]
        kernels = [resampled(one, steps) for one in kernels]
    return _joined([one / (one.sum() or 1) for one in kernels], layout), layout


def _voxel_ratios(psf: Scene, own: str, settings: Settings, axes: str) -> dict[str, float]:
    """The image's step over the PSF's, by letter; empty if the PSF is to be used as it is."""
    theirs = steps_in_microns(own, psf.spacing, psf.unit) if psf.unit else {}
    ours = _image_steps(settings, axes)
    if not theirs:
        return {}
    # A pixel of exactly one, without a unit, is what files and layers say when they do not know.
    if not ours or (settings.unit is None and ours["X"] * settings.upscale == 1 != theirs["X"]):
        warn(
            f"The PSF has voxels of {psf.spacing} {psf.unit}, and the image's are not known, so "
            "they are taken to be the same. Give spacing, in µm, to have the PSF resampled.",
        )
        return {}
    ratios = {letter: ours[letter] / theirs[letter] for letter in ours.keys() & theirs.keys()}
    sizes = (
        f"The PSF's voxels are {' × '.join(f'{v:.3g}' for v in theirs.values())} µm, and the "
        f"image's {' × '.join(f'{v:.3g}' for v in ours.values())} µm."
    )
    if not all(1 / _FAR_OFF < ratio < _FAR_OFF for ratio in ratios.values()):
        warn(
            f"{sizes} One of the two must be wrong, so the PSF is used as it is. Check both units.",
        )
        return {}
    if min(ratios.values()) < 1 / _TOO_COARSE:
        warn(f"{sizes} It was resampled, but is too coarse to be exact.")
    return ratios
