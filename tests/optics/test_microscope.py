import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import special

import napari_stnltv as st
from napari_stnltv.optics.kernels import half_widths

WIDEFIELD = st.Optics("widefield", na=1.2, immersion="water", emission=520)
CONFOCAL = replace(WIDEFIELD, modality="confocal", excitation=488, pinhole=1)


def middle(psf, shape):
    """The central part, with a peak of one."""
    part = psf[
        tuple(slice((n - m) // 2, (n + m) // 2) for n, m in zip(psf.shape, shape, strict=True))
    ]
    return part / part.max()


@pytest.mark.parametrize("pixel", [0.04, 0.35])
def test_at_a_low_aperture_the_plane_in_focus_is_the_airy_pattern_summed_over_pixels(pixel):
    line = (np.arange(9 * 20) - 89.5) * pixel / 20
    v = 2 * np.pi * 1.2 / 0.52 * np.hypot(line[:, None], line)
    airy = np.square(special.j1(v) / v).reshape(9, 20, 9, 20).sum(axis=(1, 3))
    psf = replace(WIDEFIELD, na=0.12, immersion="water").psf((10 * pixel, 10 * pixel))
    assert psf.sum() == pytest.approx(1)
    np.testing.assert_allclose(middle(psf, (9, 9)), airy / airy.max(), atol=5e-3)


def test_the_axis_is_dark_where_theory_says():
    zero = 0.52 / (1.333 - np.sqrt(1.333**2 - 0.3**2))
    axis = middle(replace(WIDEFIELD, na=0.3).psf((zero / 4, 0.15, 0.15)), (17, 1, 1)).ravel()
    np.testing.assert_allclose(axis, np.sinc(np.arange(-8, 9) / 4) ** 2, atol=0.01)


@pytest.mark.parametrize(("index", "depth"), [(1.515, 0), (1.4, 8)])
def test_against_the_vectorial_model_of_psfmodels(index, depth):
    psfmodels = pytest.importorskip("psfmodels")
    theirs = psfmodels.make_psf(
        121, 31, dxy=0.06, dz=0.1, pz=depth, NA=1.2, wvl=0.52, ns=index, ni=1.515, ni0=1.515,
    )  # fmt: skip
    focus = theirs[:, 15, 15].argmax()
    ours = st.Optics("widefield", 1.2, "oil", 520, sample_index=index, depth=depth)
    ours = middle(ours.psf((0.1, 0.06, 0.06)), (31, 31, 31))
    theirs = middle(theirs[focus - 15 : focus + 16], (31, 31, 31))
    np.testing.assert_allclose(half_widths(ours), half_widths(theirs), rtol=0.03)
    # Which way Z runs is a convention.
    assert min(np.abs(ours - theirs).max(), np.abs(ours[::-1] - theirs).max()) < 0.07


def test_a_wide_field_psf_holds_the_haze_of_planes_far_from_focus():
    light = WIDEFIELD.psf((0.5, 0.5, 0.5)).sum(axis=(1, 2))
    np.testing.assert_allclose(light, light[len(light) // 2], rtol=0.1)


def test_the_direction_of_z_mirrors_an_aberrated_psf():
    deep = replace(CONFOCAL, immersion="oil", sample_index="water", depth=10)
    away, towards = (replace(deep, direction=d).psf((0.3, 0.2, 0.2)) for d in ("away", "towards"))
    np.testing.assert_allclose(towards, away[::-1], atol=1e-6)
    assert np.abs(away - towards).sum() > 0.2


def test_coma_and_astigmatism_are_those_of_a_plain_transform_of_the_pupil():
    aberration = st.Aberration(coma=(40, -20), astigmatism=(25, 15), spherical=20)
    ours = st.Optics("widefield", 0.2, "air", 500, aberration=aberration).psf((8, 0.5, 0.5))
    y, x = np.meshgrid(*2 * [np.fft.fftfreq(384, 0.5 / 3) * 0.5 / 0.2], indexing="ij")
    r2 = y * y + x * x
    path = 8**0.5 * (3 * r2 - 2) * (40 * y - 20 * x) + 5**0.5 * 20 * 6 * r2 * (r2 - 1)
    path += 6**0.5 * (25 * (x * x - y * y) + 30 * x * y)
    path = path - 8000 * np.arange(-2, 3)[:, None, None] * np.sqrt(1 - 0.04 * r2.clip(0, 1))
    light = np.abs(np.fft.ifft2((r2 < 1) * np.exp(2j * np.pi * path / 500))) ** 2
    light = np.roll(light, 31, (1, 2))[:, :63, :63].reshape(5, 21, 3, 21, 3).sum(axis=(2, 4))
    np.testing.assert_allclose(middle(ours, (5, 21, 21)), light / light.max(), atol=0.03)


@pytest.mark.parametrize("modality", ["confocal", "spinning-disc", "two-photon", "light-sheet"])
def test_a_trace_of_coma_leaves_the_psf_of_any_modality_as_it_is(modality):
    plain = replace(CONFOCAL, modality=modality, sheet=1)
    traced = replace(plain, aberration=st.Aberration(coma=(0.1, 0)))
    found, expected = (middle(o.psf((0.8, 0.15, 0.15)), (3, 9, 9)) for o in (traced, plain))
    np.testing.assert_allclose(found, expected, atol=0.01)


def test_the_limits_of_each_modality():
    def psf(optics, **changes):
        return middle(replace(optics, **changes).psf((0.25, 0.05, 0.05)), (7, 13, 13))

    emitted, excited = psf(WIDEFIELD), psf(WIDEFIELD, emission=488)
    for found, expected in [
        (psf(CONFOCAL, pinhole=0.05), emitted * excited),
        (psf(CONFOCAL, pinhole=20), excited),
        (psf(CONFOCAL, modality="spinning-disc", pinhole=20), emitted),
        (psf(CONFOCAL, modality="two-photon", excitation=976), psf(WIDEFIELD, emission=976) ** 2),
        (
            psf(WIDEFIELD, modality="light-sheet", sheet=1),
            emitted * 0.5 ** np.square(np.arange(-3, 4) / 2)[:, None, None],
        ),
    ]:
        np.testing.assert_allclose(found, expected, atol=0.02)


def test_a_pinhole_sections():
    light = CONFOCAL.psf((0.1, 0.08, 0.08)).sum(axis=(1, 2))
    # Wilson's width of a fluorescent sheet (J. Microsc. 244, 2011), for one Airy unit.
    expected = 0.67 * 0.504 / (1.333 - np.sqrt(1.333**2 - 1.2**2)) * np.sqrt(2)
    assert 0.1 * half_widths(light)[0] == pytest.approx(expected, rel=0.2)


def test_each_channel_has_its_own_psf_and_bright_field_none():
    optics = st.Optics(["wide-field", "widefield", "brightfield"], 1.2, 1.33, [450, 675, None])
    blue, red, white = np.moveaxis(optics.psf((0.05, 0.05)), -1, 0)
    np.testing.assert_allclose(half_widths(red) / half_widths(blue), 1.5, rtol=0.03)
    assert white[len(white) // 2, len(white) // 2] == 1
    assert st.Optics.from_dict(json.loads(json.dumps(optics.to_dict()))) == optics


def test_what_is_lacking_is_asked_for_by_name():
    optics = st.Optics("confocal", na=1.4, emission=(520, 600), excitation=(488, None))
    assert optics.missing == ("immersion", "excitation", "pinhole")
    with pytest.raises(ValueError, match=r"immersion .* excitation .* pinhole"):
        optics.psf((0.1, 0.1))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: st.Optics("sted"), "one of widefield"),
        (lambda: st.Optics(emission=0.52), "in nm"),
        (lambda: st.Optics(na=1.4, immersion="water"), "not possible"),
        (lambda: st.Optics(emission=(500, 600), pinhole=(1, 1, 1)), "each channel"),
        (lambda: st.Optics(direction="up"), "away"),
        (lambda: st.Optics(aberration=0.1), "must be an Aberration"),
        (lambda: st.Aberration(coma=50), "coma must be two numbers"),
        (lambda: st.Aberration(rim=float("nan")), "rim must be a number between"),
        (lambda: st.Optics.from_dict({"NA": 1}), "no field NA"),
        (lambda: WIDEFIELD.psf((100, 100)), "in µm"),
        (lambda: WIDEFIELD.psf((1e-7, 1e-7)), "in µm"),
        (lambda: WIDEFIELD.psf((0.1,)), "entries"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()
