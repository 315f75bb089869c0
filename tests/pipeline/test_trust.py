"""What people who measure things in a restored image rely on."""

import numpy as np
import pytest
from pictures import cells, cube, noisy, photograph, rms
from scipy import ndimage

import napari_stnltv as st
from napari_stnltv.optics.kernels import gaussian_psf
from napari_stnltv.pipeline.methods.plan import restore_block
from napari_stnltv.pipeline.request.job import prepare
from napari_stnltv.pipeline.request.progress import finish
from napari_stnltv.pipeline.run import calibrate

PSF = gaussian_psf(1.0)
METHODS = ("auto", "st-nltv", "st-tv")
CASES = {
    "noise": {"sigma": 15},
    "photons": {"photons": 30},
    "missing": {"sigma": 5, "missing": 0.7},
    "blur": {"sigma": 5, "psf": PSF},
    "blurred photons": {"photons": 30, "psf": PSF},
}


def restored(image, **options):
    return st.restore(image, axes="YXC", **options).image


def degraded(clean, case):
    return st.degrade(clean, "YXC", **CASES[case]).data, CASES[case].get("psf")


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("method", ["auto", "st-nltv"])
def test_units_do_not_matter(case, method):
    data, psf = degraded(photograph(48) + 40, case)
    expected = restored(data, psf=psf, method=method)
    for gain, offset in [(16, 100), (257, 0), (1e-4 / 255, 0), (3, -2000)]:
        found = (restored(gain * data + offset, psf=psf, method=method) - offset) / gain
        assert rms(found - expected) < 0.03


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.int16, np.float32, ">u2"])
def test_the_stored_type_does_not_matter(dtype):
    data = np.clip(noisy(photograph(48), 10), 0, 255).round()
    found = restored(data.astype(dtype))
    assert found.dtype == np.float32
    assert rms(found - restored(data)) < 0.03


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("method", ["auto", "st-tv"])
def test_channels_keep_their_own_scale_in_any_order(case, method):
    data, psf = degraded(photograph(48), case)
    gains, order = np.array([1e-3, 1, 1e3]), [2, 0, 1]
    found = restored((data * gains)[..., order], psf=psf, method=method)
    assert rms(found / gains[order] - restored(data, psf=psf, method=method)[..., order]) < 0.05


def test_a_noisy_channel_and_a_quiet_one_are_each_improved():
    clean = cells(channels=3)
    data = noisy(clean, np.array([0.003, 0.03, 0.3]))
    errors = [np.square(image - clean).mean(axis=(0, 1)) for image in (restored(data), data)]
    assert (errors[0] < [0.9, 0.4, 0.1] * errors[1]).all()


@pytest.mark.parametrize("psf", [None, PSF])
@pytest.mark.parametrize("peak", [0.3, 1, 5, 100])
def test_counts_keep_their_mean_and_their_sign(peak, psf, rng):
    clean = peak * cells((96, 96))
    counts = rng.poisson(clean if psf is None else st.Blur(psf)(clean)).astype(np.uint16)
    image = restored(counts, psf=psf)
    assert image.min() >= 0
    np.testing.assert_allclose(image.mean(axis=(0, 1)), counts.mean(axis=(0, 1)), rtol=0.01)
    assert rms(image - clean) < 0.8 * rms(counts - clean)


@pytest.mark.parametrize("case", CASES)
def test_photographs_keep_their_means(case):
    data, psf = degraded(photograph(), case)
    means = restored(data, psf=psf).mean(axis=(0, 1))
    np.testing.assert_allclose(means, photograph().mean(axis=(0, 1)), rtol=0.01)


@pytest.mark.parametrize(
    ("scene", "case"),
    [("cells", "noise"), ("cells", "blur"), ("photograph", "noise"), ("cube", "noise")],
)
def test_a_structure_in_one_channel_stays_there(scene, case):
    clean = {"cells": 150 * cells(channels=3), "photograph": photograph(), "cube": cube(64)}[scene]
    disk = np.hypot(*np.mgrid[-32:32, -32:32]) < 6
    marked = clean.copy()
    marked[disk, 1] += 150
    (plain, psf), (data, _) = degraded(clean, case), degraded(marked, case)
    change = (restored(data, psf=psf) - restored(plain, psf=psf))[disk].mean(axis=0) / 150
    assert change[1] > 0.9
    assert np.abs(np.delete(change, 1)).max() < 0.02


@pytest.mark.parametrize("kind", ["one band", "strong spectrum", "faint spectrum"])
def test_a_small_spot_in_a_cube_survives(kind, rng):
    sigma, clean = 5, cube(64, 200)
    spectrum = np.eye(200)[77] if kind == "one band" else rng.choice([-1.0, 1.0], 200)
    spectrum *= 10 * sigma / (np.linalg.norm(spectrum) if kind == "faint spectrum" else 1)
    marked = clean.copy()
    marked[30:33, 20:23] += spectrum
    found = (restored(noisy(marked, sigma)) - clean)[30:33, 20:23].mean(axis=(0, 1))
    assert found @ spectrum / (spectrum @ spectrum) > 0.8
    if kind == "one band":
        assert np.abs(np.delete(found, 77)).max() < 0.04 * spectrum.max()


@pytest.mark.parametrize("channels", [1, 3, 8])
def test_a_small_spot_in_few_channels_survives(channels):
    clean = 100 * cells(channels=channels)
    marked = clean.copy()
    marked[30:33, 20:23, 0] += 50
    assert (restored(noisy(marked, 5)) - clean)[30:33, 20:23, 0].mean() > 0.8 * 50


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("clean", [photograph(96), cells(), cube(), np.eye(40)[..., None]])
def test_a_clean_image_comes_back_almost_unchanged(clean, method):
    assert st.snr(clean, restored(clean, method=method)) > 36


@pytest.mark.parametrize("psf", [None, PSF])
@pytest.mark.parametrize("channels", [1, 3, 30])
def test_pure_noise_comes_back_nearly_flat(channels, psf):
    image = restored(noisy(np.zeros((64, 64, channels)), 1), psf=psf)
    assert image.std() < 0.12
    assert np.abs(image).max() < 0.7


@pytest.mark.parametrize("psf", [None, PSF])
def test_hot_pixels_do_not_spread(psf):
    data = st.degrade(1000 * cells(), "YXC", sigma=20, psf=psf).data
    hot = data.copy()
    hot[[10, 30, 50], [12, 40, 63], [0, 1, 0]] = 60000
    assert np.abs(restored(hot, psf=psf) - restored(data, psf=psf)).max() < 60


def test_hot_pixels_can_be_kept():
    data = noisy(1000 * cells(), 20)
    data[30, 30, 0] = 60000
    image = restored(data, settings=st.Settings(hot_pixels=False))
    assert image[30, 30, 0] > 59000
    assert np.sort(image.ravel())[-2] < 1200


@pytest.mark.parametrize("psf", [None, gaussian_psf(1.5)])
def test_saturated_samples_do_not_ring(psf):
    radius = np.hypot(*np.mgrid[-32:32, -32:32])[..., None]
    clean = 100 + 3000 * ndimage.gaussian_filter(1.0 * (radius < 9), 1)
    data = np.minimum(st.degrade(clean, "YXC", sigma=8, psf=psf).data, 1023)
    result = st.restore(data, "YXC", psf=psf)
    assert result.settings.chosen.saturation == pytest.approx((1023,))
    assert np.abs(result.image - clean)[radius > 14].max() < 0.01 * 3000
    assert result.image.min() > 100 - 4 * 8
    assert result.image[radius < 7].min() > 1000


def _with_hole():
    image = noisy(photograph(), 10)
    image[8:56, 8:56] = np.nan
    return image


ODD_IMAGES = {
    "constant": np.full((20, 20, 3), 7.0),
    "zeros": np.zeros((20, 20, 2)),
    "constant channel": noisy(photograph(24), 10) * [1, 0, 1] + [0, 5, 0],
    "one channel": noisy(photograph(24)[..., :1], 10),
    "one row": noisy(photograph()[:1], 10),
    "one column": noisy(photograph()[:, :1], 10),
    "smaller than a patch": noisy(photograph(3), 10),
    "one pixel": photograph(1),
    "one spectrum": cube(48)[:1, :1],
    "more bands than pixels": noisy(cube(48)[:4, :5], 5),
    "twin channels": noisy(photograph(24)[..., :1], 10).repeat(14, axis=-1),
    "large hole": _with_hole(),
    "one sample": np.where(np.arange(200).reshape(10, 20, 1) == 33, 4.0, np.nan),
}


@pytest.mark.parametrize("name", ODD_IMAGES)
@pytest.mark.parametrize(("method", "psf"), [("auto", None), ("auto", PSF), ("st-nltv", None)])
def test_odd_images_give_a_finite_result_in_range(name, method, psf):
    data = ODD_IMAGES[name]
    image = restored(data, method=method, psf=psf)
    assert image.shape == data.shape
    low, high = np.nanmin(data), np.nanmax(data)
    # Deblurring what was never blurred overshoots.
    margin = (high - low) * (0.05 if psf is None else 3) + 1e-6
    assert low - margin <= image.min() <= image.max() <= high + margin


@pytest.mark.parametrize("method", METHODS)
def test_a_channel_without_samples_stays_nan(method):
    data = noisy(photograph(32), 10)
    data[..., 1] = np.nan
    with pytest.warns(UserWarning, match="channel 1"):
        image = restored(data, method=method)
    assert np.isnan(image[..., 1]).all()
    assert rms((image - photograph(32))[..., ::2]) < 8


@pytest.mark.parametrize("case", CASES)
def test_the_same_input_gives_the_same_output_on_any_threads(case):
    data, psf = degraded(photograph(120), case)
    before = data.copy()
    first = st.restore(data, "YXC", psf=psf, threads=1)
    again = st.restore(data, settings=first.settings, threads=3)
    np.testing.assert_array_equal(first.image, again.image)
    assert first.settings == again.settings
    np.testing.assert_array_equal(data, before)


def test_a_dark_spot_that_the_samples_missed_is_not_raised_to_their_minimum():
    data = st.degrade(100 + 50 * cells(), "YXC", sigma=2, missing=0.5).data
    plan = finish(calibrate(prepare(data, st.Settings(axes="YXC"))))
    data[20:30, 20:30] -= 90
    assert finish(restore_block(plan, data))[22:28, 22:28].min() < 20


@pytest.mark.parametrize("seed", range(4))
def test_a_noise_free_channel_beside_a_noisy_one_is_filled_sanely(seed):
    clean = np.dstack([cells((32, 32), 1) > 0.3, cells((32, 32), 1, seed=1)])
    data = st.degrade(clean, "YXC", sigma=[0, 0.3], missing=0.3, seed=seed).data
    image = restored(data, noise=[0, 0.3])
    assert rms(image - clean) < 0.2
    assert np.nanmax(np.abs(image - data)[..., 0]) < 0.05


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", ODD_IMAGES)
def test_odd_images_may_be_told_that_they_have_stripes(name):
    assert np.isfinite(restored(ODD_IMAGES[name], settings=st.Settings(stripes="both"))).all()


def test_one_row_of_many_bands():
    assert np.isfinite(restored(noisy(cube(48)[:1], 5))).all()


def test_a_noise_free_drawing_with_gaps_is_filled_sanely(rng):
    clean = 255.0 * (cells((24, 24), 3) > 0.3)[..., [0, 0, 1]]
    image = restored(np.where(rng.random(clean.shape) < 0.3, np.nan, clean), noise=0)
    assert rms(image - clean) < 40


def test_noise_free_bars_beside_a_noisy_channel_come_back(rng):
    data = np.broadcast_to(rng.normal(0, 4, (17, 1, 3)), (17, 62, 3)).copy()
    data[..., 2] = rng.normal(0, 1, (17, 62))
    data[2:12, 3:9] = np.nan
    image = restored(data, noise=[0, 0, 1])
    assert np.nanmax(np.abs(image - data)[..., :2]) < 0.05
