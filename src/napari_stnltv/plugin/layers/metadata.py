"""Keeping a scene's metadata true while its axes are reordered and its channels picked."""

from collections.abc import Mapping
from dataclasses import replace

from napari_stnltv.io.common.layout import position_by_axis, spacing_by_axis
from napari_stnltv.io.cropping import Spans, map_of_part
from napari_stnltv.scene import Scene


def spatial(axes: str) -> str:
    return "".join(letter for letter in axes if letter in "ZYX")


def placed(
    scene: Scene, axes: str, steps: Mapping[str, float], places: Mapping[str, float]
) -> Scene:
    """`scene` without data, for an array with `axes`, with this spacing and position."""
    letters = spatial(axes)
    steps = {letter: steps[letter] for letter in letters if letter in steps}
    extra = {key: value for key, value in scene.extra.items() if key != "partial_spacing"}
    whole = len(steps) == len(letters)
    if steps and not whole:
        extra["partial_spacing"] = steps
    position = tuple(places.get(letter, 0.0) for letter in letters)
    return replace(
        scene,
        data=None,
        axes=axes,
        spacing=tuple(steps.values()) if whole else None,
        position=position if any(position) else None,
        extra=extra,
    )


def laid_out(scene: Scene, axes: str) -> Scene:
    """For the same image with its axes in another order, or with some left out or added."""
    return placed(scene, axes, spacing_by_axis(scene), position_by_axis(scene))


def of_part(scene: Scene, spans: Spans, moved: Mapping[str, float]) -> Scene:
    """For these spans of the image, whose first sample lies `moved` samples from the whole's."""
    steps, places = spacing_by_axis(scene), position_by_axis(scene)
    places = {a: places.get(a, 0.0) + moved.get(a, 0.0) * steps.get(a, 1) for a in "ZYX"}
    return placed(map_of_part(scene, spans), scene.axes or "", steps, places)


def voxel_size(scene: Scene) -> str:
    """As in "Voxels of 0.3 × 0.13 × 0.13 µm"; empty if no size is known."""
    steps = spacing_by_axis(scene)
    if not steps or (scene.unit is None and set(steps.values()) == {1}):
        return ""
    if "Z" in steps:
        kind, sizes = "Voxels", [steps[letter] for letter in "ZYX" if letter in steps]
    else:
        kind, sizes = "Pixels", list(steps.values())
    texts = [f"{size:.3g}" if size < 1000 else f"{size:.0f}" for size in sizes]
    texts = texts[:1] if kind == "Pixels" and len(set(texts)) == 1 else texts
    return f"{kind} of {' × '.join(texts)} {scene.unit or ''}".strip()
