import numpy as np
import pytest
from corrected import examined
from pictures import cells, cube, rms, spectra

import napari_stnltv as st
from napari_stnltv.pipeline.instrument.stated import stated_instrument
from napari_stnltv.pipeline.request.job import prepare

Y, X = np.mgrid[:96, :96]
VIGNETTE = np.exp(-((Y - 44) ** 2 + (X - 50) ** 2) / (2 * 40**2))
SCENE = 20 + 150 * cells((96, 96), 1)[..., 0]


def stated(data, axes=None, **references):
    job = prepare(data, st.Settings(axes=axes, **references))
    return job.to_user(stated_instrument(job).read(job)[None])


def test_a_flat_evens_the_light_and_the_noise_is_that_of_the_counts(rng):
    gain, dark = VIGNETTE * rng.normal(1, 0.03, Y.shape), rng.normal(100, 2, Y.shape)
    raw, flat = dark + 2 * rng.poisson(SCENE * gain), dark + 3000 * gain
    result = st.restore(raw, settings=st.Settings(dark=dark, flat=flat))
    chosen, truth = result.settings.chosen, 2 * SCENE * gain.mean()
    assert (chosen.references, chosen.noise.uneven) == (("dark", "flat"), False)
    assert chosen.noise.gain + chosen.noise.offset == pytest.approx((2, 100), rel=0.2)
    by_hand = st.restore((raw - dark) / gain * gain.mean()).image
    assert st.snr(truth, result.image) > st.snr(truth, by_hand) - 0.5
    again = st.Settings.from_dict(result.settings.to_dict())
    tiled = st.restore(raw, settings=again, max_memory="1.7MB").image
    assert 0 < rms(tiled - result.image) < 0.2 * rms(result.image - truth)


@pytest.fixture
def push_broom(rng):
    """Reflectance, its counts, and four lines of each reference. One column is dead."""
    white = 3000 * spectra(1, 20) * VIGNETTE[44, ::3, None] * rng.normal(1, 0.03, (32, 20))
    white[11] = 0
    truth = cube(32, 20) / 250
    raw, *lines = (
        200 + rng.poisson(v)
        for v in (truth * white, *np.multiply.outer([[0], [1]], white).repeat(4, 1))
    )
    return truth, raw, dict(zip(("dark", "white"), lines, strict=True))


def test_a_white_gives_reflectance_and_dead_pixels_are_filled(push_broom):
    truth, raw, references = push_broom
    for noise in (None, st.Noise(gain=1, offset=200)):
        result = st.restore(raw, "YXC", noise=noise, settings=st.Settings(**references))
        assert rms(result.image - truth) < 0.75 * np.nanstd(
            stated(raw, "YXC", **references) - truth
        )
        assert result.settings.chosen.dead_pixels == 20
        told = result.settings.chosen.noise
        variance = np.square(told.sigma) + np.multiply(told.gain, raw.mean((0, 1)) - told.offset)
        assert np.median(variance / (raw.mean((0, 1)) - 200)) == pytest.approx(1, abs=0.6)


@pytest.mark.parametrize("sum_to_one", [False, True])
def test_unmixing_sees_reflectance(push_broom, sum_to_one):
    truth, raw, references = push_broom
    materials, settings = 0.8 * spectra(bands=20), st.Settings(**references)
    found = st.unmix(raw, materials, "YXC", sum_to_one=sum_to_one, settings=settings).image
    assert rms(found @ materials - truth) < 0.015


def test_references_come_in_every_shape(rng):
    data, frame = rng.uniform(200, 300, (3, 40, 50)), rng.uniform(90, 110, (3, 40, 50))
    forms = [
        (frame, frame),
        (np.stack([frame - 1, frame + 1]), frame),
        (st.Scene(np.stack([frame - 1, frame + 1]).transpose(2, 3, 0, 1), "YXTC"), frame),
        (frame[0], frame[0]),
        (np.stack([frame] * 2, axis=-1), frame),
        (np.stack([frame[0]] * 5), frame[0]),
        (frame[:, :6], frame[:, :6].mean(axis=1, keepdims=True)),
        (frame[:, 0], frame[:, :1]),
        (frame[:, 0, 0], frame[:, :1, :1]),
        (100, 100),
    ]
    for dark, meant in forms:
        np.testing.assert_allclose(stated(data, "CYX", dark=dark), data - meant, atol=1e-4)


def test_a_flat_is_divided_out_where_each_channel_was_recorded():
    data, shifts = np.dstack([500 * VIGNETTE] * 2), [(0, 0), (-3, 4.4)]
    job, instrument = examined(data, "YXC", flat=VIGNETTE, channel_shifts=shifts)
    even = instrument.finish(instrument.read(job), np.s_[:, :])[8:-8, 8:-8]
    np.testing.assert_allclose(even, 500 * VIGNETTE.mean(), rtol=0.003)


def test_what_no_light_reaches_stays_empty(rng):
    lit = np.hypot(Y - 48, X - 48) < 40
    flat = 1000 * lit + rng.normal(0, 2, Y.shape)
    image = st.restore(rng.poisson(SCENE * lit), settings=st.Settings(flat=flat)).image
    assert np.isnan(image[np.hypot(Y - 48, X - 48) > 44]).all()
    assert rms((image - SCENE)[lit]) < 6


def test_saturation_is_known_under_a_blur_and_divided_like_the_rest_without_one(rng):
    raw = np.minimum(rng.poisson(3 * SCENE * VIGNETTE), 255)
    references = {"dark": rng.normal(10, 1, Y.shape), "flat": 10 + 900 * VIGNETTE}
    job, instrument = examined(raw, psf=np.ones((3, 3)), **references)
    data = instrument.read(job)
    assert (data[raw == 255] == data.max()).all()
    result = st.restore(raw, value_range=(0, 1000), settings=st.Settings(**references))
    assert result.settings.chosen.saturation == (255,)
    assert np.median((result.image / stated(raw, **references))[raw == 255]) == pytest.approx(
        1, abs=0.02
    )


@pytest.mark.parametrize("dark", [0.3, 100])
def test_a_flat_of_about_one_has_no_dark_level(dark):
    flat = VIGNETTE / VIGNETTE.mean()
    np.testing.assert_allclose(stated(dark + SCENE * flat, dark=dark, flat=flat), SCENE, rtol=1e-4)


@pytest.mark.parametrize(
    ("references", "message"),
    [
        ({"dark": np.ones((50, 60))}, r"has shape \(50, 60\), and the image \(96, 96\)"),
        ({"flat": VIGNETTE[:40]}, "a frame of the image's size"),
        ({"flat": VIGNETTE, "white": VIGNETTE}, "flat or white"),
        ({"dark": 900 * VIGNETTE, "flat": 90}, "not swapped"),
        ({"dark": "dark.tif"}, r"st.read\('dark.tif'\)"),
        ({"dark": {"axes": "YX", "shape": [96, 96], "sha256": "0"}}, "Give it again"),
    ],
)
def test_bad_references_are_refused(references, message):
    with pytest.raises(ValueError, match=message):
        st.restore(SCENE, settings=st.Settings(**references))


def test_doubtful_references_are_told(rng):
    with pytest.warns(UserWarning, match="dark reference is brighter"):
        examined(rng.poisson(SCENE), dark=500)
    with pytest.warns(UserWarning, match="no light in channel 1"):
        examined(rng.poisson(np.dstack([SCENE] * 2)), "YXC", flat=np.dstack([VIGNETTE, 0 * X]))
    with pytest.warns(UserWarning, match="flat reference is saturated"):
        examined(rng.poisson(SCENE), flat=np.minimum(rng.poisson(5000 * VIGNETTE), 4095))


def test_settings_keep_their_own_copy_and_notice_damage():
    dark = np.full((4, 4), 7, np.float32)
    settings = st.Settings(dark=dark)
    dark[:] = 0
    assert settings.dark.min() == 7
    stored = settings.to_dict()
    stored["dark"]["base64"] = "B" + stored["dark"]["base64"][1:]
    with pytest.raises(ValueError, match="damaged"):
        st.Settings.from_dict(stored)
