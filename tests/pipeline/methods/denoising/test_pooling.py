from functools import partial

import numpy as np
import pytest
from pictures import cells, cube, rms
from scipy import ndimage

import napari_stnltv as st

SCENE = 0.1 + cells((128, 128), 1)[..., 0]


@pytest.mark.parametrize(("photons", "lead"), [(0.05, -0.8), (0.2, -0.1), (1, 0.5)])
def test_few_photons_beside_the_best_blur(photons, lead, rng):
    clean = photons * SCENE / SCENE.mean()
    data = rng.poisson(clean)
    blurred = (ndimage.gaussian_filter(1.0 * data, width) for width in np.geomspace(0.7, 8, 14))
    image = st.restore(data).image
    assert st.snr(clean, image) > max(st.snr(clean, other) for other in blurred) + lead
    assert image.mean() == pytest.approx(data.mean(), rel=0.01)


def test_a_bright_spot_among_few_photons_keeps_its_height(rng):
    clean = 0.4 * SCENE
    clean[60:63, 60:63] = 12
    data = rng.poisson(clean)
    assert st.restore(data).image[60:63, 60:63].mean() > 0.8 * data[60:63, 60:63].mean()


@pytest.mark.parametrize(("ground", "kept"), [(0.01, 0.8), (0.2, 0.6)])
def test_a_spot_of_tens_of_photons_is_not_left_as_wide_as_the_pooling(ground, kept, rng):
    spots = np.zeros((160, 160))
    spots[20::40, 25::55] = 60
    clean = ndimage.gaussian_filter(spots, 1) + ground
    image = st.restore(rng.poisson(clean)).image
    assert kept < image[spots > 0].mean() / clean.max() < 1.15
    assert image[ndimage.maximum_filter(spots, 15) == 0].max() < ground + 0.3


@pytest.mark.parametrize("missing", [0.2, 0.5])
def test_few_photons_among_many_gaps_leave_no_specks(missing, rng):
    spots = np.zeros((128, 128))
    spots[20::40, 25::55] = 60
    data = rng.poisson(ndimage.gaussian_filter(spots, 1) + 0.05).astype(float)
    data[rng.random(data.shape) < missing] = np.nan
    image = st.restore(data).image
    assert image[ndimage.maximum_filter(spots, 15) == 0].max() < 0.5
    assert image[spots > 0].mean() > 3


@pytest.mark.parametrize("missing", [0.3, 0.6, 0.85])
@pytest.mark.parametrize("bands", [1, 20])
def test_few_photons_among_gaps_are_counted_and_match_the_best_blur(bands, missing, rng):
    clean = SCENE[..., None] if bands == 1 else cube(64, bands)
    clean = 0.3 * clean / clean.mean()
    counts, measured = rng.poisson(clean), rng.random(clean.shape) > missing
    result = st.restore(np.where(measured, 7.0 * counts + 100, np.nan), "YXC")
    assert np.median(result.settings.chosen.noise.gain) == pytest.approx(7, rel=0.2)

    def blurred(width):
        blur = partial(ndimage.gaussian_filter, sigma=width, axes=(0, 1))
        return blur(1.0 * counts * measured) / (blur(1.0 * measured) + 1e-9)

    best = max(st.snr(clean, blurred(width)) for width in np.geomspace(1, 12, 10))
    assert st.snr(clean, (result.image - 100) / 7) > best - 0.5


def test_bands_with_few_pairs_of_photons_are_judged_together(rng):
    clean = 0.04 * cube(64, 20) / cube(64, 20).mean()
    result = st.restore(np.where(rng.random(clean.shape) < 0.7, np.nan, rng.poisson(clean)), "YXC")
    assert np.median(result.settings.chosen.noise.gain) == pytest.approx(1, rel=0.05)
    assert st.snr(clean, result.image) > 6


def test_lone_photons_in_a_part_that_was_sampled_sparsely_make_no_blobs(rng):
    data = rng.poisson(0.1, (128, 128)).astype(float)
    data[:, 64:][rng.random((128, 64)) < 0.95] = np.nan
    assert st.restore(data, noise=st.Noise(gain=1)).image.max() < 0.35


def test_a_channel_with_a_handful_of_photons_borrows_no_structure(rng):
    data = rng.poisson(cube(64, 20) / 20).astype(float)
    data[..., 7] = rng.random((64, 64)) < 0.002
    band = st.restore(data, "YXC").image[..., 7]
    assert band.mean() == pytest.approx(data[..., 7].mean(), rel=0.02)
    assert rms(np.diff(band)) < 0.05 * band.mean()
