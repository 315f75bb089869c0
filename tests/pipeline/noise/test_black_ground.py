import numpy as np
import pytest
from scipy import ndimage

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


@pytest.mark.parametrize("width", [0.8, 1, 2])
def test_smooth_spots_in_whole_numbers_have_no_photon_noise(rng, width):
    spots = np.zeros((160, 160))
    spots[tuple(rng.integers(10, 150, (2, 20)))] = rng.uniform(100, 200, 20)
    clean = ndimage.gaussian_filter(spots, width).round()
    assert st.estimate_noise(clean, "YX").gain[0] < 0.5
