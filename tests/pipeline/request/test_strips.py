from functools import partial

import numpy as np
from pictures import cube, noisy, rms
from scipy import ndimage

import napari_stnltv as st
from napari_stnltv.pipeline.request import strips


def test_strips_give_what_the_whole_array_gives(monkeypatch, rng):
    monkeypatch.setattr(strips, "_STRIP", 100)
    array, heights = rng.random((2, 50, 7, 3)), []

    def highest(part):
        heights.append(part.shape[1])
        return ndimage.maximum_filter(part, 5, axes=(1,))[..., :2] > 0.9

    np.testing.assert_array_equal(strips.by_strips(highest, array, margin=2), highest(array))
    assert len(heights) == 5


def test_a_cube_is_restored_alike_in_strips(monkeypatch):
    data = noisy(cube(96, 30), 5)
    data[47:50, 20:23] += 40 * np.cos(np.arange(30))
    data[70, 70, 3] = 5000
    restore = partial(st.restore, data, "YXC")
    whole = restore().image
    monkeypatch.setattr(strips, "_STRIP", 1000)
    cut = restore(threads=3).image
    np.testing.assert_array_equal(cut, restore(threads=1).image)
    assert rms(cut - whole) < 0.05
    assert np.abs(cut - whole).max() < 5
