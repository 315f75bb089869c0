"""Noise that is correlated in space, between channels, or between planes."""

import numpy as np
import pytest
from pictures import cells, cube, noisy, rms
from scipy import ndimage
from skimage import data as photos
from skimage.io import imread

import napari_stnltv as st
from napari_stnltv.pipeline.noise import spectra
from napari_stnltv.samples import phantom


def smooth(shape, widths, sigma=15, seed=0):
    error = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal(shape), widths)
    return sigma * error / error.std()


def camera(size=160):
    return photos.camera()[40 : 40 + size, 120 : 120 + size].astype(float)


def best_blur(clean, data):
    widths = np.geomspace(0.5, 6, 12)
    return min(rms(ndimage.gaussian_filter(data, w, axes=(0, 1)) - clean) for w in widths)


@pytest.mark.parametrize("width", [0.6, 1.2])
def test_smooth_noise_is_found_and_removed(width):
    data = camera() + smooth((160, 160), width)
    result = st.restore(data)
    noise = result.settings.chosen.noise
    assert noise.sigma[0] == pytest.approx(15, rel=0.2)
    np.testing.assert_allclose(noise.correlation, np.exp(-0.25 / width**2), atol=0.08)
    assert rms(result.image - camera()) < 0.8 * best_blur(camera(), data)
    assert rms(st.restore(data, noise=noise).image - result.image) < 0.1


def test_a_spectrum_agrees_with_the_noise_that_it_describes():
    error = smooth((512, 512), (0.7, 1.1), 1)
    lags = [np.mean(error[1:] * error[:-1]), np.mean(error[:, 1:] * error[:, :-1])]
    (spectrum,) = spectra.from_correlation(np.array([lags]))
    np.testing.assert_allclose(spectra.adjacent_correlation(spectrum), lags, atol=0.01)
    from scipy.fft import dctn

    cosines = dctn(error.reshape(64, 8, 64, 8), axes=(1, 3), norm="ortho")
    measured = np.square(cosines).mean(axis=(0, 2))[:5, :4]
    np.testing.assert_allclose(spectra.cosine_variances(spectrum, 8)[:5, :4], measured, rtol=0.15)


def test_noise_that_the_channels_share():
    clean = photos.astronaut()[20:180, 140:300].astype(float)
    seen = st.degrade(clean, "YXC", sigma=12, correlation=0.6, channel_correlation=0.7)
    result = st.restore(seen.data, "YXC")
    mixing = np.array(result.settings.chosen.noise.mixing)
    np.testing.assert_allclose((mixing.T @ mixing)[np.triu_indices(3, 1)], 0.7, atol=0.12)
    for image in (result.image, st.restore(seen).image):
        assert rms(image - clean) < 0.95 * best_blur(clean, seen.data)


def test_zoomed_photons(rng):
    clean = 3 + camera(128) / 8
    clean, data = (ndimage.zoom(a, 2, order=1) for a in (clean, 1.0 * rng.poisson(clean)))
    assert rms(st.restore(data).image - clean) < best_blur(clean, data)


@pytest.mark.parametrize("widths", [(0.8, 0.8, 0), (0, 0, 0.8)], ids=["space", "bands"])
def test_correlated_noise_in_a_cube(widths):
    clean = cube(64)
    assert rms(st.restore(clean + smooth(clean.shape, widths), "YXC").image - clean) < 0.3 * 15


def test_planes_that_share_their_noise():
    clean = 100 * cells((12, 64, 64), 1)[..., 0]
    data = clean + smooth(clean.shape, (0.8, 0, 0))
    result = st.restore(data, "ZYX")
    assert result.settings.chosen.noise.plane_correlation == pytest.approx(0.67, abs=0.08)
    assert rms(result.image - clean) < rms(st.restore(data, "ZYX", noise=15).image - clean)


@pytest.mark.parametrize(("width", "sigma"), [(0, 5), (0.8, 15)])
def test_the_next_frame_tells_noise_from_texture(width, sigma):
    series = photos.grass()[:96, :96] + smooth((4, 96, 96), (0, width, width), sigma)
    assert st.estimate_noise(series, "TYX").sigma[0] == pytest.approx(sigma, rel=0.1)
    assert st.estimate_noise(series[0]).sigma[0] > 1.15 * sigma


@pytest.mark.parametrize("name", ["grass", "gravel", "brick", "chelsea", "immunohistochemistry"])
def test_texture_is_not_taken_for_smooth_noise(name):
    image = getattr(photos, name)()
    assert st.estimate_noise(image, "YXC"[: image.ndim]).spectrum is None


def test_a_slope_is_not_taken_for_noise():
    data = noisy(np.linspace(100, 2900, 200)[:, None] * np.hanning(200), 1)
    assert st.estimate_noise(data).sigma[0] == pytest.approx(1, rel=0.1)


def test_a_clean_photograph_comes_back_almost_unchanged_and_says_so():
    clean = photos.chelsea()[:160, 100:300]
    with pytest.warns(UserWarning, match="was removed, because .* mark an area") as caught:
        result = st.restore(clean, "YXC")
    assert st.snr(clean, result.image) > 40
    assert result.settings.chosen.caveat == str(caught[0].message)


def test_other_routes_use_the_spectrum():
    clean = 100 * cells((96, 96), 1)
    seen = st.degrade(clean, "YXC", sigma=10, correlation=0.7, missing=0.3)
    assert rms(st.restore(seen, method="st-tv").image - clean) < 7
    assert rms(st.restore(seen).image - clean) < 6


@pytest.mark.parametrize(
    ("noisy_file", "reference", "least"),
    [
        ("fmd/noisy/WideField_BPAE_R_2.png", "fmd/clean/WideField_BPAE_R_1.png", 8),
        ("cc15/d800_iso6400_1_real.png", "cc15/d800_iso6400_1_mean.png", 3.5),
        ("sidd/noisy/26_7.png", "sidd/clean/26_7.png", 9),
    ],
)
def test_real_cameras(data_dir, noisy_file, reference, least):
    data, clean = (
        imread(data_dir / "pairs" / name)[:256, :256] for name in (noisy_file, reference)
    )
    image = st.restore(data, "YXC"[: data.ndim]).image
    assert st.snr(clean, image) > st.snr(clean, data) + least


@pytest.mark.filterwarnings("ignore:.* was removed")
@pytest.mark.parametrize("name", ["Confocal_BPAE_G_1", "WideField_BPAE_G_1"])
def test_an_averaged_reference_comes_back_almost_unchanged(data_dir, name):
    clean = imread(data_dir / f"pairs/fmd/clean/{name}.png")
    assert rms(st.restore(clean).image - clean) < 2.55


def test_a_real_mesh_of_fibres_is_kept(data_dir):
    scene = st.read(data_dir / "fluorescence/2d/xyc_16bit__cell_dna_mts_actin.tif")
    assert st.estimate_noise(scene.data[:, 75:275, 75:275], "CYX").spectrum is None


@pytest.mark.parametrize("correlation", [0.3, 0.6])
def test_the_photons_of_small_bright_nuclei_are_found(correlation):
    seen = st.degrade(phantom().data[0], photons=12, sigma=14, correlation=correlation)
    assert st.estimate_noise(seen.data).gain[0] == pytest.approx(seen.noise.gain, rel=0.3)


def test_so_are_those_of_one_object_in_a_wide_dark_field():
    clean = 4 + 200.0 * (np.hypot(*np.mgrid[-160:160, -160:160]) < 22)
    seen = st.degrade(clean, photons=12, sigma=14, correlation=0.35)
    assert st.estimate_noise(seen.data).gain[0] == pytest.approx(seen.noise.gain, rel=0.5)
