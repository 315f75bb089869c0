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
