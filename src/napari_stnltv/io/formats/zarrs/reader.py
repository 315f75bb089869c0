"""Read OME-Zarr of versions 0.1 to 0.6: images, plates, wells and collections; and plain arrays."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_stnltv import units
from napari_stnltv.disk.staging import is_store
from napari_stnltv.io.common import dimensions, envelope, instrument
from napari_stnltv.io.common.blocks import Box, Picked, Source, load
from napari_stnltv.io.common.contract import Reader, Request
from napari_stnltv.io.common.errors import FileFormatError, parsing, warn
from napari_stnltv.io.common.instrument import Channel
from napari_stnltv.io.common.layout import (
    axis_letter,
    channel_count,
    position_by_axis,
    with_position,
    with_spacing,
    with_time_step,
)
from napari_stnltv.io.common.limits import MOST_CHUNKS, check_count
from napari_stnltv.io.common.series import ImageEntry, choose
from napari_stnltv.io.formats.tiffs import ome_xml
from napari_stnltv.scene import Scene

UNFINISHED = f"{envelope.KEY}_unfinished"


class _Array(Source):
    def __init__(self, path: Path, array: Any):
        super().__init__(path, array.shape, array.dtype, array.chunks)
        check_count(path, math.prod(array.cdata_shape), MOST_CHUNKS, "chunks")
        self.array = array

    def read(self, box: Box) -> np.ndarray:
        with parsing(self.path, "Zarr"):
            block = self.array[box]
        # Zarr takes every absent chunk for an empty one, even if the whole store has gone.
        if not self.path.is_dir():
            raise FileFormatError(f"{self.path} was moved or deleted after it was opened.")
        return block


@dataclass(frozen=True)
class _Image:
    """`described` has a name, and may have a type and a unit, for each axis of `array`."""

    name: str
    group: Any
    array: Any
    described: list[dict[str, Any]]
    multiscale: Mapping[str, Any] | None = None

    @property
    def letters(self) -> list[str] | None:
        """With the file's own name for any axis that a scene has no place for."""
        letters = [
            {"channel": "C", "time": "T"}.get(axis.get("type", ""))
            or axis_letter(axis["name"])
            or str(axis["name"]).lower()
            for axis in self.described
        ]
        fits = len(set(letters)) == len(letters) == self.array.ndim and {"Y", "X"} <= set(letters)
        if self.multiscale is None:
            fits = fits and set(letters) <= set("TZCYX")
        return letters if fits else None

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.letters or (), self.array.shape, strict=False))


def _ome(group: Any) -> Mapping[str, Any]:
    """Return the OME attributes, which version 0.5 moved under one key."""
    return group.attrs.get("ome", group.attrs)


def _plain(name: str, array: Any) -> _Image:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    return _Image(name, array, array, [{"name": str(each)} for each in names or ()])


def _walk(path: Path, node: Any, name: str = "") -> Iterator[_Image]:
    import zarr

    if isinstance(node, zarr.Array):
        yield _plain(name, node)
        return
    ome = _ome(node)
    for index, multiscale in enumerate(ome.get("multiscales") or ()):
        own = f"{name} {multiscale.get('name') or index}".strip() if index else name
        array = node[multiscale["datasets"][0]["path"]]
        yield _Image(own, node, array, _described(multiscale), multiscale)
    if ome.get("multiscales"):
        return
    if "plate" in ome:
        children = [well["path"] for well in ome["plate"]["wells"]]
    elif "well" in ome:
        children = [image["path"] for image in ome["well"]["images"]]
    elif "bioformats2raw.layout" in ome:
        listed = _ome(node["OME"]).get("series") if "OME" in node else None
        children = listed or sorted(filter(str.isdecimal, node), key=int)
    else:
        children = sorted(node)
    for child in children:
        if child in node:
            yield from _walk(path, node[child], f"{name}/{child}".lstrip("/"))
        else:
            warn(path, f"it lists {name}/{child}, which is not in it.")


def _described(multiscale: Mapping[str, Any]) -> list[dict[str, Any]]:
    # Before version 0.4 the axes were bare names, and before 0.3 always the same five.
    axes = multiscale.get("axes", "TCZYX")
    if systems := multiscale.get("coordinateSystems"):
        # Since 0.6 they belong to the system that the arrays are mapped into.
        output = multiscale["datasets"][0]["coordinateTransformations"][-1].get("output")
        name = output.get("name") if isinstance(output, Mapping) else output
        axes = next((each for each in systems if each["name"] == name), systems[-1])["axes"]
    return [axis if isinstance(axis, dict) else {"name": axis} for axis in axes]


def _find(
    path: Path, wanted: str | None = None
) -> tuple[list[tuple[_Image, dimensions.Part]], list[ImageEntry]]:
    import zarr

    if not is_store(path):
        raise FileFormatError(f"{path} is not a Zarr store: it has no zarr.json or .zgroup.")
    root: Any = zarr.open(path, mode="r")
    if UNFINISHED in root.attrs:
        raise FileFormatError(
            f"{path} is unfinished: the run that writes it is still going or was interrupted. "
            "Run the same command again to finish it."
        )
    found, entries = [], []
    # A plate has thousands of images, and a batch asks for each in turn.
    direct = wanted is not None and "/" in wanted and ".." not in wanted and is_store(path / wanted)
    for image in _walk(path, root[wanted], wanted) if direct and wanted else _walk(path, root):
        if image.name and image.array.ndim < 2:
            continue
        for part in dimensions.parts(path, image.sizes):
            kept = {axis: size for axis, size in image.sizes.items() if axis not in part}
            axes, shape = "".join(kept) or None, tuple(kept.values()) or image.array.shape
            if "/labels/" not in f"/{image.name}/":
                name = dimensions.part_name(image.name, part, image.sizes)
                stored = image.group.attrs.get(envelope.KEY)
                layout = envelope.apply(Scene(np.broadcast_to(0, shape), axes), stored, path)
                entries.append(ImageEntry(name or "0", name, layout.axes, layout.data.shape))
                found.append((image, part))
    return found, entries


def _read(path: Path, request: Request) -> Scene:
    found, entries = _find(path, request.variable)
    if request.variable is None and all(i.name and i.multiscale is None for i, _ in found):
        raise FileFormatError(
            f"{path} is a Zarr group but not an OME-Zarr image. Give as variable, or name the "
            f"folder of, an array in it: {', '.join(e.name for e in entries) or 'there are none'}."
        )
    image, part = found[choose(path, entries, request.variable)]
    letters = image.letters or []
    array, datasets = image.array, (image.multiscale or {}).get("datasets", ())
    if 0 < request.level < len(datasets):
        array = image.group[datasets[request.level]["path"]]
    source = Picked(_Array(path, array), {letters.index(a): n for a, n in part.items()})
    axes = "".join(axis for axis in letters if axis not in part) or None
    scene = Scene(load(source, request.axes or axes, request.lazy), axes)
    if image.multiscale is None:
        return scene
    listed = _ome(image.group).get("omero", {}).get("channels", ())
    channels = [Channel(c.get("label"), instrument.hex_color(c.get("color"))) for c in listed]
    scene = instrument.with_channels(scene, channels)
    if axes is not None:
        scene = _with_converted_metadata(_placed(scene, image, path), path / image.group.path)
    return envelope.apply(scene, image.group.attrs.get(envelope.KEY), path)


def _with_converted_metadata(scene: Scene, folder: Path) -> Scene:
    """bioformats2raw keeps the OME-XML, with the optics, beside its numbered images."""
    source = folder.parent / "OME" / "METADATA.ome.xml"
    if not (folder.name.isdecimal() and source.is_file()):
        return scene
    root = ome_xml.parse(ome_xml.text_of(source), source)
    elements = [] if root is None else root.findall("{*}Image")
    if root is None or int(folder.name) >= len(elements):
        return scene
    image = ome_xml.Image(root, elements[int(folder.name)])
    stated = ome_xml.describe(scene, image, {"C": channel_count(scene)}, source)
    scene = replace(
        scene,
        optics=stated.optics,
        wavelengths=stated.wavelengths,
        wavelength_unit=stated.wavelength_unit,
        time_step=scene.time_step or stated.time_step,
    )
    return scene if scene.position else with_position(scene, position_by_axis(stated), stated.unit)


def _steps(transforms: Any) -> Iterator[Mapping[str, Any]]:
    for transform in transforms or ():
        if transform.get("type") == "sequence":
            yield from _steps(transform["transformations"])
        else:
            yield transform


def _placed(scene: Scene, image: _Image, path: Path) -> Scene:
    assert image.multiscale is not None
    letters = image.letters or []
    scale, shift = np.ones(len(letters)), np.zeros(len(letters))
    for owner in (image.multiscale["datasets"][0], image.multiscale):
        for transform in _steps(owner.get("coordinateTransformations")):
            if (
                not {"scale", "translation"} & set(transform)
                and transform.get("type") != "identity"
            ):
                warn(path, f"its {transform.get('type')} transformation was not applied.")
            factor = np.asarray(transform.get("scale", 1))
            scale, shift = scale * factor, shift * factor + transform.get("translation", 0)
    named = dict(zip(letters, (axis.get("unit") for axis in image.described), strict=True))
    unit = units.symbol(named["X"])
    spatial = [n for n, axis in enumerate(letters) if axis in ("Z", "Y", "X")]
    steps, places = (
        {letters[n]: units.convert(float(values[n]), named[letters[n]], unit) for n in spatial}
        for values in (np.abs(scale), shift)
    )
    # A scale is compulsory, so 1 without a unit says nothing.
    unitless = unit is None and (scale[spatial] != 1).any()
    steps = {axis: step for axis, step in steps.items() if named[axis] or unitless}
    scene = with_position(with_spacing(scene, steps, unit), places, unit)
    if "T" in letters:
        return with_time_step(scene, float(scale[letters.index("T")]), named["T"])
    return scene


READER = Reader("OME-Zarr", (".zarr",), _read, ("variable",), lambda path: _find(path)[1])
