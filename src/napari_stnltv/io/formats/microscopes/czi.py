"""Zeiss CZI, through Zeiss's own `pylibCZIrw`, which also puts a scene's tiles in their places."""

from collections import defaultdict
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from napari_stnltv.io.common import dimensions, instrument
from napari_stnltv.io.common.blocks import Box, Frames
from napari_stnltv.io.common.contract import Reader, Request
from napari_stnltv.io.common.errors import FileFormatError, require, warn
from napari_stnltv.io.common.instrument import number
from napari_stnltv.io.common.layout import with_position, with_spacing, with_time_step
from napari_stnltv.io.common.series import ImageEntry, choose
from napari_stnltv.io.formats.microscopes.czi_optics import DIMENSIONS, with_channels
from napari_stnltv.io.formats.microscopes.czi_parts import check_single
from napari_stnltv.scene import Scene

# H counts the phases of structured light, and the elements of an Airyscan detector.
_APART = {
    "S": "scene",
    "B": "block",
    "V": "view",
    "I": "illumination",
    "R": "rotation",
    "H": "phase",
}
_TYPES = {
    "Gray8": ("u1", 1),
    "Gray16": ("u2", 1),
    "Gray32Float": ("f4", 1),
    "Bgr24": ("u1", 3),
    "Bgr48": ("u2", 3),
    "Bgr96Float": ("f4", 3),
}


@dataclass(frozen=True)
class _Image:
    """The sub-blocks that share a scene, a phase and so on: (T, C, Z, x, y, width, height)."""

    fixed: dict[str, int]
    blocks: np.ndarray
    channels: tuple[int, ...]
    types: dict[int, str]

    @property
    def corner(self) -> dict[str, int]:
        return dict(zip("TCZXY", self.blocks[:, :5].min(axis=0).tolist(), strict=True))

    @property
    def sizes(self) -> dict[str, int]:
        time, _, depth = (np.ptp(self.blocks[:, :3], axis=0) + 1).tolist()
        ends = (self.blocks[:, 3:5] + self.blocks[:, 5:]).max(axis=0)
        width, height = (ends - self.blocks[:, 3:5].min(axis=0)).tolist()
        samples = _TYPES[self.types[self.channels[0]]][1]
        return {
            "T": time,
            "C": len(self.channels),
            "Z": depth,
            "Y": height,
            "X": width,
            "S": samples,
        }


def _open(path: Path) -> Any:
    caveat = " (on Python 3.14 and Intel Macs it is left out: export OME-TIFF there)"
    return require("pylibCZIrw.czi", "Reading .czi", "bioio", caveat).CziReader(str(path))


class _Planes(Frames):
    kind = "CZI"

    def __init__(self, path: Path, image: _Image):
        dtype = np.result_type(*(_TYPES[image.types[c]][0] for c in image.channels))
        super().__init__(path, image.sizes, dtype, 3, whole=False)
        # A sub-block is decoded whole, so no block should be smaller.
        width, height = image.blocks[:, 5:].max(axis=0).tolist()
        self.grain = (1, 1, 1, height, width, self.shape[-1])
        self.fixed, self.corner = image.fixed, image.corner
        self.channels, self.types = image.channels, image.types

    def open(self) -> Any:
        return _open(self.path)

    def frame(self, file: Any, index: dict[str, int], box: Box) -> np.ndarray:
        rows, columns, samples = box
        left, top = self.corner["X"] + columns.start, self.corner["Y"] + rows.start
        channel = self.channels[index["C"]]
        plane = {axis: self.corner[axis] + index[axis] for axis in "TZ"}
        stored = file.read(
            roi=(left, top, columns.stop - columns.start, rows.stop - rows.start),
            plane={**self.fixed, **plane, "C": channel},
            scene=self.fixed.get("S"),
            pixel_type=self.types[channel],
        )
        # Colours are stored as blue, green, red.
        return stored[..., ::-1][..., samples]


def _find(file: Any, path: Path) -> list[_Image]:
    check_single(path)
    groups: dict[tuple[int, ...], list[tuple[int, ...]]] = defaultdict(list)
    types: dict[int, str] = {}
    present: set[str] = set()

    def note(_: int, block: Any) -> bool:
        where, place = block.coordinate.to_dict(), block.logicalRect
        present.update(where)
        types[where.get("C", 0)] = block.pixelType.name
        if (block.physicalSize.w, block.physicalSize.h) == (place.w, place.h):
            plane = (where.get(axis, 0) for axis in "TCZ")
            key = tuple(where.get(axis, 0) for axis in _APART)
            groups[key].append((*plane, place.x, place.y, place.w, place.h))
        return True

    file.enumerate_subblocks(note)
    if unknown := set(types.values()) - set(_TYPES):
        raise FileFormatError(f"{path} holds {unknown.pop()} samples, which are not read.")
    images = []
    for key in sorted(groups):
        blocks = np.array(groups[key], np.int64)
        fixed = {axis: n for axis, n in zip(_APART, key, strict=True) if axis in present}
        # Grey and colour channels cannot share an array.
        for samples in (1, 3):
            own = [c for c in np.unique(blocks[:, 1]).tolist() if _TYPES[types[c]][1] == samples]
            if own:
                images.append(_Image(fixed, blocks[np.isin(blocks[:, 1], own)], tuple(own), types))
    return images


def _metadata(file: Any) -> Element:
    try:
        return ElementTree.fromstring(file.raw_metadata)
    except (RuntimeError, ElementTree.ParseError):
        return Element("ImageDocument")


def _scene_element(root: Element, image: _Image) -> Element:
    found = root.find(f"{DIMENSIONS}/S/Scenes/Scene[@Index='{image.fixed.get('S', 0)}']")
    return Element("Scene") if found is None else found


def _entries(images: list[_Image], root: Element) -> list[ImageEntry]:
    varying = [a for a in _APART if len({image.fixed.get(a) for image in images}) > 1]
    airyscan = any("AiryScanRaw" in (kind.text or "") for kind in root.iter("ChannelType"))
    words = _APART | ({"H": "detector element"} if airyscan else {})
    entries = []
    for index, image in enumerate(images):
        labels = {axis: f"{words[axis]} {image.fixed[axis]}" for axis in varying}
        scene = _scene_element(root, image)
        if "S" in labels and scene.get("Name"):
            well = scene.findtext("ArrayName")
            labels["S"] = "-".join(dict.fromkeys(filter(None, [scene.get("Name"), well])))
        layout = dimensions.folded_layout(image.sizes)
        entries.append(ImageEntry(str(index), ", ".join(labels.values()), *layout))
    return entries


def _images(path: Path) -> list[ImageEntry]:
    with closing(_open(path)) as file:
        return _entries(_find(file, path), _metadata(file))


def _read(path: Path, request: Request) -> Scene:
    with closing(_open(path)) as file:
        images, root = _find(file, path), _metadata(file)
    image = images[choose(path, _entries(images, root), request.variable)]
    sizes = image.sizes
    source = _Planes(path, image)
    source[(-1,) * source.ndim]  # A file that was cut short fails now, and not hours into a run.
    scene = Scene(*dimensions.load_part(source, list(sizes), {}, request.lazy))
    _report_gaps(path, image)
    steps = {
        axis: 1e6
        * (number(root.findtext(f"Metadata/Scaling/Items/Distance[@Id='{axis}']/Value")) or 0)
        for axis in "ZYX"
    }
    scene = with_spacing(with_channels(scene, path, root, image.channels, sizes), steps, "µm")
    scene = with_position(scene, _stage(_scene_element(root, image)), "µm")
    return with_time_step(scene, _time_step(root, path) if sizes["T"] > 1 else None)


def _report_gaps(path: Path, image: _Image) -> None:
    sizes = image.sizes
    planned = sizes["T"] * sizes["C"] * sizes["Z"]
    if absent := planned - len(np.unique(image.blocks[:, :3], axis=0)):
        warn(path, f"{absent} of its {planned} planes were never taken, and were read as 0.")
    tiles = np.unique(image.blocks[:, 3:], axis=0)
    edges = [np.unique([tiles[:, n], tiles[:, n] + tiles[:, n + 2]]) for n in (0, 1)]
    if len(edges[0]) * len(edges[1]) > 10**7:
        return
    covered = np.zeros([len(each) - 1 for each in edges], bool)
    for x, y, width, height in tiles:
        across, down = (
            np.searchsorted(edges[0], [x, x + width]),
            np.searchsorted(edges[1], [y, y + height]),
        )
        covered[slice(*across), slice(*down)] = True
    if share := np.outer(*map(np.diff, edges))[~covered].sum() / (sizes["Y"] * sizes["X"]):
        warn(path, f"its tiles leave {share:.1%} of the image uncovered, which was read as 0.")


def _stage(scene: Element) -> dict[str, float | None]:
    point = scene.find("Positions/Position")
    places = {} if point is None else {axis: number(point.get(axis)) for axis in "XYZ"}
    centre = (scene.findtext("CenterPosition") or "").split(",")
    return places | (dict(zip("XY", map(number, centre), strict=True)) if len(centre) == 2 else {})


def _time_step(root: Element, path: Path) -> float | None:
    positions = f"{DIMENSIONS}/T/Positions"
    offsets = [float(word) for word in (root.findtext(f"{positions}/List/Offsets") or "").split()]
    stated = number(root.findtext(f"{positions}/Interval/Increment"))
    return stated or instrument.typical_step(offsets if len(offsets) > 1 else _time_stamps(path))


def _time_stamps(path: Path) -> np.ndarray:
    """The attachment of that name, in seconds. `pylibCZIrw` reads no attachments."""
    with path.open("rb") as file:
        file.seek(104)
        directory = int.from_bytes(file.read(8), "little")
        file.seek(directory)
        header = file.read(288)
        count = int.from_bytes(header[32:36], "little") if header[:12] == b"ZISRAWATTDIR" else 0
        for entry in [file.read(128) for _ in range(min(count, 1000))]:
            if entry[40:46] == b"CZTIMS":
                file.seek(int.from_bytes(entry[12:20], "little") + 292)
                stamps = min(int.from_bytes(file.read(4), "little"), 1000)
                return np.frombuffer(file.read(8 * stamps), "<f8")
    return np.empty(0)


READER = Reader("CZI", (".czi",), _read, ("variable",), _images)
