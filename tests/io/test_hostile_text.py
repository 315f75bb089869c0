"""No text of a user's can alter a header: every format gives back the geometry and the samples."""

import json
import locale
import random
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import ome_types
import pytest
import rasterio
import spectral
import tifffile
import zarr
from PIL import Image

import napari_stnltv as st
from napari_stnltv import io

PIECES = (
    *"{},;=\n\r\t\0\x0b\x1a\x7f\x85\u2028\ufeff\uffff\"'<>&%\\ µ漢😀a",
    "\udc81",  # A byte of a file's name that is not UTF-8.
    "}\nsamples = 2\nx = {",
    "\nheader offset = 4\n",
    "\nbyte order = 1",
    "\n; ",
    "\ndata ignore value = 7\n",
    "rotation=30",
    '"/><Pixels SizeX="1"/>',
    "</M></Item>]]><!--",
    "&#0;",
    "</title><script>",
    '", "shape": [1], "',
    "BinaryOnly",
    "scanimage.SI.x = 1",
    "漢" * 4000,
)
TRANSFORM = (2.0, 0.0, 500.0, 0.0, -3.0, 900.0)
CRS = rasterio.crs.CRS.from_epsg(32633).to_wkt()


def texts(seed):
    chance = random.Random(seed)
    return lambda: "".join(chance.choices(PIECES, k=chance.randint(1, 6)))


def hostile(data, text, mapped):
    carried = ("description", "sensor type", "acquisition time", "lines", text())
    extra = {text(): text(), "envi": {"bands": 3, "fields": {key: text() for key in carried}}}
    extra["envi"]["fields"]["description"] = f"{{{text()}}}"
    imagej = "ImageJ=1.5\nimages=9\nslices=9\ncf=0\nc0=5\nc1=2\n"
    extra["geotiff_tags"] = {text(): text(), "TIFFTAG_IMAGEDESCRIPTION": imagej, "STNLTV": text()}
    extra["envi_projection"] = {"crs": CRS, "items": [text(), text()]}
    return st.Scene(
        data,
        "CYX",
        spacing=(3.0, 2.0),
        unit="m",
        channel_names=(text(), text(), text()),
        wavelengths=(400.0, 500.0, 600.0),
        wavelength_unit=text(),
        settings={text(): text()},
        extra=extra,
        **({"crs": CRS, "transform": TRANSFORM} if mapped else {}),
    )


def by_gdal(path):
    with rasterio.open(path) as dataset:
        assert (tuple(dataset.transform)[:6], dataset.nodata) == (TRANSFORM, None)
        assert dataset.crs.to_epsg() == 32633
        return dataset.read()


def by_envi_readers(path):
    data = by_gdal(path)
    if locale.getpreferredencoding().lower() == "utf-8":  # `spectral` knows no other way to it.
        cube = spectral.envi.open(path.with_suffix(".hdr"), path)
        np.testing.assert_array_equal(cube.read_bands(range(cube.nbands)), data.transpose(1, 2, 0))
    return data


def by_ome_readers(path):
    (image,) = ome_types.from_xml(tifffile.tiffcomment(path)).images
    assert (image.pixels.physical_size_y, image.pixels.physical_size_x) == (3, 2)
    return tifffile.imread(path)


def by_tiff_readers(path):
    np.testing.assert_array_equal(tifffile.imread(path), by_gdal(path))
    return by_gdal(path)


def by_zarr(path):
    (scales,) = json.loads((path / "zarr.json").read_bytes())["attributes"]["ome"]["multiscales"]
    assert scales["datasets"][0]["coordinateTransformations"][0]["scale"] == [1, 3, 2]
    return zarr.open_array(path / "0")[:]


def by_pillow(path):
    with Image.open(path) as image:
        return np.array(image).transpose(2, 0, 1)


READERS = {
    ".img": by_envi_readers,
    ".ome.tif": by_ome_readers,
    ".tif": by_tiff_readers,
    ".ome.zarr": by_zarr,
    ".png": by_pillow,
    ".npy": np.load,
}


@pytest.mark.parametrize("suffix", READERS)
def test_geometry_and_samples_survive_any_text(tmp_path, rng, suffix):
    data = rng.integers(0, 255, (3, 5, 7), np.uint8)
    for seed in range(25):
        scene = hostile(data, texts(seed), mapped=suffix in (".img", ".tif"))
        path = tmp_path / f"{seed} {{a, b}} = 'µ漢' &;%20{suffix}"
        io.write(path, scene)
        back = io.read(path)
        for field in ("axes", "spacing", "unit", "transform", "nodata", "wavelengths", "settings"):
            assert getattr(back, field) == getattr(scene, field), (seed, field)
        assert back.channel_names == scene.channel_names, seed
        np.testing.assert_array_equal(back.data, data, strict=True)
        np.testing.assert_array_equal(READERS[suffix](path), data, strict=True)


def test_a_report_has_the_same_elements_whatever_its_text(tmp_path, rng):
    def elements(text):
        data = rng.normal(100, 5, (2, 24, 24)).astype(np.float32)
        scene = st.Scene(data, "CYX", spacing=(1, 1), unit=text(), channel_names=(text(), text()))
        result = replace(scene, data=data / 2 + 50, settings=st.Settings(axes="CYX").to_dict())
        st.report(tmp_path / "a.html", scene, result, title=text(), overwrite=True)
        found, parser = [], HTMLParser()
        parser.handle_starttag = lambda tag, attributes: found.append((tag, *dict(attributes)))
        parser.feed((tmp_path / "a.html").read_text("utf-8"))
        return found

    plain = elements(lambda: "a")
    assert ("figure",) in plain
    assert elements(lambda: "".join(PIECES[:-1]) + "$\\frac{$") == plain
