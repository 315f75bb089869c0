import numpy as np
import pytest
from scipy import ndimage, sparse, stats

import napari_stnltv as st

CLEAN = np.random.default_rng(1).uniform(10, 200, (12, 16, 3))
FLAT = np.full((200, 200), 50.0)
PSF = np.array([[0, 1, 2], [1, 4, 0], [0, 2, 0]]) / 10
SHIFTS = [(0, 0), (0.5, 0.25)]
SPECTRA = np.arange(1, 16).reshape(3, 5) ** 0.5


def test_each_channel_loses_its_own_share_of_pixels():
    data = st.degrade(CLEAN, "YXC", missing=0.75).data
    kept = ~np.isnan(data)
    assert kept.sum(axis=(0, 1)).tolist() == [48, 48, 48]
    assert (kept[..., 0] != kept[..., 1]).any()
    np.testing.assert_array_equal(data[kept], CLEAN[kept])


def test_the_seed_sets_the_draw_and_the_input_stays():
    clean = CLEAN.copy()
    one, same, other = (
        st.degrade(clean, "YXC", missing=0.5, sigma=3, seed=seed).data for seed in (1, 1, 2)
    )
    np.testing.assert_array_equal(one, same)
    assert not np.array_equal(one, other, equal_nan=True)
    np.testing.assert_array_equal(clean, CLEAN)


@pytest.mark.parametrize(
    ("options", "operator", "axes"),
    [
        ({"psf": 10 * PSF}, st.Blur(PSF), "YXC"),
        ({"downsample": 2}, st.Downsample(2), "YXC"),
        (
            {"downsample": 2, "shifts": SHIFTS, "psf": PSF},
            st.SuperResolution(2, SHIFTS, PSF),
            "TYXC",
        ),
        ({"measurements": 0.25, "seed": 5}, st.RandomProjection((12, 16), 0.25, 5), "YXC"),
        ({"spectra": SPECTRA, "psf": PSF}, st.Blur(PSF) @ st.Mix(SPECTRA), "YXC"),
        ({"operator": st.Shift((1, 0))}, st.Shift((1, 0)), "YXC"),
        ({"operator": sparse.eye(90, 576)}, st.Matrix(sparse.eye(90, 576), CLEAN.shape), "YXC"),
    ],
    ids=["blur", "downsample", "frames", "projection", "mix", "operator", "matrix"],
)
def test_each_model_matches_its_operator(options, operator, axes):
    seen = st.degrade(CLEAN, "YXC", **options)
    np.testing.assert_allclose(seen.data, operator(CLEAN))
    np.testing.assert_allclose(seen.operator(CLEAN), seen.data)
    assert seen.axes == axes
    noisy = st.degrade(CLEAN, "YXC", sigma=1, missing=0.5, **options)
    assert np.isnan(noisy.data).mean() == pytest.approx(0.5)
    found = st.solve(noisy.data, st.TV(), weight=1, operator=noisy.operator, max_iter=2)
    assert found.image.shape == CLEAN.shape


@pytest.mark.parametrize("axes", ["YX", "XY", "CYX", "XCY", "ZCYX", "TYXZC"])
def test_any_order_of_axes(axes, rng):
    clean = rng.integers(0, 255, (4, 5, 6, 7, 3)[: len(axes)], np.uint8)
    seen = st.degrade(clean, axes.lower(), psf=PSF)
    kernel = PSF.reshape([3 if letter in "YX" else 1 for letter in axes])
    assert (seen.axes, seen.data.dtype) == (axes, np.float32)
    np.testing.assert_allclose(seen.data, ndimage.convolve(1.0 * clean, kernel), atol=1e-3)


@pytest.mark.parametrize(("laplacian", "kurtosis"), [(False, 0), (True, 3)])
def test_additive_noise(laplacian, kurtosis):
    seen = st.degrade(np.stack([FLAT, FLAT]), "CYX", sigma=[2, 5], laplacian=laplacian)
    np.testing.assert_allclose(seen.data.std(axis=(1, 2)), [2, 5], rtol=0.02)
    assert stats.kurtosis(seen.data[0], axis=None) == pytest.approx(kurtosis, abs=0.4)
    assert seen.noise.sigma == (2, 5)


def test_photon_noise_keeps_the_units():
    seen = st.degrade(FLAT, photons=10, background=10)
    counts = seen.data / 5
    assert seen.noise.gain == 5
    np.testing.assert_allclose(counts, counts.round(), atol=1e-9)
    assert (counts.mean(), counts.var()) == pytest.approx((12, 12), rel=0.03)


@pytest.mark.parametrize("correlation", [0.2, 0.6])
def test_correlated_noise(correlation):
    error = st.degrade(FLAT, sigma=2, correlation=correlation).data - FLAT
    assert error.std() == pytest.approx(2, rel=0.03)
    for axis in (0, 1):
        found = (error * np.roll(error, 1, axis)).mean() / error.var()
        assert found == pytest.approx(correlation, abs=0.02)


def test_impulses_take_the_extremes(rng):
    clean = rng.random((200, 200))
    data = st.degrade(clean, impulses=0.1).data
    assert (data != clean).mean() == pytest.approx(0.1, abs=0.01)
    assert set(data[data != clean]) == {clean.min(), clean.max()}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"axes": None}, "axes"),
        ({"axes": "YX"}, "axes"),
        ({"clean": CLEAN * np.nan}, "finite"),
        ({"missing": 90}, "share"),
        ({"sigma": -1}, "negative"),
        ({"sigma": [1, 2]}, "3 channels"),
        ({"photons": 0}, "photons"),
        ({"photons": 5, "clean": -CLEAN}, "positive"),
        ({"photons": 5, "clean": 0 * CLEAN, "background": 1}, "positive"),
        ({"correlation": 0.99}, "correlation"),
        ({"correlation": 0.2, "measurements": 0.5}, "form an image"),
        ({"impulses": 1}, "impulses"),
        ({"psf": np.zeros((3, 3))}, "zero"),
        ({"downsample": 5}, r"\(12, 16, 3\)"),
        ({"spectra": SPECTRA.T}, r"\(5, 3\)"),
        ({"shifts": SHIFTS, "axes": "YXT"}, "time point"),
        ({"operator": st.Shift((1, 0)), "psf": PSF}, "Compose"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(ValueError, match=message):
        st.degrade(**{"clean": CLEAN, "axes": "YXC"} | changes)


def test_shared_channels_and_line_defects():
    flat = np.zeros((200, 200, 3))
    shared = st.degrade(flat, "YXC", sigma=2, channel_correlation=0.6).data.reshape(-1, 3)
    np.testing.assert_allclose(np.cov(shared.T), 4 * (0.6 + 0.4 * np.eye(3)), atol=0.1)
    rows = st.degrade(flat, "YXC", row_offsets=[0, 3, 6]).data
    assert not np.ptp(rows, axis=1).any()
    np.testing.assert_allclose(rows.std(axis=(0, 1)), [0, 3, 6], rtol=0.15)
    dead = st.degrade(flat, "YXC", sigma=1, dead_lines=0.05).data
    np.testing.assert_array_equal((np.ptp(dead, axis=0) == 0).sum(axis=0), 10)
