import numpy as np
import pytest
from pictures import cells, cube, noisy, photograph

import napari_stnltv as st
from napari_stnltv.pipeline.request.job import prepare
from napari_stnltv.pipeline.request.progress import finish
from napari_stnltv.pipeline.run import calibrate


def estimated(data):
    return finish(calibrate(prepare(data, st.Settings(axes="YXC")))).settings.chosen.noise


def test_each_channel_has_its_own_gaussian_noise():
    noise = estimated(noisy(photograph(160), np.array([8, 16, 40])))
    np.testing.assert_allclose(noise.sigma, [8, 16, 40], rtol=0.07)
    assert not np.any(noise.gain)
    assert not np.any(noise.correlation)


def test_noise_is_found_when_most_samples_are_missing():
    data = st.degrade(200 * cells((200, 200)), "YXC", sigma=10, missing=0.85).data
    np.testing.assert_allclose(estimated(data).sigma, 10, rtol=0.2)


@pytest.mark.parametrize("missing", [0, 0.7])
def test_noise_is_found_in_many_bands(missing):
    sigma = np.linspace(2, 10, 60)
    found = estimated(st.degrade(cube(), "YXC", sigma=sigma, missing=missing).data).sigma
    assert np.median(np.abs(found / sigma - 1)) < 0.08


def test_gain_and_offset_are_found(rng):
    photons = 80 * cells((256, 256), 1)
    noise = estimated(noisy(100 + 4.0 * rng.poisson(photons), 3))
    assert noise.gain[0] == pytest.approx(4, rel=0.15)
    assert noise.offset[0] == pytest.approx(100, abs=3)
    assert noise.sigma[0] == pytest.approx(3, rel=0.3)


def test_correlation_is_found_along_its_own_axis(rng):
    white = rng.standard_normal((160, 161, 1))
    error = 10 * (white[:, 1:] + 0.3 * white[:, :-1]) / np.sqrt(1.09)
    noise = estimated(200 * cells((160, 160), 1) + error)
    np.testing.assert_allclose(noise.correlation, [(0, 0.3 / 1.09)], atol=0.06)
    assert noise.sigma[0] == pytest.approx(10, rel=0.1)


def test_stated_noise_is_used_and_reported():
    data, noise = noisy(photograph(40), 20), st.Noise(sigma=(0.1, 20, 20))
    result = st.restore(data, "YXC", noise=noise)
    assert result.settings.chosen.noise == noise
    removed = (data - result.image).std(axis=(0, 1))
    assert removed[0] < 0.2
    assert removed[1] > 15


def test_a_painted_over_area_is_not_taken_for_the_absence_of_noise():
    data = noisy(photograph(96), 10)
    data[:30] = 128
    np.testing.assert_allclose(estimated(data).sigma, 10, rtol=0.15)


def test_a_grey_image_saved_as_colour_is_denoised_as_well_as_the_grey_one():
    clean = photograph()[..., :1]
    data = noisy(clean, 20)
    gray, color = (st.restore(image, "YXC").image for image in (data, data.repeat(3, axis=-1)))
    assert st.snr(clean, color[..., :1]) > st.snr(clean, gray) - 1
