"""Our reader against napari's own, on files that say nothing of themselves."""

import imageio.v3 as iio
import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import napari_stnltv as st
from napari_stnltv.plugin import files
from napari_stnltv.plugin.layers.catalog import images_of
from napari_stnltv.plugin.layers.source import take

MASK = np.zeros((34, 36), np.int32)
MASK[3:12, 3:12], MASK[20:30, 15:33] = 1, 7
RGBA = np.random.default_rng(0).integers(0, 256, (34, 36, 4), np.uint8)
GREY, RGB = RGBA[..., 0], RGBA[..., :3]
COUNTS = np.random.default_rng(0).poisson(400, MASK.shape).astype(np.int32)


def save(path, data):
    writers = {".npy": np.save, ".zarr": zarr.save_array, ".tif": tifffile.imwrite}
    writers.get(path.suffix, iio.imwrite)(path, data)


def folder_of(suffix, data):
    def write(path):
        path.mkdir()
        for number in (8, 9, 10):
            save(path / f"{number}{suffix}", np.roll(data, number))

    return write


def pyramid(path):
    group = zarr.open_group(path, mode="w")
    group["0"], group["1"] = GREY, GREY[::2, ::2]


def animation(path):
    Image.fromarray(GREY).save(path, save_all=True, append_images=[Image.fromarray(~GREY)])


PLAIN = {
    "mask.tif": MASK,
    "mask.v2.npy": MASK.astype(np.int64),
    "mask.zarr": MASK.astype(np.uint32),
    "empty.npy": 0 * MASK,
    "one plane.tif": MASK[None],
    "six axes of labels.npy": np.tile(MASK, (2, 1, 2, 1, 1, 1)),
    "six axes.npy": np.tile(GREY, (2, 1, 2, 1, 1, 1)),
    "bool.tif": MASK > 0,
    "stack.tif": np.stack([GREY] * 7),
    "colour.npy": RGB,
    "colour.jpg": RGB,
    "deep.tif": RGB * np.uint16(200),
    "float.npy": RGB / 255,
    "alpha.png": RGBA,
    "alpha.npy": RGBA,
    "animation.png": animation,
    "pyramid.zarr": pyramid,
    "pictures": folder_of(".png", RGB),
    "masks": folder_of(".tif", MASK),
}


@pytest.fixture
def said(monkeypatch):
    from napari.utils.notifications import notification_manager

    seen = []
    monkeypatch.setattr(notification_manager, "dispatch", lambda each: seen.append(each.message))
    return seen


@pytest.fixture
def opened(viewer):
    """Without drawing, which takes most of the time. `viewer` has found the plugins."""
    from napari.components import ViewerModel

    return lambda path, plugin="napari-stnltv", **more: ViewerModel().open(
        path, plugin=plugin, **more
    )


@pytest.mark.parametrize("name", PLAIN)
def test_a_plain_file_opens_as_in_napari_and_without_a_word(opened, said, tmp_path, name):
    path, content = tmp_path / name, PLAIN[name]
    content(path) if callable(content) else save(path, content)
    (theirs,), (ours,) = opened(path, "napari"), opened(path)
    assert type(ours) is type(theirs)
    for look in ("name", "rgb", "multiscale"):
        assert getattr(ours, look, None) == getattr(theirs, look, None)
    assert_array_equal(*(each.data[0] if each.multiscale else each.data for each in (ours, theirs)))
    assert not said


def test_masks_open_as_a_stack_and_long_stacks_stay_lazy(opened, monkeypatch, tmp_path):
    folder_of(".tif", MASK)(tmp_path / "masks")
    (layer,) = opened(sorted((tmp_path / "masks").iterdir()), stack=True)
    assert (type(layer).__name__, layer.data.shape) == ("Labels", (3, *MASK.shape))

    folder_of(".png", GREY)(tmp_path / "frames")
    monkeypatch.setattr(files, "_MOST_BYTES_STACKED", 0)
    paths = sorted((tmp_path / "frames").iterdir())
    (layer,) = opened(paths, stack=True)
    save(paths[2], ~GREY)
    assert_array_equal(layer.data[2], ~GREY)


def test_what_we_refuse_goes_to_napari_unless_it_would_fail_later(opened, said, tmp_path):
    Image.fromarray(GREY).save(tmp_path / "bitmap.png", "BMP")
    assert_array_equal(opened(tmp_path / "bitmap.png")[0].data, GREY)
    assert "napari's own reader opened bitmap.png" in said.pop()
    address = (tmp_path / "a.png").as_uri()
    assert files.get_reader(address).__module__.startswith("napari_builtins")
    folder_of(".tif", GREY)(tmp_path / "mixed")
    save(tmp_path / "mixed" / "9.tif", GREY[:9])
    with pytest.raises(ValueError, match="mixed"):
        files.read_layers(str(tmp_path / "mixed"))


@pytest.mark.parametrize("name", ["a.tif", "a.npy", "a.zarr"])
@pytest.mark.parametrize("data", [COUNTS // 100, MASK], ids=["counts", "flat"])
def test_whole_numbers_with_our_record_stay_an_image(opened, tmp_path, name, data):
    st.write(tmp_path / name, st.Scene(data, "YX"), dtype="int32")
    assert_array_equal(take(tuple(opened(tmp_path / name)), "YX").samples(), data)


def test_counts_stay_an_image_and_a_calibrated_mask_does_not(opened, said, tmp_path):
    sizes = {"axes": "YX", "PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5}
    for data, kind in ((COUNTS % 3, "Image"), (MASK, "Labels")):
        tifffile.imwrite(tmp_path / f"{kind}.ome.tif", data, metadata=sizes)
        (layer,) = opened(tmp_path / f"{kind}.ome.tif")
        assert (type(layer).__name__, *layer.scale) == (kind, 0.5, 0.5)
    for data, kind in ((COUNTS, "Image"), (COUNTS % 9, "Labels")):
        save(tmp_path / f"{kind}.npy", data)
        assert type(opened(tmp_path / f"{kind}.npy")[0]).__name__ == kind
    (hint,) = said
    assert "Convert to Image" in hint


def test_saved_labels_reopen_over_their_image(viewer, tmp_path):
    scene = st.Scene(np.stack([GREY] * 3), "ZYX", (2.0, 0.5, 0.5), "µm", position=(0, 70.0, 9.0))
    st.write(tmp_path / "cells.ome.tif", scene)
    (image,) = viewer.open(tmp_path / "cells.ome.tif", plugin="napari-stnltv")
    painted = viewer.add_labels(np.stack([MASK] * 3).astype(np.uint8))
    (path,) = painted.save(str(tmp_path / "painted.tif"))
    (labels,) = viewer.open(path, plugin="napari-stnltv")
    assert type(labels) is type(painted)
    assert_array_equal(labels.data, painted.data)
    labels.paint((0, 16, 2), 3)
    assert labels.data[0, 16, 2] == 3
    assert images_of(viewer) == [(image,)]
    save(tmp_path / "short.png", MASK.astype(np.uint16))
    (short,) = viewer.open(tmp_path / "short.png", plugin="napari-stnltv")
    assert_allclose(labels.data_to_world((1, 4, 6)), (2, 72, 12))
    assert_allclose(short.data_to_world((4, 6)), (72, 12))


def test_a_picture_with_alpha_is_restored_and_keeps_it(viewer, dock, press, choose_file, tmp_path):
    save(tmp_path / "logo.png", RGBA)
    viewer.open(tmp_path / "logo.png", plugin="napari-stnltv")
    widget = dock("Restore")
    press(widget, "Run")
    choose_file(tmp_path / "restored.png")
    press(widget, "Save result")
    assert_array_equal(iio.imread(tmp_path / "restored.png")[..., 3], RGBA[..., 3])


def test_a_guess_is_told_if_it_has_moved_an_axis(opened, said, tmp_path):
    save(tmp_path / "cube.npy", np.zeros((20, 20, 44)))
    opened(tmp_path / "cube.npy")
    assert said[0].startswith("Axes guessed as C 44 × Y 20 × X 20")
