import importlib.util
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from napari_stnltv import io
from napari_stnltv.scene import Scene


@pytest.fixture
def rgba(rng):
    return rng.integers(0, 255, (20, 24, 4), dtype=np.uint8)


@pytest.mark.parametrize(
    ("mode", "axes"), [("L", "YX"), ("LA", "YX"), ("RGB", "YXC"), ("RGBA", "YXC")]
)
def test_png_keeps_alpha_out_of_the_channels(tmp_path, rgba, mode, axes):
    image = Image.fromarray(rgba).convert(mode)
    image.save(tmp_path / "in.png")
    scene = io.read(tmp_path / "in.png")
    assert scene.axes == axes
    np.testing.assert_array_equal(scene.data, image.convert(mode.rstrip("A")))
    io.write(tmp_path / "out.png", replace(scene, data=scene.data + 0.3))
    with Image.open(tmp_path / "out.png") as out:
        np.testing.assert_array_equal(out, image)


def test_alpha_through_a_float_file_and_into_one_without(tmp_path, rgba):
    Image.fromarray(rgba).save(tmp_path / "in.png")
    scene = io.read(tmp_path / "in.png")
    io.write(tmp_path / "float.tif", scene, dtype="float32")
    io.write(tmp_path / "out.png", io.read(tmp_path / "float.tif"))
    with Image.open(tmp_path / "out.png") as out:
        np.testing.assert_array_equal(out, rgba)
    with pytest.warns(io.FileWarning, match="alpha was left out"):
        io.write(tmp_path / "out.hdr", scene)
    assert io.read(tmp_path / "out.hdr").data.shape == (20, 24, 3)


def test_palette(tmp_path, rgba):
    image = Image.fromarray(rgba[..., :3]).quantize(8)
    image.save(tmp_path / "a.png")
    np.testing.assert_array_equal(io.read(tmp_path / "a.png").data, image.convert("RGB"))


def test_16_bit_grey_stays_16_bit(tmp_path, cube):
    Image.fromarray(cube[..., 0]).save(tmp_path / "in.png")
    scene = io.read(tmp_path / "in.png")
    io.write(tmp_path / "out.png", replace(scene, data=scene.data.astype(float)))
    np.testing.assert_array_equal(io.read(tmp_path / "out.png").data, cube[..., 0], strict=True)


def test_16_bit_colour_is_never_cut_to_8(tmp_path, cube):
    scene = Scene(cube[..., :3], "YXC")
    if importlib.util.find_spec("imagecodecs"):
        io.write(tmp_path / "a.png", scene)
        np.testing.assert_array_equal(io.read(tmp_path / "a.png").data, scene.data, strict=True)
    else:
        with pytest.raises(io.MissingExtraError, match="pip install imagecodecs"):
            io.check_writable(tmp_path / "a.png", scene)


def test_floats_are_not_rescaled(tmp_path, rng):
    with pytest.warns(io.FileWarning, match="never rescaled"):
        io.write(tmp_path / "a.png", Scene(rng.random((8, 8))))


def test_jpeg_is_turned_upright(tmp_path, rgba):
    exif = Image.Exif()
    exif[274] = 6
    Image.fromarray(rgba[..., :3]).save(tmp_path / "a.JPG", exif=exif)
    with Image.open(tmp_path / "a.JPG") as stored:
        np.testing.assert_array_equal(io.read(tmp_path / "a.JPG").data, np.rot90(stored, -1))


@pytest.mark.parametrize("name", ["a.png", "a.jpg"])
def test_truncated(tmp_path, rgba, name):
    path = tmp_path / name
    Image.fromarray(rgba[..., :3]).save(path)
    path.write_bytes(path.read_bytes()[:-150])
    with pytest.raises(io.FileFormatError, match="truncated"):
        io.read(path)
