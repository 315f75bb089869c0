import warnings

import numpy as np
import pytest

import napari_stnltv as st
from napari_stnltv.optics.kernels import gaussian_psf, half_widths, uniform_psf
from napari_stnltv.pipeline.request.job import prepare
from napari_stnltv.pipeline.request.psf import kernel_of

OPTICS = st.Optics("widefield", 1.2, "water", 520)
PLANE, STACK = st.Scene(np.zeros((64, 64)), "YX"), st.Scene(np.zeros((8, 64, 64)), "ZYX")
SPOT = gaussian_psf(1.5)

pytestmark = pytest.mark.filterwarnings("error")


def kernel(image, psf, **settings):
    job = prepare(image, st.Settings(psf=psf, **settings))
    return kernel_of(job.settings, job.axes, job.spatial, job.shape[-1])


def plain_kernels():
    yield from (SPOT, uniform_psf(9), np.eye(11), np.ones((1, 9)), np.ones((4, 4)))
    yield np.random.default_rng(0).random((9, 9))
    yield np.triu(np.ones((9, 9)))[:, ::-1]
    yield np.exp(-np.add.outer(np.arange(9), np.arange(9)) / 9)
    yield gaussian_psf(4)[9:-9, 9:-9]
    yield np.roll(SPOT, 1, 0)
    yield 1 / (1 + np.square(np.indices((41, 41)) - 20).sum(axis=0) / 4)
    yield OPTICS.psf((0.3, 0.3))
    yield OPTICS.psf((0.3, 0.1, 0.1))
    yield OPTICS.psf((0.3, 0.1, 0.1))[30:-30, 55:-55, 55:-55]


@pytest.mark.parametrize("psf", list(plain_kernels()), ids=lambda psf: str(psf.shape))
def test_a_plain_kernel_is_used_as_it_is(psf):
    np.testing.assert_allclose(kernel(PLANE if psf.ndim == 2 else STACK, psf), psf / psf.sum())


@pytest.mark.parametrize("psf", [SPOT, np.pad(SPOT, (2, 1)), OPTICS.psf((0.3, 0.1, 0.1))])
def test_fft_order_is_undone(psf):
    with pytest.warns(UserWarning, match="FFT"):
        found = kernel(PLANE if psf.ndim == 2 else STACK, np.fft.ifftshift(psf))
    np.testing.assert_allclose(found, psf)


@pytest.mark.parametrize("offset", [100, 0])
@pytest.mark.parametrize("room", [1, 26])
def test_a_raw_bead_leaves_no_pedestal_however_it_is_given(room, offset, rng):
    light = 300 * np.pad(SPOT, (room + 2, room)) / SPOT.max()
    bead = np.maximum(offset + 2 * rng.poisson(light) + rng.normal(0, 3, light.shape), 0)
    with pytest.warns(UserWarning, match="background"):
        psf = kernel(PLANE, bead)
    assert psf[len(psf) // 2, len(psf) // 2] == pytest.approx(SPOT.max(), rel=0.12)
    np.testing.assert_allclose(kernel(PLANE, st.Scene(bead)), psf)
    np.testing.assert_allclose(kernel(PLANE, psf), psf)


@pytest.mark.parametrize(
    ("image", "psf", "settings", "message"),
    [
        (PLANE, np.pad(SPOT, (8, 0)), {}, "from its centre"),
        (PLANE, gaussian_psf(12), {}, "same pixel size"),
        (PLANE, st.Scene(SPOT, "YX", (0.1, 0.1), "µm"), {}, "not known"),
        (PLANE, st.Scene(SPOT, "YX", (0.1, 0.1), "µm"), {"spacing": (100, 100)}, "both units"),
        (PLANE, OPTICS, {"spacing": (0.6, 0.6)}, "pixels .* too coarse"),
        (STACK, OPTICS, {"spacing": (3, 0.1, 0.1)}, "planes .* too coarse"),
    ],
)
def test_what_cannot_be_right_is_named(image, psf, settings, message):
    with pytest.warns(UserWarning, match=message):
        kernel(image, psf, **settings)


@pytest.mark.parametrize("step", [0.06, 0.25])
def test_a_psf_is_resampled_to_the_images_voxels_in_any_units(step):
    fine = st.Scene(OPTICS.psf((0.08, 0.08)), "YX", (80, 80), "nm")
    found = kernel(st.Scene(PLANE.data, "YX", (step / 1000,) * 2, "mm"), fine)
    expected = OPTICS.psf((step, step))
    assert found.max() == pytest.approx(expected.max(), rel=0.03)
    np.testing.assert_allclose(half_widths(found), half_widths(expected), rtol=0.03)


def test_optics_follow_the_images_axes_and_units():
    optics = st.Optics("widefield", 1.2, "water", (450, 600))
    image = st.Scene(np.zeros((64, 2, 8, 64)), "XCZY", (100, 400, 120), "nm")
    np.testing.assert_allclose(kernel(image, optics), optics.psf((0.4, 0.12, 0.1)))
    np.testing.assert_allclose(
        kernel(image, optics, spacing=(0.11, 0.5, 0.11)), optics.psf((0.5, 0.11, 0.11))
    )
    with pytest.raises(ValueError, match="spacing"):
        kernel(PLANE, OPTICS)
    with pytest.raises(ValueError, match="2 channels"):
        kernel(PLANE, optics, spacing=(0.1, 0.1))


@pytest.mark.parametrize("psf", [OPTICS, st.Scene(SPOT, "YX", (80, 80), "nm")])
def test_a_settings_file_holds_the_psf_and_repeats_the_run(psf, tmp_path, rng):
    given = st.Settings(psf=psf)
    given.save(tmp_path / "s.json")
    assert st.Settings.load(tmp_path / "s.json") == given
    data = rng.poisson(20, (32, 32))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        first = st.restore(st.Scene(data, "YX", (100, 100), "nm"), settings=given)
        first.settings.save(tmp_path / "s.json")
        again = st.restore(data, settings=st.Settings.load(tmp_path / "s.json"))
    np.testing.assert_array_equal(again.image, first.image)
