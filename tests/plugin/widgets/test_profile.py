"""The line profile, and the reading of values at places in the world."""

from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from napari_stnltv.plugin.layers.source import take
from napari_stnltv.plugin.work.probes import Pair, profiles

RAMP = np.arange(2 * 20 * 30, dtype=np.float32).reshape(2, 20, 30)
PLACE = {
    "scale": (2, 0.5, 0.25), "translate": (0, 7, -3), "rotate": 30, "units": "µm",
    "affine": [[1, 0, 0, 0], [0, 0, -1, 5], [0, 1, 0, 2], [0, 0, 0, 1]],
}  # fmt: skip


def along(layer, *vertices):
    return np.array([layer.data_to_world(vertex) for vertex in vertices])


@pytest.mark.parametrize("zoom", [1, 2])
def test_a_result_of_a_part_lies_on_its_turned_and_lazy_input(qapp, zoom):
    from napari.layers import Image

    image = Image(da.from_array(RAMP, chunks=8), **PLACE)
    before = take((image,), "ZYX")
    grid = before.grids[0].resampled(zoom, {"Z": 1, "Y": 4, "X": 10})
    part = -RAMP[1:, 4:12, 10:20].repeat(zoom, 1).repeat(zoom, 2)
    pair = Pair(before, take((Image(part, **grid.layer_options("ZYX")),), "ZYX"))

    (x, old), (new_x, new), unit = profiles(pair, along(image, (1, 6, 2), (1, 6, 28)), range(1))
    assert unit == "µm"
    assert_allclose(x, 0.25 * np.arange(27))
    assert_array_equal(old[:, 0], RAMP[1, 6, 2:29])
    known = np.isfinite(new[:, 0])
    assert_array_equal(new[known, 0], -RAMP[1, 6, 10:20].repeat(zoom))
    assert_allclose(new_x[known].mean(), 0.25 * 12.5, atol=0.07)

    (x, old), (_, new), _ = profiles(pair, along(image, (0, 0, 0), (0, 8, 8), (0, 8, 12)), range(1))
    assert_allclose(x[-1], np.hypot(4, 2) + 1)
    assert_array_equal(old[:, 0], [*RAMP[0].diagonal()[:8], *RAMP[0, 8, 8:13]])
    assert np.isnan(new).all()


def test_abundances_are_mixed_again_and_nodata_is_a_gap(qapp):
    from napari.layers import Image

    cube = Image(RAMP)
    before = take((cube,), "CYX")
    before = replace(before, about=replace(before.about, nodata=RAMP[1, 3, 2]))
    amounts = take(tuple(Image(np.full((20, 30), n, np.float32)) for n in (1, 10)), "YX")
    pair, course = (
        Pair(before, amounts, np.array([[1, 2], [3, 4]])),
        along(cube, (1, 3, 0), (1, 3, 3)),
    )
    (_, old), (_, new), unit = profiles(pair, course, pair.channels_at(course[0]))
    assert_array_equal(old[:, 0], [690, 691, np.nan, 693])
    assert_array_equal(new[:, 0], [42] * 4)
    assert unit is None
    assert not pair.channels_at(np.array([2.0, 3, 0]))


def test_the_profile_follows_the_line_and_the_plane(viewer, dock, press, until, noisy):
    image = viewer.add_image(noisy, name="a", scale=(1, 0.5, 0.5), units="µm", axis_labels=[*"ZYX"])
    widget = dock("Restore")
    press(widget, "Run")
    checker, plot = widget.checker, widget.checker.profile
    (result,) = checker.after

    def shows(*index):
        pairs = zip(plot.lines, (image, result), strict=False)
        return plot.lines and all(np.array_equal(y, x.data[index]) for (*_, y), x in pairs)

    viewer.dims.set_current_step(0, 1)
    checker.show_profile.value = True
    until(lambda: plot.lines)
    assert [name for name, *_ in plot.lines] == ["Before", "After"]
    assert plot._labels[0] == "Distance (µm)"
    plot.layer.add_lines([[1, 2, 9], [1, 20, 9]])
    until(lambda: shows(1, slice(2, 21), 9) and plot.layer.nshapes == 1)
    assert plot.lines[0][1][-1] == 9
    viewer.dims.set_current_step(0, 2)
    until(lambda: shows(2, slice(2, 21), 9))
    assert plot.layer.data[0][0, 0] == 2

    viewer.layers.remove(plot.layer)
    until(lambda: not checker.show_profile.value)
    checker.show_profile.value = True
    until(lambda: plot.lines)
    viewer.window.remove_dock_widget(widget)
    assert list(viewer.layers) == [image, result]
