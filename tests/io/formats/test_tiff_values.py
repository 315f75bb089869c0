"""Stored numbers become the values that they stand for."""

import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image
from skimage import data as photos

from napari_stnltv import io


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.tif"


@pytest.fixture
def stored(rng):
    return rng.integers(1, 250, (20, 90), dtype=np.uint8)


def test_a_palette_gives_the_colours_that_pillow_shows(path, reads_as):
    picture = Image.fromarray(photos.astronaut()[:60, 180:250]).quantize(200)
    picture.save(path, compression="tiff_lzw")
    reads_as(path, np.array(picture.convert("RGB")), "YXC")
    assert io.list_images(path)[0].shape == (60, 70, 3)


def test_the_palette_of_a_map_keeps_its_nodata(path, stored):
    stored = stored % 3
    place = {"transform": rasterio.Affine(2, 0, 0, 0, -2, 0), "nodata": 0}
    with rasterio.open(path, "w", "GTiff", 90, 20, 1, dtype="uint8", **place) as dataset:
        dataset.write_colormap(1, {0: (0, 0, 0), 1: (255, 0, 0), 2: (0, 9, 1)})
        dataset.write(stored, 1)
    scene = io.read(path)
    np.testing.assert_array_equal((scene.data == scene.nodata).any(-1), stored == 0)
    assert (scene.data[stored == 2] == (0, 9, 1)).all()


def test_a_grey_palette_gives_one_channel(path, stored, reads_as):
    tifffile.imwrite(path, stored, colormap=np.tile(np.arange(256, dtype="u2")[::-1] * 257, (3, 1)))
    reads_as(path, 255 - stored, "YX")


def test_imagejs_lookup_table_is_only_a_colour(path, stored, reads_as):
    green = np.outer([0, 1, 0], np.arange(256) * 256).astype("u2")
    tifffile.imwrite(path, stored, imagej=True, colormap=green)
    assert reads_as(path, stored, "YX").channel_colors == ("#00ff00",)


@pytest.mark.parametrize(("dtype", "top"), [("u1", 255), ("u2", 65535)])
def test_white_is_zero(path, stored, dtype, top, reads_as):
    tifffile.imwrite(path, stored.astype(dtype), photometric="miniswhite")
    reads_as(path, top - stored.astype(dtype), "YX")


def test_a_bilevel_picture_is_as_pillow_shows_it(path, stored):
    tifffile.imwrite(path, stored > 99, photometric="miniswhite", metadata=None)
    np.testing.assert_array_equal(io.read(path).data, np.array(Image.open(path)))


def test_a_saved_mask_is_not_inverted(path, stored):
    tifffile.imwrite(path, stored > 99)
    np.testing.assert_array_equal(io.read(path).data, stored > 99)


@pytest.mark.parametrize(
    ("calibration", "function"),
    [
        ({"cf": 0, "c0": -1000.0, "c1": 0.5}, lambda x: 0.5 * x - 1000),
        ({"cf": 1, "c0": 1.0, "c1": 2.0, "c2": 0.1}, lambda x: 1 + 2 * x + 0.1 * x**2),
        ({"cf": 4, "c0": 2.0, "c1": 0.01}, lambda x: 2 * np.exp(0.01 * x)),
        ({"cf": 21}, lambda x: np.log10(255 / x)),
    ],
)
def test_imagej_calibration(path, stored, calibration, function):
    tifffile.imwrite(path, stored, imagej=True, metadata=calibration)
    for lazy in (False, True):
        values = np.asarray(io.read(path, lazy=lazy).data)
        np.testing.assert_allclose(values, function(stored.astype(float)), rtol=1e-6)


def test_imagej_signed_integers(path, stored, reads_as):
    signed = stored.astype("i2") - 120
    calibration = {"cf": 0, "c0": -32768.0, "c1": 1.0}
    tifffile.imwrite(
        path, (signed.astype(int) + 32768).astype("u2"), imagej=True, metadata=calibration
    )
    reads_as(path, signed, "YX")


def test_imagej_units_and_origin(path, stored):
    metadata = {"axes": "TYX", "unit": "um", "finterval": 40, "tunit": "msec", "xorigin": -10}
    resolution = {"resolution": (2e4, 4e4), "resolutionunit": "CENTIMETER"}
    tifffile.imwrite(path, np.stack([stored, stored]), imagej=True, metadata=metadata, **resolution)
    scene = io.read(path)
    assert (*scene.spacing, *scene.position, scene.time_step) == pytest.approx(
        (0.25, 0.5, 0, 5, 0.04)
    )


def test_a_qptiff(tmp_path, stored, reads_as):
    def write(data, kind, more=""):
        root = "PerkinElmer-QPI-ImageDescription"
        text = f"<{root}><ImageType>{kind}</ImageType>{more}</{root}>"
        options = {"resolution": (2e4, 2e4), "resolutionunit": 3, "metadata": None}
        file.write(data, software="PerkinElmer-QPI", description=text, **options)

    with tifffile.TiffWriter(tmp_path / "a.qptiff") as file:
        write(stored, "FullResolution", "<Name>DAPI</Name><Color>0,0,255</Color>")
        write(stored // 2, "FullResolution", "<Name>Cy5</Name><Biomarker>CD8</Biomarker>")
        write(np.ones((5, 7, 3), "u1"), "Thumbnail")
    scene = reads_as(tmp_path / "a.qptiff", np.stack([stored, stored // 2]), "CYX")
    assert (scene.channel_names, scene.channel_colors[0]) == (("DAPI", "CD8"), "#0000ff")
    assert scene.spacing == (0.5, 0.5)
    assert [entry.auxiliary for entry in io.list_images(tmp_path / "a.qptiff")] == [False, True]


def test_a_tiff_is_known_whatever_its_name(tmp_path, stored, reads_as):
    tifffile.imwrite(tmp_path / "a.gel2", stored)
    reads_as(tmp_path / "a.gel2", stored, "YX")


def test_the_pixel_size_of_aperio_and_metamorph(path, stored):
    tifffile.imwrite(path, stored, description="Aperio Image\n|MPP = 0.25|", metadata=None)
    assert io.read(path).spacing == (0.25, 0.25)
    stated = [
        ("state", "bool", "on"),
        ("x", "float", 2),
        ("y", "float", 3),
        ("units", "string", "um"),
    ]
    props = "".join(
        f'<prop id="spatial-calibration-{k}" type="{t}" value="{v}"/>' for k, t, v in stated
    )
    text = f"<MetaData><PlaneInfo>{props}</PlaneInfo></MetaData>"
    tifffile.imwrite(path, stored, description=text, software="MetaSeries", metadata=None)
    assert (io.read(path).spacing, io.read(path).unit) == ((3, 2), "µm")
