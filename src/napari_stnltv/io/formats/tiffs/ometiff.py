"""Write OME-TIFF."""

import itertools
import math
import uuid
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from napari_stnltv import __version__, units
from napari_stnltv.core.kernels.pool import thread_count
from napari_stnltv.io.common import envelope, pyramid
from napari_stnltv.io.common.contract import COMMON_DTYPES, Writer
from napari_stnltv.io.common.encode import Encoder
from napari_stnltv.io.common.layout import (
    alpha_of,
    channel_count,
    pixels_per,
    position_by_axis,
    sizes,
    spacing_by_axis,
)
from napari_stnltv.io.common.light_path import LARGEST_PROJECTED_PINHOLE
from napari_stnltv.io.common.raw import RawArray, fill
from napari_stnltv.io.formats.sidecars import stale_sidecars
from napari_stnltv.optics.microscope import Optics, airy_units
from napari_stnltv.scene import Scene

# Classic TIFF, which more programs read, ends at 4 GiB including the tags.
_CLASSIC_BYTES = 2**32 - 2**28
# Higher levels of Deflate take several times as long, and save a few per cent on such images.
_DEFLATE_LEVEL = 1
_TILE = 256
_SCHEMA = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
_MODES = {
    "widefield": "WideField",
    "confocal": "LaserScanningConfocalMicroscopy",
    "spinning-disc": "SpinningDiskConfocal",
    "two-photon": "MultiPhotonMicroscopy",
    "light-sheet": "SPIM",
    "brightfield": "BrightField",
}


def _add(parent: Element, tag: str, **attributes: Any) -> Element:
    stated = {key: str(value) for key, value in attributes.items() if value is not None}
    return ElementTree.SubElement(parent, tag, stated)


def _lengths(name: str, values: dict[str, float], unit: str | None) -> dict[str, Any]:
    if not units.name(unit):
        return {}
    symbols = {f"{name}{axis}Unit": units.symbol(unit) for axis in values}
    return {f"{name}{axis}": value for axis, value in values.items()} | symbols


def _xml(scene: Scene, order: str, size: dict[str, int], dtype: np.dtype) -> bytes:
    root = Element("OME", xmlns=_SCHEMA, UUID=uuid.uuid4().urn)
    root.set("Creator", f"napari-stnltv {__version__}")
    optics = scene.optics or Optics()
    if has_objective := bool(optics.na or optics.immersion):
        instrument = _add(root, "Instrument", ID="Instrument:0")
        _add(instrument, "Objective", ID="Objective:0", LensNA=optics.na)
    image = _add(root, "Image", ID="Image:0", Name="Image0")
    if packing := scene.extra.get(envelope.PACKING):
        _add(image, "Description").text = packing["note"]
    if has_objective:
        _add(image, "InstrumentRef", ID="Instrument:0")
        _add(image, "ObjectiveSettings", ID="Objective:0", RefractiveIndex=optics.immersion)
    interleaved = order.endswith("C")
    planes = [axis for axis in order if axis not in "YX" and not (interleaved and axis == "C")]
    pixels = _add(
        image,
        "Pixels",
        ID="Pixels:0",
        DimensionOrder="".join(dict.fromkeys(["X", "Y", *reversed(planes), *"CZT"])),
        Type={"float32": "float", "float64": "double"}.get(dtype.name, dtype.name),
        **{f"Size{axis}": size.get(axis, 1) for axis in "XYZCT"},
        Interleaved="true" if interleaved else None,
        **_lengths("PhysicalSize", spacing_by_axis(scene), scene.unit),
        TimeIncrement=scene.time_step,
    )
    if interleaved:
        _add(pixels, "Channel", ID="Channel:0:0", SamplesPerPixel=size["C"])
    else:
        for index, attributes in enumerate(_channels(scene, optics)):
            _add(pixels, "Channel", ID=f"Channel:0:{index}", SamplesPerPixel=1, **attributes)
    _add(pixels, "TiffData", IFD=0, PlaneCount=math.prod(size[axis] for axis in planes))
    if place := _lengths("Position", position_by_axis(scene), scene.unit):
        _add(pixels, "Plane", TheZ=0, TheT=0, TheC=0, **place)
    _add(image, "AnnotationRef", ID="Annotation:0")
    annotation = _add(_add(root, "StructuredAnnotations"), "MapAnnotation", ID="Annotation:0")
    _add(_add(annotation, "Value"), "M", K=envelope.KEY).text = envelope.dumps(scene)
    return b'<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root, "utf-8")


def _channels(scene: Scene, optics: Optics) -> Iterator[dict[str, Any]]:
    wavelengths = [None] * channel_count(scene)
    if scene.wavelengths is not None and units.name(scene.wavelength_unit):
        wavelengths = units.nanometres(scene.wavelengths, scene.wavelength_unit).tolist()
    for index, wavelength in enumerate(wavelengths):
        own: Any = optics.channel(index)
        emission = own.emission or wavelength
        attributes = {
            "AcquisitionMode": _MODES.get(own.modality),
            "IlluminationType": "Transmitted" if own.modality == "brightfield" else None,
            "EmissionWavelength": emission if emission and 0 < emission < math.inf else None,
            "ExcitationWavelength": own.excitation,
        }
        if own.pinhole and own.na and own.emission:
            diameter = own.pinhole / airy_units(1, own.na, own.emission)
            attributes["PinholeSize"] = diameter if diameter < LARGEST_PROJECTED_PINHOLE else None
        if scene.channel_names is not None:
            # XML cannot hold control characters.
            attributes["Name"] = "".join(filter(str.isprintable, scene.channel_names[index]))
        if scene.channel_colors is not None:
            rgba = bytes.fromhex(f"{scene.channel_colors[index][1:]}ff")
            attributes["Color"] = int.from_bytes(rgba, "big", signed=True)
        yield attributes


def _write(paths: tuple[Path, ...], scene: Scene, encoder: Encoder) -> None:
    import tifffile

    size, dtype = sizes(scene), encoder.dtype
    options: dict[str, Any] = {"photometric": "minisblack", "dtype": dtype, "metadata": None}
    # The planes may come in any order, but Y and X must be last.
    order = "".join(axis for axis in size if axis not in "YX") + "YX"
    if alpha_of(scene) is not None:
        order = order.replace("C", "") + "C"
        size["C"] = channel_count(scene) + 1
        options |= {
            "photometric": "rgb" if size["C"] == 4 else "minisblack",
            "planarconfig": "contig",
            "extrasamples": ["unassalpha"],
        }
    shape = tuple(size[axis] for axis in order)
    shapes = pyramid.level_shapes(order, shape, dtype.itemsize)
    pages = len(shapes) * math.prod(shape) // (size["Y"] * size["X"])
    # Tiles are stored whole, and noise may grow a little when it is compressed.
    padded = (size["Y"] + _TILE) * (size["X"] + _TILE) / (size["Y"] * size["X"])
    total = sum(map(math.prod, shapes)) * dtype.itemsize * (padded if len(shapes) > 1 else 1.01)
    bigtiff = total + 512 * pages > _CLASSIC_BYTES
    first: dict[str, Any] = {"description": _xml(scene, order, size, dtype)}
    # For programs that know no OME. The tags hold a ratio of two 32-bit numbers.
    if (density := pixels_per(scene, "cm")) and all(1e-6 < each < 2**32 for each in density):
        first |= {"resolution": density, "resolutionunit": "CENTIMETER"}
    pieces = encoder.pieces_with_alpha(order)
    with tifffile.TiffWriter(paths[0], bigtiff=bigtiff, byteorder="<", ome=False) as tif:
        if pyramid.is_large(order, shape, dtype.itemsize):
            _write_levels(tif, paths[0], pieces, order, shapes, scene.nodata, options, first)
            return
        # tifffile lays out an empty uncompressed file, into which blocks can go in any order.
        rows = max(1, 2**18 // (size["X"] * dtype.itemsize))
        flat = _as_pages(shape, order)
        place = tif.write(shape=flat, rowsperstrip=rows, returnoffset=True, **options, **first)
    assert place is not None
    fill(paths[0], place[0], shape, pieces)


def _as_pages(shape: tuple[int, ...], order: str) -> tuple[int, ...]:
    """With one axis for all the pages, so that tifffile takes no other for a page's samples."""
    rows = order.index("Y")
    return math.prod(shape[:rows]), *shape[rows:]


def _write_levels(
    tif: Any,
    path: Path,
    pieces: Any,
    order: str,
    shapes: list[tuple[int, ...]],
    nodata: float | None,
    options: dict[str, Any],
    first: dict[str, Any],
) -> None:
    dtype = options["dtype"]
    options = options | {"compression": "zlib", "compressionargs": {"level": _DEFLATE_LEVEL}}
    # Few readers know the predictor for floats. tifffile would gather 512 MB to compress at once.
    options |= {"predictor": dtype.kind != "f", "buffersize": 2**19, "maxworkers": thread_count()}
    tiled = len(shapes) > 1
    if tiled:
        sides = (shapes[0][order.index(axis)] for axis in "YX")
        options["tile"] = tuple(min(_TILE, -(-side // 16) * 16) for side in sides)
        first = first | {"subifds": len(shapes) - 1}
    with ExitStack() as spools:
        for level, shape in enumerate(shapes):
            samples = spools.enter_context(pyramid.spooled(path, pieces, shape, dtype))
            segments = _segments(samples, order.index("Y"), options.get("tile"))
            own = {"subfiletype": 1} if level else first
            tif.write(segments, shape=_as_pages(shape, order), **options, **own)
            pieces = pyramid.reduced_pieces(samples, order, nodata)


def _segments(samples: RawArray, rows: int, tile: tuple[int, int] | None) -> Iterator[np.ndarray]:
    """The tiles of each page in turn, or the whole pages."""
    height, width = samples.shape[rows : rows + 2]
    down, across = tile or (height, width)
    for page in np.ndindex(samples.shape[:rows]):
        for y, x in itertools.product(range(0, height, down), range(0, width, across)):
            segment = samples[(*page, slice(y, y + down), slice(x, x + across))]
            # tifffile would fill a ragged tile itself, but lays a single column along a row.
            rest = [(0, down - segment.shape[0]), (0, across - segment.shape[1]), (0, 0)]
            yield np.pad(segment, rest[: segment.ndim])


WRITER: Writer = Writer(
    "OME-TIFF",
    (".ome.tif", ".ome.tiff", ".tif", ".tiff"),
    _write,
    dtypes=COMMON_DTYPES,
    holds_alpha=lambda scene: channel_count(scene) in (1, 3),
    stale=stale_sidecars,
)
