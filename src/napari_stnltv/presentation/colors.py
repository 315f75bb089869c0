"""The colours and the contrast in which channels are shown, in napari and in a report alike."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_stnltv import units
from napari_stnltv.core.arrays import Array
from napari_stnltv.scene import Scene

# More channels than this are the bands of a cube: too many to tell apart by colour.
MOST_COLORED_CHANNELS = 6
GREY = "#ffffff"
NAMED = {
    "blue": "#0000ff", "green": "#00ff00", "magenta": "#ff00ff", "yellow": "#ffff00",
    "cyan": "#00ffff", "red": "#ff0000", "orange": "#ff8000", "violet": "#9b50ff",
}  # fmt: skip
RGB = (NAMED["red"], NAMED["green"], NAMED["blue"])
# The emission, in nm, that each colour stands for. Far red is magenta, as microscopists show it.
_EMISSIONS = {
    "violet": 400, "blue": 450, "cyan": 485, "green": 520, "yellow": 560, "orange": 585,
    "red": 615, "magenta": 670,
}  # fmt: skip
_FLUORESCENCE_NM = (350, 850)
# Red, green and blue of a false-colour view: colour infrared where a cube reaches it.
_COMPOSITES_NM = ((860, 650, 550), (640, 550, 460))
_NEAR_NM = 40
# How many times dimmer transmitted light is shown: more favours the dyes over the outlines.
_DIMMING = 2.5
# The share by which a result may pass its input's limits: more saturates, but compares more fairly.
_SLACK = 0.25
# More samples give steadier contrast limits, and take longer.
_MOST_SAMPLES = 1 << 18


def wavelengths_nm(scene: Scene) -> Array | None:
    """None if the scene has no wavelengths, or none in a unit of length."""
    if scene.wavelengths is None:
        return None
    try:
        return units.nanometres(scene.wavelengths, scene.wavelength_unit)
    except ValueError:
        return None


def is_photograph(scene: Scene, channels: int) -> bool:
    """Whether the channels are the red, green and blue of a picture, or were restored from one."""
    stored = scene.extra.get("source_dtype") or getattr(scene.data, "dtype", None)
    return stored == "uint8" and _is_rgb(scene, channels) and scene.channel_colors in (None, RGB)


def _is_rgb(scene: Scene, channels: int) -> bool:
    names = tuple(name.lower() for name in scene.channel_names or ())
    unnamed = all(re.fullmatch(r"band ?\d", name) for name in names) and scene.wavelengths is None
    interleaved = unnamed and (scene.axes or "").endswith("C")
    stated = bool(scene.extra.get("rgb")) or names == ("red", "green", "blue")
    return channels == 3 and (stated or interleaved)


def channel_colors(scene: Scene, channels: int) -> tuple[str, ...]:
    """As the file states, or else by name, by emission or by number."""
    if scene.channel_colors is not None and len(scene.channel_colors) == channels:
        # A channel that the file shows in black could not be seen at all.
        return tuple(GREY if each == "#000000" else each.lower() for each in scene.channel_colors)
    if channels == 1:
        return (GREY,)
    if _is_rgb(scene, channels):
        return RGB
    names = [name.lower() for name in scene.channel_names or ()]
    if names and set(names) <= set(NAMED):
        return tuple(NAMED[name] for name in names)
    stated = getattr(scene.optics, "emission", None)
    peaks = stated if isinstance(stated, tuple) and None not in stated else wavelengths_nm(scene)
    if peaks is not None and len(peaks) == channels and _visible(peaks):
        return emission_colors(peaks)
    return _in_turn(channels)


def spectrum_colors(spectra: Array, scene: Scene) -> tuple[str, ...]:
    """A colour for each of the (materials, bands) spectra of `scene`, by the place of its peak."""
    peaks, wavelengths = np.argmax(spectra, axis=1), wavelengths_nm(scene)
    if wavelengths is None:
        # The bands of a lambda stack run from blue to red.
        return emission_colors(np.interp(peaks, (0, spectra.shape[1] - 1), (450, 670)))
    return emission_colors(wavelengths[peaks]) if _visible(wavelengths) else _in_turn(len(peaks))


def emission_colors(peaks: Sequence[float] | Array) -> tuple[str, ...]:
    """The colours nearest to these wavelengths in nm, no two alike while there are enough."""
    from scipy.optimize import linear_sum_assignment

    copies = -(-len(peaks) // len(_EMISSIONS))
    names = list(_EMISSIONS) * copies
    distances = np.subtract.outer(np.asarray(peaks, float), [_EMISSIONS[name] for name in names])
    return tuple(NAMED[names[index]] for index in linear_sum_assignment(distances**2)[1])


def composite_bands(scene: Scene, channels: int) -> tuple[int, ...]:
    """The bands to show as red, green and blue. None is marked as bad."""
    good = np.setdiff1d(np.arange(channels), scene.bad_channels)
    good = good if len(good) else np.arange(channels)
    if (wavelengths := wavelengths_nm(scene)) is not None:
        for wanted in _COMPOSITES_NM:
            distances = np.abs(np.subtract.outer(wanted, wavelengths[good]))
            if distances.min(axis=1).max() <= _NEAR_NM:
                return tuple(good[distances.argmin(axis=1)].tolist())
    return tuple(good[len(good) * np.array([5, 3, 1]) // 6].tolist())


def display_range(data: Any, nodata: float | None = None) -> tuple[float, float]:
    """Contrast limits that ignore missing samples and a few outliers."""
    if not isinstance(data, np.ndarray):
        data = _middle(data)
    step = max(1, int(np.sqrt(data.size / _MOST_SAMPLES)))
    longest = np.argsort(data.shape)[-2:]
    data = np.asarray(data[tuple(np.s_[:: step if a in longest else 1] for a in range(data.ndim))])
    values = data[np.isfinite(data) & (data != nodata)].astype(float)
    if not values.size:
        return 0.0, 1.0
    low, high = np.percentile(values, (0.1, 99.9)).tolist()
    high = high if high > low else float(values.max())
    return low, high if high > low else low + max(abs(low), 1)


def channel_range(scene: Scene, channel: int, data: Any) -> tuple[float, float]:
    """As `display_range`, but dimmer for transmitted light, which would drown the dyes."""
    low, high = display_range(data, scene.nodata)
    kinds = getattr(scene.optics, "modality", None)
    dim = isinstance(kinds, tuple) and len(set(kinds)) > 1 and kinds[channel] == "brightfield"
    return low, low + (high - low) * (_DIMMING if dim else 1)


def widened(limits: Sequence[float], data: Any) -> tuple[float, float]:
    """`limits`, unless a deblurred image has outgrown them, as its light is back in its spots."""
    (low, high), (least, most) = limits, display_range(data)
    slack = _SLACK * (high - low)
    return least if least < low - slack else low, most if most > high + slack else high


def symmetric_range(data: Any) -> tuple[float, float]:
    """Contrast limits for a difference, with zero in the middle."""
    reach = float(np.abs(display_range(data)).max())
    return -reach, reach


def scaled(image: Array, limits: Sequence[tuple[float, float]]) -> Array:
    """From 0 to 1 between each channel's limits. The channels come last, and NaN stays NaN."""
    low, high = np.array(limits, np.float32).T
    return np.clip((image - low) / (high - low), 0, 1)


def _middle(lazy: Any) -> Any:
    """The central part of the central plane, which is quick to read."""
    plane = np.argsort(lazy.shape, kind="stable")[-2:]
    spans = [
        slice(max(n // 2 - 1024, 0), n // 2 + 1024) if axis in plane else slice(n // 2, n // 2 + 1)
        for axis, n in enumerate(lazy.shape)
    ]
    return lazy[tuple(spans)]


def _visible(wavelengths: Any) -> bool:
    return _FLUORESCENCE_NM[0] <= min(wavelengths) and max(wavelengths) <= _FLUORESCENCE_NM[1]


def _in_turn(count: int) -> tuple[str, ...]:
    colors = list(NAMED.values())
    return tuple(colors[index % len(colors)] for index in range(count))
