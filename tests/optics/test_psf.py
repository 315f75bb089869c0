import numpy as np
import pytest
import tifffile
from scipy import ndimage

from napari_stnltv.optics.inspection import corrected
from napari_stnltv.optics.kernels import gaussian_psf, uniform_psf
from napari_stnltv.pipeline.request.psf import arrange_psf


def measured_psf(image):
    psf = corrected(image, picture=True)
    return psf / psf.sum()


def offset_from_center(psf):
    return np.array(ndimage.center_of_mass(psf)) - np.array(psf.shape) // 2


@pytest.mark.parametrize(("sigma", "widths"), [(1.5, [1.5, 1.5]), ((2, 0, 1), [2, 0, 1])])
def test_gaussian(sigma, widths):
    psf = gaussian_psf(sigma)
    variances = [(psf * np.square(i - i.mean())).sum() for i in np.indices(psf.shape)]
    assert psf.sum() == pytest.approx(1)
    np.testing.assert_allclose(np.sqrt(variances), widths, rtol=0.01)


def test_uniform():
    np.testing.assert_allclose(uniform_psf(3), np.ones((3, 3)) / 9)


@pytest.mark.parametrize("padding", [((0, 9), (6, 1)), ((2, 0), (0, 3), (5, 0))], ids=str)
def test_a_bead_loses_its_background_and_is_centred(padding):
    true = gaussian_psf([1.2] * len(padding))
    psf = measured_psf(100 + 5e4 * np.pad(true, padding))
    assert (psf.sum(), psf.max()) == pytest.approx((1, true.max()), rel=1e-3)
    np.testing.assert_allclose(offset_from_center(psf), 0, atol=0.01)


@pytest.mark.parametrize("kernel", [uniform_psf(3), uniform_psf(9), gaussian_psf(0.5)])
def test_a_kernel_without_background_stays(kernel):
    np.testing.assert_allclose(measured_psf(kernel), kernel)


def test_a_real_bead(data_dir):
    psf = measured_psf(tifffile.imread(data_dir / "fluorescence/psf/psf.tif"))
    np.testing.assert_allclose(offset_from_center(psf * (psf > psf.max() / 2)), 0, atol=0.6)


def test_a_psf_follows_the_images_order_of_axes(rng):
    psf = rng.random((2, 3, 5))
    by_channel = psf / psf.sum(axis=(1, 2), keepdims=True)
    np.testing.assert_allclose(arrange_psf(psf, "CYX", "YX", 2), np.moveaxis(by_channel, 0, -1))
    np.testing.assert_allclose(arrange_psf(psf, "XYZC", "ZYX", 4), psf.T / psf.sum())
    np.testing.assert_allclose(arrange_psf(psf[0], "ZCYX", "ZYX", 4), by_channel[:1])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: gaussian_psf(-1), "width"),
        (lambda: uniform_psf(2.5), "size"),
        (lambda: arrange_psf(np.ones((3, 3, 2)), "YXC", "YX", 3), r"\(3, 3, 2\)"),
        (lambda: arrange_psf(np.ones((3, 3, 3)), "YX", "YX", 1), r"\(3, 3, 3\)"),
        (lambda: arrange_psf(np.array([[1.0, -1]]), "YX", "YX", 1), "positive"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()
