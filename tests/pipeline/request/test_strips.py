from functools import partial

import numpy as np
from pictures import cells, cube, noisy, rms
from scipy import ndimage
from skimage import data as photos

import napari_stnltv as st
from napari_stnltv.pipeline.noise.calibration import without_outliers
from napari_stnltv.pipeline.noise.channels import Channels
from napari_stnltv.pipeline.request import strips


def test_strips_give_what_the_whole_array_gives(monkeypatch, rng):
    monkeypatch.setattr(strips, "_STRIP", 100)
    array, heights = rng.random((2, 50, 7, 3)), []

    def highest(part):
        heights.append(part.shape[1])
        return ndimage.maximum_filter(part, 5, axes=(1,))[..., :2] > 0.9

    np.testing.assert_array_equal(strips.by_strips(highest, array, margin=2), highest(array))
    assert len(heights) == 5


def test_a_stack_is_restored_alike_by_planes(monkeypatch, rng):
    data = rng.poisson(20 * cells((12, 48, 48))).astype(float)
    data[5, 20, 20, 0] = 5000
    restore = partial(st.restore, data, "ZYXC")
    monkeypatch.setattr(strips, "_LEAST_STRIP", data.size)
    whole = restore().image
    monkeypatch.setattr(strips, "_STRIP", data[0].size)
    assert strips.by_planes(lambda part: np.full(part.shape, len(part)), data).max() == 1
    cut = restore(threads=3).image
    np.testing.assert_array_equal(cut, restore(threads=1).image)
    np.testing.assert_allclose(cut, whole, atol=1e-3)
    assert cut.max() < 100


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


def test_a_gap_in_one_of_channels_that_share_noise_has_no_seam(monkeypatch):
    clean = photos.astronaut()[20:180, 140:300].astype(float)
    data = st.degrade(clean, "YXC", sigma=12, correlation=0.6, channel_correlation=0.7).data
    data[60:100, 40:100, 1] = np.nan
    whole = st.restore(data, "YXC").image
    monkeypatch.setattr(strips, "_STRIP", 5000)
    np.testing.assert_allclose(st.restore(data, "YXC").image, whole, atol=0.05)


def test_lone_samples_are_judged_by_the_light_of_all_strips(monkeypatch):
    monkeypatch.setattr(strips, "_STRIP", 5000)
    photons = np.zeros((160, 160, 1), np.float32)
    photons[4::8, 80] = 50
    channels = Channels.measure([photons]).with_noise(st.Noise(sigma=0.01))
    assert not np.isnan(without_outliers(photons, st.Settings(), channels)).any()
    photons[:, :40] = 50
    assert np.isnan(without_outliers(photons, st.Settings(), channels)).sum() == 20
