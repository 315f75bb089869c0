"""Between a colour and napari's colormaps, and how layers looked when they were saved."""

import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from napari_stnltv.plugin.layers.source import Source
from napari_stnltv.presentation.colors import GREY, NAMED
from napari_stnltv.scene import Scene

# The key of `Scene.extra`. docs/widgets.md has the format.
DISPLAY, _VERSION = "display", 1
_COLORMAPS = {
    GREY: "gray",
    **{NAMED[name]: name for name in ("red", "green", "blue", "cyan", "magenta", "yellow")},
}
_MATRICES = ("rotate", "shear", "affine")


def colormap_of(color: str) -> str:
    """The colormap from black to a colour given as "#rrggbb"."""
    return _COLORMAPS.get(color, color)


def color_of(colormap: Any) -> str | None:
    """Undo `colormap_of`; None for a colormap that is no such ramp."""
    ends = colormap.map(np.array([0.0, 0.5, 1.0]))[:, :3]
    if not np.allclose(ends[:2], [0 * ends[2], ends[2] / 2], atol=0.01):
        return None
    return "#" + "".join(f"{round(255 * value):02x}" for value in ends[2])


def overlaid(colors: Sequence[str]) -> list[dict[str, Any]]:
    """Options for channels that add up, and together cover whatever lies under them."""
    looks = [{"colormap": colormap_of(color), "blending": "additive"} for color in colors]
    looks[0]["blending"] = "translucent_no_depth"
    return looks


def around_grey(colors: Sequence[str]) -> list[Any]:
    """Colormaps for the channels of a difference, whose middles add up to grey."""
    from matplotlib.colors import to_rgb
    from napari.utils.colormaps import Colormap

    if len(colors) == 1:
        return ["gray"]
    ramps = np.array([to_rgb(color) for color in colors])
    ramps /= max(ramps.sum(axis=0).max(), 1)
    floor = (1 - ramps.sum(axis=0)) / (2 * len(colors))
    ends = [np.clip([floor, floor + ramp], 0, 1) for ramp in ramps]
    # napari keeps colormaps by name, so equal ones get one name and others do not.
    return [Colormap(each, name=f"difference {zlib.crc32(each.tobytes()):x}") for each in ends]


def open_range(layer: Any, nodata: float | None) -> None:
    """napari ends the contrast slider at the limits that it is given, short of the extremes."""
    data = layer.data[-1] if layer.multiscale else layer.data
    low, high = layer.contrast_limits_range
    if data.dtype == np.uint8:
        low, high = min(low, 0), max(high, 255)
    elif isinstance(data, np.ndarray):
        known = np.isfinite(data) if nodata is None else np.isfinite(data) & (data != nodata)
        if known.any():
            start = data.flat[known.argmax()]
            low = min(low, float(data.min(where=known, initial=start)))
            high = max(high, float(data.max(where=known, initial=start)))
    layer.contrast_limits_range = (low, high)


def stored_display(layers: Sequence[Any], source: Source, rgb: bool) -> dict[str, Any]:
    """What no format has a place for, as JSON data."""
    looks = [
        {
            "name": layer.name,
            "colormap": colormap_of(color_of(layer.colormap) or layer.colormap.name),
            "contrast_limits": [float(limit) for limit in layer.contrast_limits],
            "gamma": float(layer.gamma),
        }
        for layer in layers
    ]
    display = {"version": _VERSION, "channels": source.channels, "rgb": rgb, "layers": looks}
    display["channel_names"], grid = list(source.about.channel_names or ()), source.grids[0]
    for name in _MATRICES:
        if not np.array_equal(matrix := getattr(grid, name), np.eye(len(matrix))):
            display |= {"axes": grid.axes, name: matrix.tolist()}
    return display


def recalled_display(scene: Scene, channels: int) -> Mapping[str, Any] | None:
    """Undo `stored_display`; None if there is none, or one that is damaged or no longer fits."""
    from napari.utils.colormaps import ensure_colormap

    display: Any = scene.extra.get(DISPLAY)
    try:
        looks = []
        for look in display["layers"]:
            low, high = map(float, look["contrast_limits"])
            name, gamma = str(look["name"]), float(look["gamma"])
            if not (low < high and np.isfinite(high - low) and 0 < gamma < np.inf):
                return None
            looks.append({"name": name, "contrast_limits": (low, high), "gamma": gamma})
            try:
                looks[-1]["colormap"] = ensure_colormap(str(look["colormap"]))
            except (KeyError, ValueError):
                continue  # A colormap of the user's own went with that session.
        axes = str(display.get("axes", ""))
        matrices = {
            name: np.array(display[name], float).reshape(2 * [len(axes) + (name == "affine")])
            for name in _MATRICES
            if name in display
        }
        fits = display["channels"] == channels and len(looks) in (1, channels)
        # Other programs, and unmixing, carry it along to channels that it does not describe.
        fits = fits and display["channel_names"] == list(scene.channel_names or ())
        if display["version"] != _VERSION or not fits:
            return None
        rgb = bool(display["rgb"]) and channels == 3 and len(looks) == 1
    except (KeyError, TypeError, ValueError):
        return None
    return {"layers": looks, "rgb": rgb, "axes": axes, "matrices": matrices}
