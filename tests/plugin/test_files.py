"""From a file to layers and back, through our reader and through napari's."""

import numpy as np
import pytest
import scipy.io
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

import napari_stnltv as st
from napari_stnltv.plugin import files, opening
from napari_stnltv.plugin.layers.catalog import file_axes, propose_axes
from napari_stnltv.plugin.layers.source import take
from napari_stnltv.plugin.widgets.chooser import Chooser

READERS = ["napari-stnltv", "napari"]


@pytest.fixture
def opened(viewer, qtbot):
    def opened(path, plugin="napari-stnltv", **options):
        layers = viewer.open(path, plugin=plugin, **options)
        qtbot.wait(1)
        return layers

    return opened


def on_screen_shape(viewer, layer):
    return tuple(layer.data.shape[d - viewer.dims.ndim + layer.ndim] for d in viewer.dims.displayed)


def test_a_file_brings_its_names_colours_place_and_optics(opened, dock, noisy, tmp_path):
    optics = st.Optics("widefield", na=1.2, immersion="water", emission=(460, 520, 610))
    scene = st.Scene(
        noisy, "CYX", (0.1, 0.1), "µm", ("a", "b", "c"), position=(700.0, -40.0),
        channel_colors=("#00ffff", "#ff8000", "#ff0000"), optics=optics,
    )  # fmt: skip
    st.write(tmp_path / "cells.ome.tif", scene)
    layers = opened(tmp_path / "cells.ome.tif")
    assert [layer.name for layer in layers] == ["a", "b", "c"]
    assert_allclose(layers[1].colormap.map(np.ones(1))[0], (1, 128 / 255, 0, 1), atol=1e-6)
    assert_allclose(layers[2].data_to_world((10, 20)), (701, -38))
    assert str(layers[0].units[0]) == "micrometer"
    widget = dock("Restore")
    assert "Pixels of 0.1 µm" in widget.image.summary.text()
    widget.blur.kind.value = "optics"
    assert widget.settings().psf == optics
    assert take(tuple(layers[1:]), "YX").about.optics.emission == (520, 610)


@pytest.mark.parametrize("reader", READERS)
def test_an_interleaved_geotiff_is_filled_in_and_keeps_its_map(
    viewer, opened, dock, press, choose_file, clean, noisy, tmp_path, reader
):
    rasterio = pytest.importorskip("rasterio")
    bands, truth = np.vstack([noisy, noisy[:2]]).astype(np.int16), np.vstack([clean, clean[:2]])
    bands[:, 6:8, 20:23] = -32768
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(30, 0, 5e5, 0, -30, 4e6)}
    sizes = {"count": 5, "height": 24, "width": 28, "dtype": "int16", "nodata": -32768}
    with rasterio.open(tmp_path / "map.tif", "w", interleave="pixel", **sizes, **place) as file:
        file.write(bands)
    layers = opened(tmp_path / "map.tif", reader)
    widget = dock("Restore")
    assert on_screen_shape(viewer, layers[0]) == (24, 28)
    assert layers[0].contrast_limits[0] > -100
    press(widget, "Run")
    choose_file(tmp_path / "map.tif")
    press(widget, "Save result", fails="would replace the input")
    widget.checker.keeper.kind.value = "16"
    choose_file(tmp_path / "filled.tif")
    press(widget, "Save result")
    with rasterio.open(tmp_path / "filled.tif") as file:
        assert (file.crs, file.transform, file.nodata) == (*place.values(), -32768)
        assert file.dtypes[0] == "int16"
        assert np.abs(file.read() - truth)[:, 6:8, 20:23].max() < 60


@pytest.mark.parametrize("reader", READERS)
def test_four_bands_are_not_colour_with_alpha(viewer, opened, dock, press, rng, tmp_path, reader):
    bands = rng.poisson((200, 400, 600, 800), (32, 34, 4)).astype(np.uint16)
    tifffile.imwrite(tmp_path / "four.tif", bands, photometric="rgb")
    count = len(opened(tmp_path / "four.tif", reader))
    press(dock("Restore"), "Run")
    means = [layer.data.mean() for layer in viewer.layers[count:]]
    assert_allclose(means, (200, 400, 600, 800), rtol=0.02)


def test_the_fourth_band_of_an_array_is_kept_unless_it_is_alpha(viewer, rng):
    bands = rng.integers(100, 900, (8, 9, 4), np.uint16)
    layers = (viewer.add_image(bands, rgb=True),)
    assert propose_axes(layers) == ("YXC", True)
    assert take(layers, "YXC").channels == 4
    bands[..., 3] = 65535
    assert take(layers, "YXC").channels == 3


def test_axes_of_one_length_are_told_apart_by_the_samples(opened, rng, tmp_path):
    cube = rng.random((9, 9, 9), np.float32)
    st.write(tmp_path / "cube.ome.tif", st.Scene(cube, "YXC"))
    (layer,) = opened(tmp_path / "cube.ome.tif", "napari")
    assert propose_axes((layer,)) == ("CYX", False)
    assert_array_equal(layer.data, np.moveaxis(cube, -1, 0))


@pytest.mark.parametrize(
    ("form", "name"), [("channels", "a.ome.tif"), ("channels", "a.hdr"), ("colour", "a.zarr")]
)
def test_a_saved_result_reopens_as_it_was(viewer, opened, dock, press, noisy, tmp_path, form, name):
    place = {"scale": (0.5, 0.5), "translate": (4, 9), "rotate": 15, "units": ("µm", "µm")}
    if form == "colour":
        viewer.add_image(np.moveaxis(noisy, 0, -1).clip(0, 255).astype(np.uint8), rgb=True, **place)
    else:
        viewer.add_image(noisy, channel_axis=0, colormap=["red", "viridis", "#4080c0"], **place)
    widget = dock("Restore")
    press(widget, "Run")
    results = widget.checker.after
    results[0].gamma, results[0].contrast_limits = 0.7, (10, 180)
    viewer.layers.selection = results
    viewer.layers.save(str(tmp_path / name), selected=True, plugin="napari-stnltv")
    names = [layer.name for layer in results]
    viewer.layers.clear()

    again = opened(tmp_path / name)
    assert [layer.name for layer in again] == (names if form == "channels" else ["a"])
    for old, new in zip(results, again, strict=True):
        assert_array_equal(new.data, old.data)
        assert_allclose(new.data_to_world((3, 5)), old.data_to_world((3, 5)))
        assert_allclose(new.colormap.map(np.array([0.3])), old.colormap.map(np.array([0.3])))
        for look in ("rgb", "gamma", "contrast_limits", "units"):
            assert getattr(new, look) == getattr(old, look)


@pytest.mark.parametrize(
    ("change", "gamma"),
    [
        ({}, 0.5),
        ({"version": 2}, 1),
        ({"channel_names": ["b"]}, 1),
        ({"layers": [{"gamma": "x"}]}, 1),
    ],
)
def test_a_stored_display_of_version_1_is_used_if_it_fits(noisy, tmp_path, change, gamma):
    look = {"name": "a", "colormap": "magma", "contrast_limits": [0, 9], "gamma": 0.5}
    display = {"version": 1, "channels": 1, "rgb": False, "layers": [look]}
    display |= {"channel_names": [], **change}
    st.write(tmp_path / "a.tif", st.Scene(noisy[0], "YX", extra={"display": display}))
    ((_, options, _),) = files.read_layers(str(tmp_path / "a.tif"))
    assert options.get("gamma", 1) == gamma


@pytest.mark.parametrize("name", ["cube", "a_long_name_without_a_dot", "cube.img", "cube.raw"])
def test_an_envi_cube_opens_by_its_data_file(opened, rng, tmp_path, name):
    cube = rng.random((8, 5, 6), np.float32)
    cube.tofile(tmp_path / name)
    fields = "samples = 6\nlines = 5\nbands = 8\ndata type = 4\ninterleave = bsq\nbyte order = 0\n"
    assert files.get_reader(str(tmp_path / "other")) is None
    (tmp_path / name).with_suffix(".hdr").write_text(f"ENVI\n{fields}")
    assert_array_equal(opened(tmp_path / name)[0].data, cube)


def test_a_mat_cube_opens_face_on_and_its_guess_can_be_corrected(
    viewer, opened, dock, qtbot, rng, tmp_path
):
    scipy.io.savemat(tmp_path / "cube.mat", {"cube": rng.random((18, 18, 44), np.float32)})
    (layer,) = opened(tmp_path / "cube.mat")
    assert on_screen_shape(viewer, layer) == (18, 18)
    image = dock("Restore").image
    assert image.summary.text().startswith("C 44 × Y 18 × X 18. A guess")
    image.axes.native.selectAll()
    qtbot.keyClicks(image.axes.native, "XCY")
    assert on_screen_shape(viewer, layer) == (18, 44)
    assert "guess" not in image.summary.text()
    assert file_axes(layer, "XCY") == "CYX"


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize("name", ["pages.tif", "array.npy"])
def test_assumed_axes_are_shown_as_a_guess(opened, dock, tmp_path, name, reader):
    stack = np.zeros((9, 20, 22), np.uint16)
    np.save(tmp_path / "array.npy", stack)
    tifffile.imwrite(tmp_path / "pages.tif", stack, metadata=None)
    opened(tmp_path / name, reader)
    assert "Z 9 × Y 20 × X 22. A guess" in dock("Restore").image.summary.text()


def test_the_other_images_of_a_file_are_offered(viewer, opened, dock, press, rng, tmp_path):
    cubes = {"north": rng.random((9, 9, 20)), "south": rng.random((12, 12, 20))}
    scipy.io.savemat(tmp_path / "two.mat", cubes)
    widget = dock("Restore")
    (first,) = opened(tmp_path / "two.mat")
    (chooser,) = viewer.window._qt_window.findChildren(Chooser)
    assert chooser.list.item(1).text() == "south: Y 12 × X 12 × C 20"
    chooser.list.setCurrentRow(1)
    press(chooser, "Open")
    assert_array_equal(viewer.layers["two south"].data, np.moveaxis(cubes["south"], -1, 0))
    assert not first.visible
    assert widget.image.source().name == "two south"


def test_a_matrix_of_bands_and_pixels_asks_for_its_shape(viewer, opened, press, rng, tmp_path):
    matrix = rng.random((8, 120))
    scipy.io.savemat(tmp_path / "pixels.mat", {"Y": matrix})
    assert opened(tmp_path / "pixels.mat") == []
    chooser = viewer.window._qt_window.findChildren(Chooser)[-1]
    chooser.shape.value = "10, 12"
    press(chooser, "Open")
    assert_array_equal(viewer.layers[0].data, matrix.reshape(8, 12, 10).transpose(0, 2, 1))


def test_a_large_file_opens_with_its_pyramid(opened, monkeypatch, rng, tmp_path):
    monkeypatch.setattr(opening, "_MOST_BYTES_LOADED", 0)
    monkeypatch.setattr(opening, "_LONGEST_SIDE", 32)
    image = rng.integers(0, 999, (2, 64, 64), np.uint16)
    with tifffile.TiffWriter(tmp_path / "slide.ome.tif") as file:
        file.write(image, subifds=1, metadata={"axes": "CYX"})
        file.write(image[:, ::2, ::2], subfiletype=1)
    layers = opened(tmp_path / "slide.ome.tif")
    assert [level.shape for level in layers[1].data] == [(64, 64), (32, 32)]
    files.write_layers(str(tmp_path / "a.tif"), [layer.as_layer_data_tuple() for layer in layers])
    assert_array_equal(st.read(tmp_path / "a.tif").data, image)


def test_files_open_as_a_stack(opened, noisy, tmp_path):
    paths = [tmp_path / f"{index}.tif" for index in range(3)]
    for path, plane in zip(paths, noisy, strict=True):
        tifffile.imwrite(path, plane)
    (layer,) = opened(paths, stack=True)
    assert_array_equal(layer.data, noisy)
    assert propose_axes((layer,)) == ("ZYX", True)


def test_the_view_goes_to_a_file_far_away_on_the_stage(viewer, opened, dock, noisy, tmp_path):
    for name, position in (("a", (1.0, 1.0)), ("b", (9000.0, 5000.0))):
        scene = st.Scene(noisy[0], "YX", (1.0, 1.0), "µm", position=position)
        st.write(tmp_path / f"{name}.tif", scene)
        opened(tmp_path / f"{name}.tif")
    camera = getattr(viewer, "scene", viewer).camera
    assert_allclose(camera.center[-2:], (9011.5, 5013.5))
    assert camera.zoom > 1
    dock("Restore").image.box.activated.emit(0)
    assert_allclose(camera.center[-2:], (12.5, 14.5))


def test_an_error_begins_with_the_name_of_the_file(tmp_path):
    (folder := tmp_path / "a long name with spaces").mkdir()
    (folder / "cut short.tif").write_bytes(b"II*\0" + bytes(3))
    with pytest.raises(ValueError, match=r"^cut short\.tif "):
        files.read_layers(str(folder / "cut short.tif"))
