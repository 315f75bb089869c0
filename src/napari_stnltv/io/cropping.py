"""What a file says of an image, made true of a part of it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from napari_stnltv.io.common.layout import sizes
from napari_stnltv.io.derived import INPUT, envi_off_its_grid, fingerprint, without
from napari_stnltv.optics.microscope import PER_CHANNEL
from napari_stnltv.scene import Scene, stated_part

# (start, stop) along each axis that is not taken whole.
Spans = Mapping[str, tuple[int, int]]

_BAND_LISTS = ("fwhm", "scales", "offsets")


def index_of(spans: Spans, axes: str) -> tuple[slice, ...]:
    return tuple(slice(*spans[a]) if a in spans else slice(None) for a in axes)


def cropped(array: Any, axes: str, spans: Spans) -> Any:
    """An axis of length one stands for the whole of the image's, and stays."""
    long = {a: spans[a] for a, n in zip(axes, array.shape, strict=True) if a in spans and n > 1}
    return array[index_of(long, axes)]


def with_channels(scene: Scene, picked: Sequence[int] | None) -> Scene:
    """For the channels with the numbers `picked`, or for others altogether if that is None."""

    def pick(values: Any) -> Any:
        return None if values is None or picked is None else tuple(values[i] for i in picked)

    optics = scene.optics
    if optics is not None:
        own = {name: getattr(optics, name) for name in PER_CHANNEL}
        optics = replace(optics, **{k: pick(v) for k, v in own.items() if isinstance(v, tuple)})
    return replace(
        scene,
        channel_names=pick(scene.channel_names),
        channel_colors=pick(scene.channel_colors),
        wavelengths=pick(scene.wavelengths),
        bad_channels=tuple(
            new for new, old in enumerate(picked or ()) if old in scene.bad_channels
        ),
        optics=optics,
    )


def map_of_part(scene: Scene, spans: Spans) -> Scene:
    """With the channels, the map, and all in `extra` that goes by pixels or bands, for these."""
    row, column = (spans.get(letter, (0, 0))[0] for letter in "YX")
    if scene.transform is not None:
        a, b, x, d, e, y = scene.transform
        moved = (a, b, x + a * column + b * row, d, e, y + d * column + e * row)
        scene = replace(scene, transform=moved)
    extra: dict[str, Any] = dict(scene.extra)
    if "gcps" in extra:
        extra["gcps"] = [[r - row, c - column, *rest] for r, c, *rest in extra["gcps"]]
    if "rpcs" in extra:
        extra["rpcs"] = rpcs = dict(extra["rpcs"])
        for name, start in (("LINE_OFF", row), ("SAMP_OFF", column)):
            rpcs[name] = str(float(rpcs[name]) - start)
    if "envi" in extra and (row or column):
        extra["envi"] = envi_off_its_grid(extra["envi"])
    plain = (scene.axes or "").replace("C", "")
    if "alpha" in extra and extra["alpha"].ndim == len(plain):
        extra["alpha"] = cropped(extra["alpha"], plain, spans)
    if "C" in spans:
        scene = with_channels(scene, range(*spans["C"]))
        extra.pop("rgb", None)
        extra |= {key: extra[key][slice(*spans["C"])] for key in _BAND_LISTS if extra.get(key)}
    return replace(scene, extra=extra)


def input_of(result: Scene, image: Scene) -> Scene:
    """The part of `image` that `result` was made from, which may be all of it."""
    if not (spans := stated_part(result)):
        return image
    # The run was told what the axes are, which a file may have left open or had wrong.
    for axes in (image.axes, (result.settings or {}).get("axes")):
        if len(axes or "") != image.data.ndim:
            continue
        whole = replace(image, axes=axes)
        candidates = [whole]  # It may have been cut out already.
        if all(0 <= i < j <= sizes(whole).get(a, 0) for a, (i, j) in spans.items()):
            data = whole.data[index_of(spans, axes or "")]
            candidates.insert(0, replace(map_of_part(whole, spans), data=data))
        # Any image that is large enough has such a part, so the size proves nothing.
        for each in candidates:
            if fingerprint(each) == result.extra[INPUT].get("fingerprint"):
                return without(each, "axes_guessed")
    raise ValueError(
        "The result was made from a part of another image. Give the image that was restored."
    )
