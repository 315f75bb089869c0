"""The pictures of a PSF. Each kernel has the axes Z, Y, X, C, and its first channel is shown."""

from collections.abc import Sequence

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.presentation.report.pictures import Row, grey
from napari_stnltv.presentation.report.scale import Picture, to_scale

# Over the peak. Most of a kernel is fainter, and cannot be seen.
_FAINTEST = 2e-3
# Along Z, Y and X, a picture reaches at most so many times as far as what is that bright. Further
# shows more of a wide-field PSF's haze, and leaves its core a dot.
_MOST_CORES, _BRIGHT = np.array([3, 8, 8]), 0.3


def psf_row(kernel: Array, steps: dict[str, float], unit: str | None) -> Row:
    """Sections across the peak."""
    psf, which = _first_channel(kernel)
    caption = f"The PSF{which}, as its square root. Its width at half height is "
    pictures = _sections(psf, _reach(psf), steps, unit, "PSF")
    return Row(f"{caption}{_widths(psf, steps, unit)}.", pictures, small=True)


def fitted_rows(
    stated: Array, fitted: Array, steps: dict[str, float], unit: str | None
) -> list[Row]:
    """A row for each section of a stack's PSF, with the two side by side at one scale."""
    (old, which), (new, _) = _first_channel(stated), _first_channel(fitted)
    reach = np.maximum(_reach(old), _reach(new)).tolist()
    captions = (
        f"The PSF{which}, as its square root: from the optics as stated, and as fitted.",
        f"Its width at half height is {_widths(old, steps, unit)} as stated, and "
        f"{_widths(new, steps, unit)} as fitted.",
    )
    both = (
        _sections(old, reach, steps, unit, "Stated PSF"),
        _sections(new, reach, steps, unit, "Fitted PSF"),
    )
    return [Row(text, pair, small=True) for text, *pair in zip(captions, *both, strict=False)]


def _first_channel(kernel: Array) -> tuple[Array, str]:
    """The first that is blurred at all, and words that name it."""
    count = kernel.shape[-1]
    index = next((c for c in range(count) if np.count_nonzero(kernel[..., c]) > 1), 0)
    return kernel[..., index], f" of channel {index}" * (count > 1)


def _peak(psf: Array) -> list[int]:
    return [int(place) for place in np.unravel_index(psf.argmax(), psf.shape)]


def _reach(psf: Array) -> list[int]:
    """How far from the peak it is shown, along each axis."""
    peak = _peak(psf)
    seen, core = (
        np.abs(np.argwhere(psf > share * psf[*peak]) - peak).max(axis=0)
        for share in (_FAINTEST, _BRIGHT)
    )
    return np.minimum(seen + 2, _MOST_CORES * (core + 1)).tolist()


def _sections(
    psf: Array, reach: Sequence[int], steps: dict[str, float], unit: str | None, name: str
) -> list[Picture]:
    peak = _peak(psf)
    z, y, x = (
        slice(max(middle - n, 0), middle + n + 1) for middle, n in zip(peak, reach, strict=True)
    )
    sections = [("XY", "YX", psf[peak[0], y, x])]
    if len(psf) > 1:
        sections.append(("XZ", "ZX", psf[z, peak[1], x]))
    return [
        to_scale(
            Picture(f"{name}, {title}", grey(np.sqrt(np.clip(part / psf[*peak], 0, 1)))),
            dict(zip(axes, part.shape, strict=True)), steps, unit,
        )
        for title, axes, part in sections
    ]  # fmt: skip


def _widths(psf: Array, steps: dict[str, float], unit: str | None) -> str:
    z, y, x = _peak(psf)
    measure = unit if steps and unit else "pixels"
    widths = [
        f"{_half_width(line) * (steps[a] if measure != 'pixels' else 1):.3g} {measure} along {a}"
        for a, line in (("X", psf[z, y]), ("Z", psf[:, y, x]))
        if len(line) > 1
    ]
    return " and ".join(widths) or "one pixel"


def _half_width(line: Array) -> float:
    """The full width at half maximum, in samples."""
    fine = np.interp(np.arange(-1, len(line), 0.01), np.arange(-1, len(line) + 1), np.pad(line, 1))
    return 0.01 * np.count_nonzero(fine >= line.max() / 2)
