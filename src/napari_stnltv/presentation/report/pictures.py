"""The pictures of a report, each as red, green and blue from 0 to 1."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.pipeline.request.axes import arrange
from napari_stnltv.pipeline.request.noise_model import Noise
from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.presentation import colors, stated
from napari_stnltv.presentation.corrections import also_removed
from napari_stnltv.presentation.report.scale import Picture, to_scale
from napari_stnltv.presentation.wording import named_references
from napari_stnltv.scene import Scene

# Of a larger plane the middle is shown: more would make the page slow to build and heavy to send.
_MOST_SIDE = 1024
_MOST_SAMPLES = 1 << 25
# Few enough pixels that each can be seen in print.
_DETAIL_SIDE = 96


@dataclass(frozen=True, eq=False)
class Row:
    caption: str
    pictures: list[Picture]
    small: bool = False


@dataclass(frozen=True, eq=False)
class _Cut:
    """One part of the input as stated, of the result, and of the input's `stated.response`."""

    old: Array
    new: Array
    response: list[Array]


def sizes_of(scene: Scene) -> dict[str, int]:
    return dict.fromkeys("TZYXC", 1) | dict(zip(scene.axes or "", scene.data.shape, strict=True))


def steps_of(scene: Scene) -> dict[str, float]:
    letters = [letter for letter in scene.axes or "" if letter in "ZYX"]
    return dict(zip(letters, scene.spacing or (), strict=False))


def comparisons(before: Scene, after: Scene, settings: Settings) -> list[Row]:
    """Before, after and the difference: of the middle plane, of a detail, and of a section."""
    sizes, zoom = sizes_of(before), settings.upscale
    face = _face(sizes | {"T": sizes_of(after)["T"]})
    down, across = face[0], face[1]
    steps = steps_of(before) or before.extra.get("partial_spacing", {})
    side = min(_MOST_SIDE, int(np.sqrt(_MOST_SAMPLES / sizes["C"])))
    window = {a: _around(sizes[a] // 2, side if a in face else 1, sizes[a]) for a in "TZYX"}

    lost = stated.left_out(settings)
    corrected = before if lost else stated.stated(before, settings)
    response = [] if lost or settings.spectra is None else stated.response(before, settings)

    def cut(spans: dict[str, slice], axes: str) -> _Cut:
        finer = dict(spans)
        for a in "YX":
            start, stop = zoom * spans[a].start, zoom * spans[a].stop
            finer[a] = slice(start, stop) if a in axes else _around(start + zoom // 2, 1, stop)
        old, *levels = (_read(scene, spans, axes + "C") for scene in (corrected, *response))
        return _Cut(old, _read(after, finer, axes + "C"), levels)

    def scaled(pictures: list[Picture], spans: dict[str, slice], axes: str) -> list[Picture]:
        counts = {a: spans[a].stop - spans[a].start for a in axes}
        return [to_scale(each, counts, steps, before.unit) for each in pictures]

    def row(caption: str, spans: dict[str, slice], axes: str) -> Row:
        return Row(caption, scaled(painter.row(cut(spans, axes)), spans, axes))

    plane = cut(window, face)
    old, painter = plane.old, _Painter(before, after, settings, plane)
    where = [f"along {down} and {across}"] * (face != "YX") + [
        f"{word} {window[letter].start + 1} of {sizes[letter]}"
        for letter, word in (("T", "time point"), ("Z", "plane"))
        if sizes[letter] > 1 and letter not in face
    ]
    whole = old.shape[:2] == (sizes[down], sizes[across])
    extent = "The whole field" if whole else f"The middle {old.shape[0]} × {old.shape[1]} pixels"
    caption = f"{', '.join([extent, *where])}. {painter.legend}"
    rows = [Row(caption, scaled(painter.row(plane), window, face))]

    busiest = {
        a: window[a].start + place // (zoom if a in "YX" else 1)
        for a, place in zip(face, _busiest(plane.new), strict=True)
    }
    if max(old.shape[:2]) > 1.5 * _DETAIL_SIDE:
        detail = {a: _around(place, _DETAIL_SIDE, sizes[a]) for a, place in busiest.items()}
        corner = ", ".join(f"{a.lower()} {span.start}" for a, span in detail.items())
        rows.append(row(f"A detail, from {corner}.", window | detail, face))
    if sizes["Z"] > 1 and face == "YX":
        y = busiest["Y"]
        section = {"Z": _around(sizes["Z"] // 2, side, sizes["Z"]), "Y": slice(y, y + 1)}
        rows.append(row(f"A section along Z and X, at y {y}.", window | section, "ZX"))
    recorded = old if corrected is before else _read(before, window, face + "C")
    if corrected is not before:
        caption = "The input as it was recorded, with its own contrast."
        rows.append(Row(caption, scaled([painter.as_recorded(recorded)], window, face), small=True))
    noise = None if settings.chosen is None else settings.chosen.noise
    if noise is not None and (noise.curve is not None or np.any(noise.uneven)):
        unit = " of the detector's counts" * bool(stated.references_of(settings))
        shown = _noise_row(recorded, noise, painter.bands, before.channel_names, unit)
        rows.append(replace(shown, pictures=scaled(shown.pictures, window, face)))
    return rows


def _face(sizes: dict[str, int]) -> str:
    """A scan along one line shows its depth, or else its time, in place of the other direction."""
    long = [letter for letter in "TZYX" if sizes[letter] > 1]
    return "".join(long[-2:]) if len(long) > 1 and long[-1] in "YX" else "YX"


def _noise_row(
    plane: Array, noise: Noise, bands: list[int], names: Sequence[str] | None, unit: str
) -> Row:
    from napari_stnltv.pipeline.noise.field import noise_sizes

    sizes, pictures, tops = noise_sizes(plane, noise), [], []
    for band in bands[:3]:
        tops.append(float(np.quantile(sizes[..., band], 0.995)))
        name = f", {names[band] if names else f'channel {band}'}" * (plane.shape[-1] > 1)
        shades = np.clip(sizes[..., band] / (tops[-1] or 1), 0, 1)
        pictures.append(Picture(f"Noise{name}", grey(shades)))
    ends = ", ".join(f"{top:.3g}" for top in tops)
    caption = "The standard deviation of the noise in that plane, from black at 0 to white at "
    return Row(f"{caption}{ends}{unit}.", pictures, small=True)


class _Painter:
    """Keeps the contrast of the whole plane for every picture."""

    def __init__(self, before: Scene, after: Scene, settings: Settings, plane: _Cut) -> None:
        old, new, self._before = plane.old, plane.new, before
        self._settings, self._spectra = settings, settings.spectra
        self._lost = stated.left_out(settings)
        self.bands, self._colors, self.legend = _channels(before, old.shape[-1])
        self.legend += _what_before_is(settings)
        photograph = colors.is_photograph(before, old.shape[-1]) and settings.white is None
        self._limits = self._new_limits = self._ranges(old, photograph)
        self._new_bands, self._new_colors = self.bands, self._colors
        if self._spectra is not None:
            self._new_bands = list(range(new.shape[-1]))
            self._new_colors = colors.spectrum_colors(self._spectra, before)
            names = after.channel_names or [f"spectrum {n}" for n in self._new_bands]
            self.legend += f" After: {_listed(names, self._new_colors)}."
            self._new_limits = _limits(new)
        elif self._lost:
            self._new_limits = self._ranges(new, photograph)
        elif settings.psf is not None and not photograph:
            pairs = zip(self._limits, self.bands, strict=True)
            self._new_limits = [colors.widened(limits, new[..., band]) for limits, band in pairs]
        if self._new_limits != self._limits:
            self.legend += " Before and after each have their own contrast."
        else:
            self.legend += " Before and after have the same contrast."
        removed = self._removed(plane)
        self._reach = [] if removed is None else _limits(removed, self._spectra is None)
        if self._reach and self._spectra is None:
            reaches = ", ".join(f"±{float(f'{high:.3g}'):g}" for _, high in self._reach)
            self.legend += f" What was removed is shown within {reaches}, with zero as grey."
            self.legend += " It includes the light that deblurring moved." * (
                settings.psf is not None
            )
            self.legend += also_removed(settings.chosen)
        elif self._reach:
            low, high = self._reach[0]
            self.legend += f" The residual runs from {low:.3g} to {high:.3g} times the noise."

    def as_recorded(self, plane: Array) -> Picture:
        limits = self._ranges(plane, colors.is_photograph(self._before, plane.shape[-1]))
        return Picture("As recorded", _blend(plane[..., self.bands], limits, self._colors))

    def row(self, cut: _Cut) -> list[Picture]:
        old, new = cut.old, cut.new
        shown = {
            "Before": _blend(old[..., self.bands], self._limits, self._colors),
            "After": _blend(new[..., self._new_bands], self._new_limits, self._new_colors),
        }
        if (removed := self._removed(cut)) is not None:
            if self._spectra is None:
                shown["What was removed"] = _blend(removed, self._reach, self._colors, signed=True)
            else:
                shown["Residual"] = _blend(removed, self._reach, [colors.GREY])
        return [Picture(title, rgb) for title, rgb in shown.items()]

    def _ranges(self, plane: Array, photograph: bool) -> list[tuple[float, float]]:
        if photograph:
            return [(0.0, 255.0)] * len(self.bands)
        return [colors.channel_range(self._before, band, plane[..., band]) for band in self.bands]

    def _removed(self, cut: _Cut) -> Array | None:
        old, new, unmixed = cut.old, cut.new, self._spectra is not None
        if self._lost:
            return None
        if old.shape[:-1] != new.shape[:-1] or (unmixed and self._settings.chosen is None):
            return None
        if unmixed:
            return stated.residual(old, new, self._settings, *cut.response)[..., None]
        return (old - new)[..., self.bands]


def _what_before_is(settings: Settings) -> str:
    if lost := stated.left_out(settings):
        return (
            f" The result's record lacks the {named_references(lost)}, for reasons of size, so "
            "Before is the input as recorded, and what was removed cannot be shown."
        )
    references = list(stated.references_of(settings))
    done = [f"the {named_references(references)} applied"] if references else []
    done += ["its channels aligned"] * (stated.shifts_of(settings) is not None)
    return f" Before is the input with {', and '.join(done)}." if done else ""


def _channels(scene: Scene, count: int) -> tuple[list[int], Sequence[str], str]:
    """The channels to show, their colours, and a sentence that says so."""
    if colors.is_photograph(scene, count):
        return [0, 1, 2], colors.RGB, "In colour."
    if count == 1:
        return [0], [colors.GREY], "One channel."
    if count <= colors.MOST_COLORED_CHANNELS:
        shades = colors.channel_colors(scene, count)
        names = scene.channel_names or [f"channel {index}" for index in range(count)]
        return list(range(count)), shades, f"Channels: {_listed(names, shades)}."
    bands = list(colors.composite_bands(scene, count))
    names = [
        f"{scene.wavelengths[band]:.5g} {scene.wavelength_unit or ''}".strip()
        if scene.wavelengths
        else f"band {band}"
        for band in bands
    ]
    return bands, colors.RGB, f"False colour: {_listed(names, colors.RGB)}."


def _listed(names: Sequence[str], shades: Sequence[str]) -> str:
    from matplotlib.colors import to_rgb

    known = {"white": colors.GREY, **colors.NAMED}

    def nearest(shade: str) -> str:
        return min(
            known, key=lambda n: np.square(np.subtract(to_rgb(known[n]), to_rgb(shade))).sum()
        )

    pairs = list(zip(names, shades, strict=True))
    return ", ".join(f"{name} {nearest(shade)}" for name, shade in pairs[:8]) + ", …" * (
        len(pairs) > 8
    )


def _limits(plane: Array, symmetric: bool = False) -> list[tuple[float, float]]:
    find = colors.symmetric_range if symmetric else colors.display_range
    return [find(channel) for channel in np.moveaxis(plane, -1, 0)]


def _blend(
    plane: Array, limits: Sequence[tuple[float, float]], shades: Sequence[str], signed: bool = False
) -> Array:
    from matplotlib.colors import to_rgb

    levels, palette = colors.scaled(plane, limits), np.array([to_rgb(shade) for shade in shades])
    rgb = 0.5 + np.nan_to_num(levels - 0.5) @ palette if signed else np.nan_to_num(levels) @ palette
    return np.clip(rgb, 0, 1)


def grey(levels: Array) -> Array:
    return np.repeat(levels[..., None], 3, axis=-1)


def _around(place: int, length: int, size: int) -> slice:
    start = max(min(place - length // 2, size - length), 0)
    return slice(start, min(start + length, size))


def _read(scene: Scene, spans: dict[str, slice], axes: str) -> Array:
    sizes = sizes_of(scene)
    # Fused frames leave one time point.
    index = tuple(spans.get(a, np.s_[:]) if sizes[a] > 1 else np.s_[:] for a in scene.axes or "")
    raw = arrange(np.asarray(scene.data[index]), scene.axes or "", axes)
    values = np.where(raw == scene.nodata, np.nan, raw).astype(np.float32)
    values[..., list(scene.bad_channels)] = np.nan
    return values


def _busiest(plane: Array) -> tuple[int, int]:
    """Where a restored plane has the most structure."""
    from scipy import ndimage

    level = np.nan_to_num(colors.scaled(plane, [colors.display_range(plane)])).mean(axis=-1)
    edges = ndimage.gaussian_gradient_magnitude(level, 1.5)
    busy = ndimage.gaussian_filter(edges, _DETAIL_SIDE / 6, mode="constant")
    y, x = np.unravel_index(busy.argmax(), busy.shape)
    return int(y), int(x)
