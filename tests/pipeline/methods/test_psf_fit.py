from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage, signal

import napari_stnltv as st
from napari_stnltv.optics.aberration import as_terms, from_terms
from napari_stnltv.optics.spot import Spot
from napari_stnltv.pipeline.methods.deconvolution.counts import Counts
from napari_stnltv.pipeline.methods.psf_fit import stage
from napari_stnltv.pipeline.methods.psf_fit.crop import Crop
from napari_stnltv.pipeline.methods.psf_fit.search import Found, search
from napari_stnltv.pipeline.methods.psf_fit.trial import Reading
from napari_stnltv.pipeline.request.findings import describe_aberration
from napari_stnltv.pipeline.request.job import prepare
from napari_stnltv.pipeline.request.progress import finish
from napari_stnltv.pipeline.run import calibrate

STATED = st.Optics("widefield", 0.8, "air", 520)
SPACING = (1.0, 0.33, 0.33)
FAULTS = st.Aberration(coma=(0, 55), astigmatism=(-35, 0))


def imaged(optics, photons=1000, shape=(12, 32, 32)):
    rng, volume = np.random.default_rng(0), np.zeros(shape)
    volume[tuple(rng.integers(2, np.array(shape) - 2, (25, 3)).T)] = 1
    volume = ndimage.gaussian_filter(volume, (0.5, 0.7, 0.7))
    blurred = signal.fftconvolve(volume, optics.psf(SPACING), "same").clip(0)
    scale = photons / blurred.max()
    return scale * volume + 5, rng.poisson(scale * blurred + 5)


@pytest.fixture
def unfitted(monkeypatch):
    def refuse(*_):
        raise AssertionError("The search was started.")

    monkeypatch.setattr(stage, "search", refuse)


def calibrated(data, axes, optics):
    settings = st.Settings(axes, psf=optics, spacing=SPACING[-len(axes.strip("C")) :])
    return finish(calibrate(prepare(data, settings)), None).settings.chosen


def test_the_aberration_is_found_in_the_richer_channel_and_serves_both():
    optics = replace(STATED, emission=(620, 520))
    truth, rich = imaged(replace(STATED, aberration=FAULTS), 1500)
    dim = imaged(replace(optics.channel(0), aberration=FAULTS), 30)[1]
    result = st.restore(np.array([dim, rich]), "CZYX", psf=optics, spacing=SPACING)
    fitted = result.settings.chosen.optics
    assert (result.settings.psf, result.settings.chosen.caveat) == (optics, None)
    np.testing.assert_allclose(as_terms(fitted.aberration)[:6], as_terms(FAULTS)[:6], atol=0.012)
    assert st.Settings.from_dict(result.settings.to_dict()).chosen.optics == fitted
    plain = st.Settings(fit_psf=False)
    with pytest.warns(UserWarning, match="let them be fitted"):
        plain = st.restore(rich, "ZYX", psf=STATED, spacing=SPACING, settings=plain)
    assert plain.settings.chosen.optics == STATED
    assert st.snr(truth, result.image[1]) > st.snr(truth, plain.image) + 3


def test_an_ideal_objective_keeps_its_optics_and_passes_the_check():
    chosen = calibrated(imaged(STATED)[1], "ZYX", STATED)
    assert (chosen.optics, chosen.checked, chosen.caveat) == (STATED, True, None)


def test_a_blank_frame_does_not_hide_a_wrong_psf():
    data = imaged(replace(STATED, aberration=FAULTS), 5000)[1] + 20
    settings = st.Settings("TZYX", psf=STATED, spacing=SPACING, fit_psf=False)
    with pytest.warns(UserWarning, match="does not explain"):
        finish(calibrate(prepare(np.array([0 * data, data]), settings)))


def test_the_search_stays_within_bounds_however_hard_it_is_pulled():
    class Slope:
        def run(self, *_):
            yield from ()
            return Reading(1.0, -np.array([0, 0, 0, 0, 1e-3, 1, 0, 0]), np.zeros(8))

    found = finish(search(Slope(), replace(STATED, na=0.13)))
    assert 0 < found.aberration.depth <= 500


def test_the_search_crosses_a_straight_slope_to_the_least():
    aim = as_terms(st.Aberration(coma=(0, -40), rim=0.25, polarization=0.5))
    scales = np.array([*5 * [0.03], 10, 0.1, 1])

    class Valley:
        def run(self, aberration, _):
            yield from ()
            off = (as_terms(aberration) - aim) / scales
            return Reading(1.0, np.tanh(off) / scales, np.zeros(8))

    found = finish(search(Valley(), STATED)).aberration
    assert (found.rim, found.coma[1]) == pytest.approx((0.25, -40), rel=0.15)


def test_a_gain_that_is_small_beside_the_detail_is_not_believed():
    counts = Counts(np.ones((12, 32, 32)), np.ones((12, 32, 32)), 1, 1, 1)
    crop = Crop(STATED, counts, SPACING, detail=3500)
    assert stage._believed(Found(FAULTS, gain=3.6, ratio=0.5), crop) is None
    assert stage._believed(Found(FAULTS, gain=36, ratio=0.5), crop) == FAULTS


@pytest.mark.filterwarnings("ignore:The PSF does not explain")
@pytest.mark.parametrize("kind", ["even", "one plane", "no Z", "confocal", "fitted already"])
def test_what_cannot_or_need_not_be_fitted_is_not_searched(kind, unfitted, rng):
    data = imaged(STATED, 300, (8, 16, 16))[1]
    others = {"even": rng.poisson(90, data.shape), "one plane": data[4:5], "no Z": data[4]}
    optics = {
        "confocal": replace(STATED, modality="confocal", excitation=488, pinhole=1),
        "fitted already": replace(STATED, aberration=st.Aberration(rim=0.9)),
    }.get(kind, STATED)
    data = others.get(kind, data)
    assert calibrated(data, "ZYX"[-data.ndim :], optics).optics == optics


@pytest.mark.parametrize("modality", ["widefield", "light-sheet"])
def test_the_gradient_is_that_of_finite_differences(modality, rng):
    aberration = replace(FAULTS, spherical=20, depth=2, rim=0.7, polarization=0.5)
    optics = replace(STATED, modality=modality, sheet=1, aberration=aberration)
    spot = Spot(optics, np.array([-0.5, 0, 0.7]), (0.3, 0.3), [8, 8])
    image, back = spot.image(optics)
    slope, terms = rng.standard_normal(image.shape, np.float32), as_terms(aberration)

    def value(terms):
        return np.vdot(slope, spot.image(replace(optics, aberration=from_terms(terms, 1.333)))[0])

    nudges = np.diag([*5 * [1e-3], 0.03, 0.01, 0.01])
    changes = np.array([value(terms + nudge) - value(terms - nudge) for nudge in nudges]) / 2
    # The rim also shifts the spot a little, which a free specimen absorbs and the gradient omits.
    np.testing.assert_allclose(np.delete(nudges @ back(slope), 6), np.delete(changes, 6), rtol=0.02)


@pytest.mark.parametrize(
    ("faults", "words"),
    [
        ({"depth": -8}, "spherical aberration as of 8 µm of water"),
        ({"coma": (0, 52), "rim": 0.5}, "coma of 0.10 waves and a pupil that passes 25% of"),
        ({"spherical": 52, "depth": 6}, "spherical aberration of"),
    ],
)
def test_an_aberration_in_words(faults, words):
    optics = st.Optics("widefield", 1.3, "oil", 520, aberration=st.Aberration(**faults))
    assert describe_aberration(optics).startswith(words)
