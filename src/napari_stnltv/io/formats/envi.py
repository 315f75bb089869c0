"""ENVI images and spectral libraries: a text header beside a file of raw samples."""

import glob
import math
import warnings
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import numpy as np

from napari_stnltv import units
from napari_stnltv.io.common import envelope
from napari_stnltv.io.common.blocks import load
from napari_stnltv.io.common.contract import Reader, Request, Writer
from napari_stnltv.io.common.encode import Encoder
from napari_stnltv.io.common.errors import FileFormatError, warn
from napari_stnltv.io.common.layout import arrange, channel_count, per_channel, sizes
from napari_stnltv.io.common.raw import RawArray, fill
from napari_stnltv.io.formats.envi_header import Header, braced, write_header
from napari_stnltv.io.formats.envi_map import map_fields, read_map
from napari_stnltv.io.formats.sidecars import sidecars, stale_sidecars
from napari_stnltv.scene import Scene

_TYPES = {
    "uint8": 1,
    "uint16": 12,
    "int16": 2,
    "uint32": 13,
    "int32": 3,
    "uint64": 15,
    "int64": 14,
    "float32": 4,
    "float64": 5,
}
_INTERLEAVES = {"bsq": "CYX", "bil": "YCX", "bip": "YXC"}
_DATA_SUFFIXES = (".img", ".dat", ".raw", ".bsq", ".bil", ".bip", ".bin")
# Header lists with a number for each band, and their keys in `Scene.extra`.
_BAND_LISTS = {"fwhm": "fwhm", "data gain values": "scales", "data offset values": "offsets"}
# Fields that a restoration leaves true.
_CARRIED = (
    "acquisition time",
    "cloud cover",
    "default bands",
    "description",
    "geo points",
    "pixel size",
    "projection info",
    "reflectance scale factor",
    "rpc info",
    "sensor type",
    "solar irradiance",
    "sun azimuth",
    "sun elevation",
    "x start",
    "y start",
)


def header_for(path: Path) -> Path | None:
    """Return the header that goes with a header or a data file, if there is one."""
    if path.suffix.lower() == ".hdr":
        return path
    return next(filter(Path.is_file, _header_names(path)), None)


def _header_names(data: Path) -> list[Path]:
    """In the order in which readers try them."""
    stems = (data.name, data.stem)
    return [data.with_name(stem + suffix) for stem in stems for suffix in (".hdr", ".HDR")]


def would_describe(header: Path, data: Path) -> bool:
    """Tell whether a new file would become the header of a file in the same folder."""
    for name in _header_names(data):
        if name.is_file():
            return False
        if name.name.lower() == header.name.lower():
            return True
    return False


def is_usual_data_name(data: Path, header: Path) -> bool:
    ending = data.suffix.lower() if data.stem == header.stem else None
    return data.name == header.stem or ending in (*_DATA_SUFFIXES, ".sli")


def is_image_header(path: Path) -> bool:
    """Tell whether a file is the header of an image in ENVI's own format."""
    if path.suffix.lower() != ".hdr":
        return False
    try:
        kind = (Header(path).text("file type") or "").lower()
    except OSError:
        return True
    except FileFormatError:
        # A damaged header should fail in its batch, and not be passed over.
        return path.read_bytes().lstrip().upper().startswith(b"ENVI")
    return "library" not in kind and "tiff" not in kind


def _open_header(path: Path) -> Header:
    found = header_for(path)
    if found is None:
        raise FileFormatError(f"{path} has no header: put {path.stem}.hdr beside it.")
    return Header(found)


def _is_library(header: Header) -> bool:
    return "library" in (header.text("file type") or "").lower()


def _data_file(header: Header, size: int) -> Path:
    stem = header.path.with_suffix("")
    if envelope.KEY in header.fields and _files(header.path)[0].is_file():
        return _files(header.path)[0]
    others = sorted(stem.parent.glob(glob.escape(stem.name) + ".*"))
    beside = [p for p in (stem, *others) if p.is_file() and header_for(p) != p]
    beside = [p for p in beside if p == stem or p.stem == stem.name]
    usual = [p for p in beside if is_usual_data_name(p, header.path)]
    exact = [p for p in usual or beside if p.stat().st_size == size]
    found = exact or usual
    if len(found) == 1:
        return found[0]
    if found:
        names = " or ".join(p.name for p in found)
        raise FileFormatError(f"{header.path} may describe {names}: name the data file instead.")
    raise FileFormatError(
        f"{header.path} has no data file of {size:,} bytes beside it, such as {stem.name}.img: "
        "put it there, or name the data file instead."
    )


def _stored_dtype(header: Header) -> np.dtype:
    code = header.integer("data type")
    name = next((name for name, known in _TYPES.items() if known == code), None)
    if name is None:
        codes = ", ".join(map(str, sorted(_TYPES.values())))
        raise header.error("data type", f"is {code}, but only the real types {codes} are read.")
    if "byte order" not in header.fields and name != "uint8":
        warn(header.path, "it has no byte order, so little-endian (byte order = 0) was assumed.")
    order = header.integer("byte order", 0)
    if order > 1:
        raise header.error("byte order", f"must be 0 or 1; it is {order}.")
    return np.dtype(name).newbyteorder(">" if order else "<")


def _locate(path: Path, header: Header) -> Path:
    """Return the data file."""
    if path != header.path:
        return path
    count = math.prod(header.integer(key, least=1) for key in ("lines", "samples", "bands"))
    with warnings.catch_warnings(action="ignore"):
        size = count * _stored_dtype(header).itemsize
    return _data_file(header, header.integer("header offset", 0) + size)


def _samples(path: Path, header: Header, lazy: bool) -> Any:
    """Return the samples as YXC."""
    keys = {"Y": "lines", "X": "samples", "C": "bands"}
    size = {axis: header.integer(key, least=1) for axis, key in keys.items()}
    if "interleave" not in header.fields and size["C"] > 1:
        warn(header.path, "it has no interleave, so bsq was assumed.")
    order = _INTERLEAVES.get((header.text("interleave") or "bsq").lower())
    if order is None:
        raise header.error("interleave", f"is {header.text('interleave')!r}, not bsq, bil or bip.")
    if header.integer("file compression", 0):
        raise FileFormatError(
            f"The data of {header.path} is compressed: unpack it with gunzip, "
            "and remove 'file compression' from the header."
        )
    dtype, offset = _stored_dtype(header), header.integer("header offset", 0)
    needed = offset + math.prod(size.values()) * dtype.itemsize
    path = _locate(path, header)
    source = RawArray(path, offset, [size[axis] for axis in order], dtype)
    if (held := path.stat().st_size) > needed:
        warn(path, f"it holds {held:,} bytes, but its header describes only {needed:,}.")
    return arrange(load(source, order, lazy), order, "YXC")


def _wavelengths(header: Header, count: int) -> tuple[tuple[float, ...] | None, str | None]:
    unit = units.symbol(header.text("wavelength units"))
    values = None if (unit or "").lower() == "index" else header.numbers("wavelength", count)
    return values, unit if values else None


def _read(path: Path, request: Request) -> Scene:
    header = _open_header(path)
    if _is_library(header):
        raise FileFormatError(f"{path} is a spectral library, not an image: use it as spectra.")
    data = _samples(path, header, request.lazy)
    bands = data.shape[2]
    wavelengths, unit = _wavelengths(header, bands)
    carried = {key: header.fields[key] for key in _CARRIED if key in header.fields}
    extra: dict[str, Any] = {"envi": {"bands": bands, "fields": carried}}
    for field, key in _BAND_LISTS.items():
        if values := header.numbers(field, bands):
            extra[key] = list(values)
    scene = Scene(
        data,
        "YXC",
        channel_names=header.items("band names", bands),
        wavelengths=wavelengths,
        wavelength_unit=unit,
        nodata=header.number("data ignore value"),
        bad_channels=tuple(i for i, ok in enumerate(header.numbers("bbl", bands) or ()) if not ok),
        extra=extra,
    )
    scene = read_map(scene, header, _locate(path, header))
    record = header.text(envelope.KEY)
    record = record and unquote(record.replace(" ", ""))
    native = ("nodata", "bad_channels")
    recorded = envelope.apply(scene, record, path, native)
    # Only a sheared map is in the record alone. Any other that the header lacks was taken out.
    if scene.transform is None and "map info" in map_fields(recorded):
        return envelope.apply(scene, record, path, (*native, "transform", "crs"))
    return recorded


def _input_files(path: Path) -> list[Path]:
    header = _open_header(path)
    data = _locate(path, header)
    return [header.path, data, *sidecars(data)]


def _stale(path: Path) -> list[Path]:
    data, header = _files(path)
    # Readers look for this other name of a header first.
    rival = data.with_name(f"{data.name}.hdr")
    return stale_sidecars(data) + [rival] * (rival != header and rival.is_file())


def read_library(path: Path) -> Scene:
    """Open a spectral library, as one row for each spectrum, with their names in `extra`."""
    header = _open_header(path)
    if not _is_library(header) and header.integer("bands") != 1:
        raise FileFormatError(f"{path} is an image, not an ENVI spectral library.")
    values = _samples(path, header, lazy=False)[..., 0]
    wavelengths, unit = _wavelengths(header, values.shape[1])
    return Scene(
        values,
        wavelengths=wavelengths,
        wavelength_unit=unit,
        nodata=header.number("data ignore value"),
        extra={"names": header.items("spectra names", len(values))},
    )


def _files(path: Path) -> tuple[Path, Path]:
    if path.suffix.lower() != ".hdr":
        return path, path.with_suffix(".hdr")
    named_in_full = path.stem.lower().endswith(".img")
    return path.with_suffix("" if named_in_full else ".img"), path


def _write(paths: tuple[Path, ...], scene: Scene, encoder: Encoder) -> None:
    size, bands = sizes(scene), channel_count(scene)
    fields: dict[str, object] = {
        "samples": size["X"],
        "lines": size["Y"],
        "bands": bands,
        "header offset": 0,
        "file type": "ENVI Standard",
        "data type": _TYPES[encoder.dtype.name],
        "interleave": "bsq",
        "byte order": 0,
        "data ignore value": scene.nodata,
        "wavelength units": units.envi_name(scene.wavelength_unit),
        **map_fields(scene),
    }
    original = scene.extra.get("envi", {})
    if original.get("bands") == bands:
        carried = {key: value for key, value in original["fields"].items() if key in _CARRIED}
        fields = fields | carried | map_fields(scene)
    good = [int(band not in scene.bad_channels) for band in range(bands)]
    lists = {
        "band names": scene.channel_names,
        "wavelength": scene.wavelengths,
        "bbl": None if all(good) else good,
        **{field: per_channel(scene, key) for field, key in _BAND_LISTS.items()},
    }
    fields |= {field: braced(values) for field, values in lists.items() if values is not None}
    # Braces and commas have a meaning in a header, so the record is percent-encoded.
    fields[envelope.KEY] = braced([quote(envelope.dumps(scene), safe='":[]')])

    paths[0].touch()
    fill(paths[0], 0, (bands, size["Y"], size["X"]), encoder.pieces("CYX"))
    write_header(paths[1], fields)


READER = Reader("ENVI", (".hdr", *_DATA_SUFFIXES), _read, files=_input_files)
WRITER: Writer = Writer(
    "ENVI", (".hdr", ".img"), _write, dtypes=tuple(_TYPES), axes="CYX", files=_files, stale=_stale
)
