"""A run looks at its own result, mends what it can, and says what it cannot."""

import re
import warnings

import numpy as np
import pytest
from pictures import cells, lead_over_blur, noisy, rms
from scipy import ndimage

import napari_stnltv as st
from napari_stnltv.pipeline.check import remedies
from napari_stnltv.pipeline.noise import calibration
from napari_stnltv.pipeline.request.findings import verdict

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

SCENE = ndimage.zoom(cells((64, 96), 1), (2, 2, 1), order=1)
SIZES = np.full(SCENE.shape, 0.05)
SIZES[64:, 128:] = 0.3
PATCHY = noisy(SCENE, SIZES)


@pytest.fixture
def misled(monkeypatch):
    """The first estimate sees nothing but the line."""
    monkeypatch.setattr(calibration, "with_shape", lambda channels, samples: channels)


def doubted(data, axes="YXC", match=".", **options):
    with pytest.warns(UserWarning, match=match) as caught:
        result = st.restore(data, axes, **options)
    assert result.settings.chosen.caveat == str(caught[0].message) == verdict(result.settings)
    return result


def place(result):
    return {a: int(n) for a, n in re.findall(r"(\w) = (\d+)", result.settings.chosen.caveat)}


def test_a_good_result_passes():
    result = st.restore(noisy(SCENE, 0.1), "YXC")
    assert (result.settings.chosen.checked, result.settings.chosen.caveat) == (True, None)
    assert verdict(result.settings).startswith("Checked on samples:")


def test_a_result_that_was_not_checked_says_so():
    result = st.restore(noisy(SCENE[:32, :32], 0.1), "YXC", upscale=2)
    assert not result.settings.chosen.checked
    assert "not checked" in verdict(result.settings)


def test_grain_that_is_left_corrects_the_noise(misled):
    result = st.restore(PATCHY, "YXC")
    assert result.settings.chosen.noise.uneven == (True,)
    assert lead_over_blur(SCENE, PATCHY, result.image) > 1.5


def test_if_that_fails_the_run_falls_back_on_a_blur_and_says_where(misled, monkeypatch):
    monkeypatch.setattr(remedies, "with_shape", lambda channels, samples, asked: channels)
    result = doubted(PATCHY, match="only blurred as far as is safe")
    assert result.settings.chosen.route == "smoothing"
    assert lead_over_blur(SCENE, PATCHY, result.image) > -1.5
    assert place(result)["y"] > 64
    assert place(result)["x"] > 128


def test_structure_that_went_lowers_the_noise(monkeypatch):
    clean = cells((128, 128), 1) + 0.1 * np.sin(np.indices((128, 128, 1)).sum(axis=0) * 0.9)
    data = noisy(clean, 0.05)
    monkeypatch.setattr(calibration, "with_shape", lambda c, samples: c.averaged(1 / 12))
    result = st.restore(data, "YXC", settings=st.Settings(ripple=False))
    assert result.settings.chosen.noise.sigma[0] < 0.9 * 0.05 * 12**0.5
    assert rms(result.image - clean) < 0.05


def test_stated_noise_is_used_as_it_is_and_doubted():
    low = doubted(PATCHY, match="Grain is left around", noise=0.05)
    assert low.settings.chosen.noise == st.Noise(0.05)
    assert low.settings.chosen.route == "denoising"
    doubted(noisy(SCENE, 0.05), match="stated noise is stronger", noise=0.3)


def test_the_caveat_names_the_channel_and_the_frame():
    sizes = np.full((3, 1, 1, 2), 0.05)
    sizes[2, ..., 1] = 0.3
    data = noisy(np.stack([np.dstack([SCENE[:64, :64]] * 2)] * 3), sizes)
    result = doubted(data, "TYXC", match="in channel 1 around", noise=0.05)
    assert place(result)["t"] == 2


SPECKS = ndimage.label(ndimage.binary_dilation(np.random.default_rng(0).random((96, 96)) < 0.01))[0]
LABELS = ndimage.label(SCENE[..., 0] > 0.3)[0]


@pytest.mark.parametrize(
    "image", [LABELS, LABELS > 0, 255.0 * (LABELS > 0), np.stack([LABELS, 7 * LABELS]), SPECKS]
)
def test_labels_and_masks_get_a_warning(image):
    doubted(image, "ZYX"[-image.ndim :], match="labels or a mask")


@pytest.mark.parametrize(
    "image",
    [
        np.add.outer(np.arange(96) // 12, np.arange(96) // 9),
        np.random.default_rng(0).poisson(0.02, (96, 96)),
        np.round(noisy(4 * SCENE[..., 0], 0.3)),
        np.kron(np.random.default_rng(0).poisson(0.3, (32, 32)), np.ones((3, 3))),
    ],
    ids=["ramp", "photons", "few levels", "enlarged"],
)
def test_images_of_few_values_are_no_labels(image):
    with warnings.catch_warnings(action="ignore"):
        assert "labels" not in (st.restore(image).settings.chosen.caveat or "")


def test_a_few_very_bright_pixels_do_not_make_the_noise_seem_slight(rng):
    clean = 100 * SCENE[..., 0]
    clean[40:52, 40:52] += 30_000 * np.outer(*[np.hanning(12)] * 2)
    result = st.restore(clean + rng.normal(0, 5, clean.shape))
    assert rms((result.image - clean)[64:]) < 3
    assert result.settings.chosen.caveat is None


def test_a_raman_map_with_a_few_bright_spectra_passes(data_dir):
    pytest.importorskip("rsciio")
    scene = st.read(data_dir / "formats/other/renishaw_test_streamline.wdf")
    assert st.restore(scene).settings.chosen.caveat is None


@pytest.mark.parametrize("seed", range(4))
def test_a_handful_of_photons_in_a_dark_corner_is_no_structure(seed):
    light = np.linspace(0.004, 0.1, 192) * np.ones((192, 1))
    chosen = st.restore(np.random.default_rng(seed).poisson(light), "YX").settings.chosen
    assert chosen.caveat is None
    assert chosen.noise.gain[0] == pytest.approx(1, rel=0.25)


@pytest.mark.parametrize("seed", [5, 8])
def test_a_faint_spot_is_no_handful_of_lone_photons(seed):
    rng, light = np.random.default_rng(seed), np.zeros((128, 128))
    spots = tuple(rng.integers(8, 120, (2, 5)))
    light[spots] = 16
    light = ndimage.gaussian_filter(light, 1) + 0.01
    assert st.restore(rng.poisson(light), "YX").image[spots].mean() > light[spots].mean() / 5
