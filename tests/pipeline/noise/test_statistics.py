"""The quick forms of plain statistics, against NumPy's and SciPy's."""

import numpy as np
import pytest
from scipy import ndimage

import napari_stnltv as st
from napari_stnltv.core.fill import halve
from napari_stnltv.pipeline.methods.denoising.cosine_filter import _around
from napari_stnltv.pipeline.noise.channels import Channels
from napari_stnltv.pipeline.noise.estimation.white import rising_line
from napari_stnltv.pipeline.noise.factors import moments
from napari_stnltv.pipeline.noise.outliers import find_saturation


def test_moments_of_a_table_far_from_zero(rng):
    table = 1e7 + rng.normal(size=(40_000, 20)) @ rng.normal(size=(20, 20))
    mean, covariance = moments(table)
    np.testing.assert_allclose(mean, table.mean(axis=0), rtol=1e-12)
    np.testing.assert_allclose(covariance, np.cov(table.T, bias=True), atol=1e-6)


def test_units_of_channels_with_gaps(rng):
    sample = rng.normal([5, 0, -300], [2, 0, 40], (400, 300, 3))
    sample[rng.random(sample.shape) < 0.2] = np.nan
    channels = Channels.measure([sample])
    np.testing.assert_allclose(channels.center, np.nanmean(sample, axis=(0, 1))[::2])
    np.testing.assert_allclose(channels.scale, np.nanstd(sample, axis=(0, 1))[::2])


def test_only_a_clipped_column_is_saturated(rng):
    table = np.minimum(rng.normal(100, 10, (5000, 4)).round(), [np.inf, 110, 0, np.nan])
    table[::7] = np.nan
    assert find_saturation(table).tolist() == [np.inf, 110, np.inf, np.inf]


def test_a_rising_line_is_found_and_a_level_one_is_not():
    levels, error = np.linspace(2, 30, 8), np.full(8, 0.05)
    assert rising_line(levels, 3 + 0.7 * levels, error) == pytest.approx((3, 0.7))
    assert rising_line(levels, 3 + 0.01 * levels, error) is None
    assert rising_line(levels, 3 + 0.7 * levels, 20 * error) is None


@pytest.mark.parametrize("channels", [2, 9])
def test_halving_sums_pairs_and_keeps_an_odd_end(rng, channels):
    array = rng.random((5, 7, channels))
    expected = np.pad(array, [(0, 1), (0, 1), (0, 0)]).reshape(3, 2, 4, 2, -1).sum(axis=(1, 3))
    np.testing.assert_allclose(halve(array), expected)


@pytest.mark.parametrize("rows", [1, 4])
def test_means_over_blocks_and_frequencies(rng, rows):
    blocks = rng.random((2, rows, 3, 8, 8), np.float32)
    expected = ndimage.uniform_filter(blocks, (1, 3, 3, 3, 3))
    np.testing.assert_allclose(_around(blocks), expected, atol=1e-6)


def test_an_image_of_a_few_strips_is_the_same_on_any_number_of_threads(rng):
    counts = rng.poisson(40 * ndimage.gaussian_filter(rng.random((224, 200, 3)) ** 8, (3, 3, 0)))
    counts[100, 50:150:25, 1] = 900
    one, three = (st.restore(counts, "YXC", threads=n).image for n in (1, 3))
    np.testing.assert_array_equal(one, three)
