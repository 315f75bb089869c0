import re

import numpy as np
import pytest
from skimage import data

import napari_stnltv as st

CLEAN = data.camera()[100:164, 200:264].astype(np.float32)


@pytest.fixture
def noisy(rng):
    return CLEAN + rng.normal(0, 12, CLEAN.shape).astype(np.float32)


def error_beside(image):
    return np.sqrt(np.mean(np.square(image - CLEAN)[:, 12:]))


@pytest.mark.parametrize(
    ("dtype", "fill"),
    [("f4", 9.96921e36), ("f4", np.finfo("f4").min), ("f8", 1e20), ("i8", np.iinfo("i8").min)],
)
def test_a_swamping_value_is_refused_with_a_remedy_that_works(noisy, dtype, fill):
    image = noisy.astype(dtype)
    image[:, :10] = fill
    with pytest.raises(ValueError, match="marks missing data") as refusal:
        st.restore(image, "YX")
    named = float(re.search(r"\(nodata=(\S+),", str(refusal.value))[1])
    result = st.restore(image, "YX", nodata=named).image
    assert np.isnan(result[:, :10]).all()
    assert error_beside(result) < 8


def test_a_swamping_value_is_refused_where_no_estimate_looks(rng):
    series = rng.normal(100, 5, (3, 400, 400)).astype(np.float32)
    series[0, 0, 0] = 1e30
    with pytest.raises(ValueError, match=r"nodata=1e\+30"):
        st.restore(series, "TYX")


@pytest.mark.parametrize("where", [np.s_[2], np.s_[2, ..., 1], np.s_[..., 1]])
def test_a_frame_or_a_band_of_nothing_but_fill_is_refused(noisy, where):
    series = np.tile(noisy[..., None], (3, 1, 1, 2))
    series[where] = -3.4e38
    with pytest.raises(ValueError, match=r"nodata=-3.4e\+38"):
        st.restore(series, "TYXC")


@pytest.mark.parametrize("unit", [1e13, 1e20])
def test_large_units_are_no_fill_values(noisy, unit):
    image = np.maximum(noisy, 0).astype(float) * unit
    assert error_beside(st.restore(image, "YX").image / unit) < 8


@pytest.mark.parametrize("fill", [-9999, 65535])
def test_a_far_value_that_repeats_is_named(noisy, fill):
    noisy[:, :10] = fill
    with pytest.warns(UserWarning, match=f"nodata={fill}"):
        caveat = st.restore(noisy, "YX").settings.chosen.caveat
    assert "marks missing data" in caveat
    assert st.restore(noisy, "YX", nodata=fill).settings.chosen.caveat is None


@pytest.mark.parametrize(("dtype", "fill"), [("i4", -(2**31) + 1), ("u4", 2**32 - 1)])
def test_the_remedy_works_for_integers_that_single_precision_rounds(noisy, dtype, fill):
    image = noisy.clip(0).astype(dtype)
    image[:, :10] = fill
    with pytest.warns(UserWarning, match="marks missing data"):
        caveat = st.restore(image, "YX").settings.chosen.caveat
    for nodata in (fill, float(re.search(r"\(nodata=(\S+),", caveat)[1])):
        result = st.restore(image, "YX", nodata=nodata).image
        assert np.isnan(result[:, :10]).all()
        assert error_beside(result) < 8


@pytest.mark.parametrize("bands", [1, 100])
def test_one_sample_that_spoils_the_rest_is_named(rng, bands):
    image = CLEAN[..., None] + rng.normal(0, 12, (*CLEAN.shape, bands)).astype(np.float32)
    image[5, 7] = -2e9
    with pytest.warns(UserWarning, match=r"nodata=-2e\+09"):
        st.restore(image, "YXC")


def test_channels_in_unlike_units_are_no_fill(noisy):
    image = np.dstack([noisy * 1e16 + 1e18, noisy[::-1] / 255]).astype(float)
    assert error_beside(st.restore(image, "YXC").image[::-1, :, 1] * 255) < 8


def test_an_opaque_alpha_channel_is_no_fill(rng):
    image = np.dstack([rng.poisson(CLEAN / 30), np.full(CLEAN.shape, 255)])
    assert st.restore(image, "YXC").settings.chosen.caveat is None


def test_hot_pixels_of_one_value_are_no_fill(noisy):
    noisy[5::13, 7::13] = 65535
    result = st.restore(noisy, "YX")
    assert result.settings.chosen.caveat is None
    assert error_beside(result.image) < 8
