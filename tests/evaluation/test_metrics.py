import numpy as np
import pytest
from skimage import metrics as scikit

import napari_stnltv as st
from napari_stnltv.evaluation import metrics
from napari_stnltv.pipeline.methods.unmixing.residual import unmixing_residual

TRUTH = np.random.default_rng(1).uniform(10, 200, (12, 16, 2))
ESTIMATE = TRUTH + np.random.default_rng(2).standard_normal(TRUTH.shape) * [3, 20]


def test_snr_and_its_mean_over_channels():
    estimate = TRUTH * [1.1, 0.99]
    assert st.snr(TRUTH, 1.1 * TRUTH) == pytest.approx(20)
    np.testing.assert_allclose(metrics.band_snr(TRUTH, estimate, "YXC"), [20, 40])
    assert st.mean_snr(TRUTH.T, estimate.T, "CXY") == pytest.approx(30)
    assert st.mean_snr(TRUTH[..., 0], estimate[..., 0]) == pytest.approx(20)


def test_integers_do_not_wrap_around():
    assert st.snr(np.full((2, 2), 200, "u1"), np.full((2, 2), 220, "u1")) == pytest.approx(20)


def test_equal_images():
    expected = {"SNR": np.inf, "M-SNR": np.inf, "PSNR": np.inf, "SSIM": 1, "Spectral angle": 0}
    assert metrics.compare(TRUTH, TRUTH, "YXC") == pytest.approx(expected, abs=1e-5)


def test_an_empty_channel_is_left_out_of_the_mean():
    assert st.mean_snr(TRUTH * [1, 0], 1.1 * TRUTH, "YXC") == pytest.approx(20)


@pytest.mark.filterwarnings("error")
def test_a_reference_of_zeros_gives_no_warning():
    found = metrics.compare(0 * TRUTH, TRUTH, "YXC")
    assert found["SNR"] == -np.inf
    assert np.isnan(found["M-SNR"])


def test_missing_samples_are_left_out():
    gappy = ESTIMATE.copy()
    gappy[:4] = np.nan
    found, expected = (
        metrics.compare(TRUTH, gappy, "YXC"),
        metrics.compare(TRUTH[4:], gappy[4:], "YXC"),
    )
    assert found.pop("SSIM") == pytest.approx(expected.pop("SSIM"), abs=0.02)
    assert found == pytest.approx(expected)


def test_psnr_and_ssim_are_scikit_images():
    span = np.ptp(TRUTH)
    psnr = scikit.peak_signal_noise_ratio(TRUTH, ESTIMATE, data_range=span)
    ssim = scikit.structural_similarity(TRUTH, ESTIMATE, data_range=span, channel_axis=-1)
    assert metrics.psnr(TRUTH, ESTIMATE) == pytest.approx(psnr)
    assert metrics.ssim(TRUTH, ESTIMATE, "YXC") == pytest.approx(ssim)
    assert np.isnan(metrics.ssim(TRUTH[:5], ESTIMATE[:5], "YXC"))


def test_spectral_angle():
    ones = np.ones(TRUTH.shape)
    assert metrics.spectral_angle(ones, ones * [3, 0], "YXC") == pytest.approx(45)
    assert np.isnan(metrics.spectral_angle(ones[..., 0], ones[..., 0]))


@pytest.mark.parametrize(
    ("estimate", "axes", "message"),
    [
        (TRUTH[1:], "YXC", r"\(12, 16, 2\).*\(11, 16, 2\)"),
        (TRUTH * np.nan, "YXC", "nothing to compare"),
        (TRUTH * np.inf, "YXC", "infinite"),
        (TRUTH, None, "axes"),
    ],
)
def test_bad_input(estimate, axes, message):
    with pytest.raises(ValueError, match=message):
        st.mean_snr(TRUTH, estimate, axes)


def test_the_residual_of_unmixing_is_one_for_photon_noise_however_bright(rng):
    spectra = np.array([[1.0, 2, 3, 0, 1, 2], [3, 0, 1, 2, 2, 1]])
    abundances = np.repeat([[[10.0, 5]], [[900, 400]]], 4000, axis=1)
    image = 2.0 * rng.poisson(abundances @ spectra / 2)
    image[0, 0], image[1, :, 2] = np.nan, np.nan
    settings = st.Settings(spectra=spectra, chosen=st.Chosen(st.Noise(gain=2)))
    residual = unmixing_residual(image, abundances, settings)
    assert np.isnan(residual).sum() == 1
    assert np.nanmean(residual**2, axis=1) == pytest.approx(1, rel=0.05)
