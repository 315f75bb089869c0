import numpy as np
import pytest
from pictures import cells
from scipy import ndimage
from skimage import draw

import napari_stnltv as st


@pytest.mark.parametrize("seed", range(3))
def test_a_few_faint_spots_stay_on_a_ground_of_rare_photons(seed):
    rng = np.random.default_rng(seed)
    spots = np.zeros((128, 128))
    spots[tuple(rng.integers(10, 118, (2, 5)))] = 16
    counts = rng.poisson(ndimage.gaussian_filter(spots, 1) + 0.01)
    result = st.restore(counts, "YX")
    near = ndimage.maximum_filter(spots, 9) > 0
    assert result.image[near].sum() > 0.7 * counts[near].sum()
    noise = result.settings.chosen.noise
    assert noise.gain[0] == pytest.approx(1, rel=0.15)
    assert noise.offset[0] == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize(("photons", "gain"), [(8, 1), (16, 1), (40, 2.5), (400, 1)])
def test_the_photons_of_spots_on_a_wholly_black_ground_are_no_spikes(rng, photons, gain):
    spots = np.zeros((160, 160))
    spots[tuple(rng.integers(10, 150, (2, 8)))] = photons
    counts = gain * rng.poisson(ndimage.gaussian_filter(spots, 1))
    result = st.restore(counts, "YX")
    near = ndimage.maximum_filter(spots, 9) > 0
    assert result.image.sum() == pytest.approx(counts.sum(), rel=0.01)
    assert result.image[near].sum() > 0.75 * counts.sum()
    assert result.settings.chosen.noise.gain[0] == pytest.approx(gain, rel=0.15)


def test_smooth_spots_in_whole_numbers_have_no_photon_noise(rng):
    spots = np.zeros((160, 160))
    spots[tuple(rng.integers(10, 150, (2, 8)))] = 200
    clean = ndimage.gaussian_filter(spots, 2).round()
    assert st.estimate_noise(clean, "YX").gain[0] == 0


@pytest.mark.parametrize("width", [0.8, 1, 2])
def test_the_steps_of_rounded_spots_are_not_taken_for_photons(rng, width):
    spots = np.zeros((160, 160))
    spots[tuple(rng.integers(10, 150, (2, 20)))] = rng.uniform(100, 200, 20)
    clean = ndimage.gaussian_filter(spots, width).round()
    assert st.estimate_noise(clean, "YX").gain[0] < 0.5


@pytest.mark.parametrize("ground", [0, 0.001])
@pytest.mark.parametrize("photons", [1000, 20000])
@pytest.mark.filterwarnings("ignore:Almost nothing")
def test_narrow_spots_are_not_taken_for_single_photons(rng, photons, ground):
    spots = np.zeros((160, 160))
    spots[tuple(rng.integers(10, 150, (2, 20)))] = photons * rng.uniform(0.5, 1, 20)
    counts = rng.poisson(ndimage.gaussian_filter(spots, 0.6) + ground)
    result = st.restore(counts, "YX")
    assert result.settings.chosen.noise.gain[0] < 3
    np.testing.assert_allclose(result.image[spots > 0], counts[spots > 0], rtol=0.1)


@pytest.mark.parametrize(("count", "ground"), [(25, 10), (100, 10), (300, 100)])
@pytest.mark.parametrize("width", [0.55, 0.65])
def test_narrow_spots_on_a_dim_ground_are_no_noise(rng, count, ground, width):
    spots = np.zeros((160, 160))
    spots[tuple(rng.integers(8, 152, (2, count)))] = 5000 * rng.uniform(0.5, 1, count)
    clean = ndimage.gaussian_filter(spots, width) + ground
    counts = rng.poisson(clean)
    image = st.restore(counts, "YX").image
    assert st.snr(clean, image) > st.snr(clean, counts)
    np.testing.assert_allclose(image[spots > 0], clean[spots > 0], rtol=0.15)


@pytest.mark.parametrize("seed", range(4))
def test_narrow_spots_on_a_sloping_ground_are_no_noise(seed):
    rng, spots = np.random.default_rng(seed), np.zeros((192, 192))
    spots[tuple(rng.integers(5, 187, (2, 60)))] = 3000 * rng.uniform(0.5, 1, 60)
    clean = ndimage.gaussian_filter(spots, 0.55) + 2 + np.arange(192) / 3
    counts = rng.poisson(clean)
    assert st.snr(clean, st.restore(counts, "YX").image) > st.snr(clean, counts) + 3


@pytest.mark.parametrize("peak", [0.5, 2])
def test_spread_photons_that_fill_a_cell_are_noise(rng, peak):
    scene = cells((128, 128), 1)[..., 0]
    light = np.maximum(scene - np.median(scene), 0) * peak / (scene.max() - np.median(scene))
    clean, data = (ndimage.gaussian_filter(30.0 * x, 0.5) for x in (light, rng.poisson(light)))
    data += rng.normal(0, 3, data.shape)
    assert st.snr(clean, st.restore(data, "YX").image) > st.snr(clean, data) + 6


@pytest.mark.parametrize("channels", [1, 8])
def test_a_small_mark_beside_photons_with_gaps_stays(rng, channels):
    mark = np.zeros((96, 96))
    mark[40:43, 50:53] = 1
    data = np.dstack([rng.poisson(0.3 + cells((96, 96), 1), (96, 96, channels)), mark])
    data[rng.random(mark.shape) < 0.1] = np.nan
    assert st.restore(data, "YXC").image[40:43, 50:53, -1].mean() > 0.8


def test_one_dim_channel_among_gaps_does_not_keep_the_others_noisy(rng):
    clean = (0.2 + cells((96, 96), 1)) * [0.5, 0.3, 0.01]
    data = np.where(rng.random((96, 96, 1)) < 0.3, np.nan, rng.poisson(clean))
    result = st.restore(data, "YXC")
    assert result.settings.chosen.noise.gain == pytest.approx((1, 1, 1), rel=0.25)
    assert st.snr(clean, result.image) > 8


def test_rare_pulses_that_trail_along_the_line_are_photons(rng):
    pulses = rng.gamma(3 * rng.poisson(0.002, (256, 256)) + 1e-12, 33)
    data = ndimage.convolve1d(pulses, [0, 0, 0.6, 0.3, 0.1]).round()
    assert st.restore(data, "YX").image.std() < 0.4 * data.std()


@pytest.mark.filterwarnings("ignore:This looks like an image of labels")
def test_thin_drawn_lines_stay(rng):
    fine = np.zeros((320, 320))
    for ends in rng.integers(5, 315, (4, 4)):
        fine[draw.line(*ends)] = 255
    lines = fine.reshape(160, 2, 160, 2).mean(axis=(1, 3)).round()
    np.testing.assert_allclose(st.restore(lines, "YX").image, lines, atol=1)


@pytest.mark.parametrize("sigma", [0, 0.4, 1, 3])
def test_other_whole_numbers_among_gaps_are_no_photons(rng, sigma):
    scene = np.maximum(200 * cells((128, 128), 1)[..., 0] - 40, 0)
    data = (scene + 20 + rng.normal(0, sigma, scene.shape)).round()
    data[rng.random(data.shape) < 0.8] = np.nan
    assert st.estimate_noise(data, "YX").gain[0] < 0.3
