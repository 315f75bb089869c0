"""Between layers and arrays, without a window."""

import dask.array as da
import numpy as np
import pytest
from napari.components import ViewerModel
from numpy.testing import assert_allclose, assert_array_equal

import napari_stnltv as st
from napari_stnltv.plugin.layers.catalog import images_of, propose_axes
from napari_stnltv.plugin.layers.output import Output, show
from napari_stnltv.plugin.layers.results import Making
from napari_stnltv.plugin.layers.source import take
from napari_stnltv.plugin.work import checking
from napari_stnltv.plugin.work.runs import Run


@pytest.fixture
def model():
    return ViewerModel()


@pytest.mark.parametrize(
    ("shape", "layers", "axes"),
    [
        ((30, 30), 1, "YX"),
        ((2, 30, 30), 1, "CYX"),
        ((2, 30, 30), 2, "ZYX"),
        ((30, 30, 7), 1, "YXC"),
        ((20, 30, 30), 1, "ZYX"),
        ((20, 2, 30, 30), 1, "ZCYX"),
        ((9, 20, 30, 30), 1, "TZYX"),
        ((9, 20, 8, 30, 30), 1, "TZCYX"),
    ],
)
def test_a_guess_of_the_axes_is_declared(model, shape, layers, axes):
    layer = model.add_image(np.zeros(shape, np.uint8))
    assert propose_axes((layer,) * layers) == (axes, len(shape) > 2)


@pytest.mark.parametrize(
    ("layer_axes", "layers", "axes", "names", "shown"),
    [
        ("ZCYX", 1, "ZCYX", ("a", "b"), "ZCYX"),
        ("CZYX", 1, "CZYX", ("a", "b"), "ZYX"),
        ("YXC", 1, "YXC", ("a", "b"), "YX"),
        ("YXC", 1, "TYXC", None, "TYXC"),
        ("YX", 3, "TCYX", None, "TYX"),
        ("TYX", 3, "CYX", None, "YX"),
        ("CTYX", 1, "CYX", None, "CTYX"),
    ],
)
def test_outputs_overlay_and_read_back_when_axes_come_and_go(
    model, rng, layer_axes, layers, axes, names, shown
):
    sizes = {"T": 4, "Z": 5, "C": 3, "Y": 8, "X": 9}
    data, rgb = np.zeros([sizes[letter] for letter in layer_axes]), layer_axes == "YXC"
    scale = np.arange(2, 2 + data.ndim - rgb)
    sources = tuple(model.add_image(data, rgb=rgb, scale=scale, rotate=10) for _ in range(layers))
    sizes["C"] = len(names or "rgb")
    image = rng.random([sizes[letter] for letter in axes])
    made = tuple(show(model, Output(take(sources, layer_axes), image, axes, "new", names=names)))

    assert images_of(model)[-1] == made
    assert propose_axes(made) == (shown, False)
    back = take(made, shown)
    order = [back.axes.index(letter) for letter in axes]
    assert_array_equal(np.moveaxis(back.scene().data, order, range(len(axes))).squeeze(), image)
    places = [x.data_to_world((0,) * (x.ndim - 2) + (3, 4))[-2:] for x in (sources[0], made[0])]
    assert_allclose(*places)


def test_a_duplicate_is_not_one_more_channel(model, noisy):
    source = take(tuple(model.add_image(noisy, channel_axis=0)), "YX")
    made = show(model, Output(source, noisy, "CYX", "new"))
    model.add_image(made[0].data, metadata=dict(made[0].metadata))
    assert [len(image) for image in images_of(model)] == [3, 3, 1]


def test_a_lazy_result_stays_lazy(model, noisy):
    layers = tuple(model.add_image(da.from_array(plane)) for plane in noisy)
    run = Run(take(layers, "YX"), st.Settings())
    run.prepare()
    after = take(tuple(show(model, run.output(da.from_array(noisy - 2)))), run.source.layer_axes)
    removed = show(model, checking.removed(run.source, after, Making(run.settings)))
    assert all(isinstance(layer.data, da.Array) for layer in removed)
    assert_allclose(removed[1].data.compute(), 2, atol=1e-4)


def test_a_table_of_projections_gives_a_plain_image(model, clean):
    seen = st.degrade(clean, "CYX", measurements=0.5)
    run = Run(take((model.add_image(seen.data),), "YX"), seen.settings)
    run.prepare()
    (layer,) = show(model, run.output(clean))
    assert_array_equal(layer.data, clean)
