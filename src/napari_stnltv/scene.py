"""An image together with what its file says about it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from napari_stnltv.optics.microscope import Optics


@dataclass(frozen=True, eq=False)
class Scene:
    """An image and its metadata, as `read` returns it and as `restore` and `write` take it.

    Attributes
    ----------
    data
        The samples: a NumPy array, or a Dask array if it was read lazily.
    axes
        One of the letters T, Z, C, Y, X for each axis of `data`; None if the file does not say.
    spacing
        The distance between samples along each of Z, Y, X that is present, in their order in
        `axes`.
    unit
        The unit of `spacing` and `position`.
    channel_names, wavelengths
        One for each channel.
    wavelength_unit
        The unit of `wavelengths`.
    nodata
        The value that marks a sample as not measured.
    bad_channels
        The channels that the file marks as unusable.
    crs, transform
        Georeferencing: the coordinate system as WKT, and the affine map (a, b, c, d, e, f) with
        x = a·column + b·row + c and y = d·column + e·row + f.
    settings
        For a restored image, the settings that made it, as in a settings file.
    extra
        Whatever else a format needs in order to write the scene back.
    time_step
        The seconds between time points.
    position
        Where the image lies along each of Z, Y, X that is present, in their order in `axes` and
        in `unit`: the stage position or the origin that the file states, and 0 along an axis for
        which it states none.
    channel_colors
        For each channel, the colour in which it is shown, as "#rrggbb".
    optics
        What the file states of the microscope, which may be incomplete; None if it states nothing.
    """

    data: Any
    axes: str | None = None
    spacing: tuple[float, ...] | None = None
    unit: str | None = None
    channel_names: tuple[str, ...] | None = None
    wavelengths: tuple[float, ...] | None = None
    wavelength_unit: str | None = None
    nodata: float | None = None
    bad_channels: tuple[int, ...] = ()
    crs: str | None = None
    transform: tuple[float, ...] | None = None
    settings: Mapping[str, Any] | None = None
    extra: Mapping[str, Any] = field(default_factory=dict)
    time_step: float | None = None
    position: tuple[float, ...] | None = None
    channel_colors: tuple[str, ...] | None = None
    optics: "Optics | None" = None


def stated_part(scene: Scene) -> dict[str, tuple[int, int]]:
    """Of a result: the spans of its input that it was made from; empty for the whole."""
    try:
        return {a: (int(i), int(j)) for a, (i, j) in scene.extra["input"]["part"].items()}
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError):
        return {}
