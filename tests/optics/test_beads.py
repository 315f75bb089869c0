import numpy as np
import pytest

import napari_stnltv as st
from napari_stnltv.optics.kernels import crest_center, half_widths

SIGMA = np.array([1.8, 1.3, 1.3])
SINGLES = [(11.3, 20.2, 20.7), (12.6, 21.5, 61.1), (10.9, 60.4, 22.3), (13.2, 99.8, 60.5)]


def field(rng, beads, shape=(24, 120, 120)):
    """What a camera with an offset and a ceiling sees of (place, height) pairs."""
    grid = np.moveaxis(np.indices(shape), 0, -1)
    light = sum(h * np.exp(-0.5 * np.square((grid - p) / SIGMA).sum(axis=-1)) for p, h in beads)
    return np.minimum(100 + rng.poisson(light + 5) + rng.normal(0, 3, shape), 4095).round()


def test_only_single_beads_are_averaged_and_no_pedestal_is_left(rng):
    beads = [(place, 600) for place in SINGLES]
    beads += [((12, 60, 60), 9000)]  # Saturated.
    beads += [((12, 100, 20), 500), ((12, 101.5, 22.5), 500)]  # A clump.
    beads += [((12, 20, 96), 600), ((12, 20, 103), 600), ((12, 119, 100), 600)]
    data = field(rng, beads)
    data[12, 70, 100] = 3000
    psf = st.psf_from_beads(data, spacing=(0.2, 0.1, 0.1))
    assert (psf.axes, psf.spacing, psf.unit) == ("ZYX", (0.2, 0.1, 0.1), "µm")
    assert psf.extra["beads"] == (4,)
    np.testing.assert_allclose(crest_center(psf.data), np.array(psf.data.shape) // 2, atol=0.1)
    np.testing.assert_allclose(half_widths(psf.data), 2.355 * SIGMA, rtol=0.04)
    assert psf.data.max() == pytest.approx(1 / np.prod(np.sqrt(2 * np.pi) * SIGMA), rel=0.04)


def test_the_cone_of_a_wide_field_bead_is_kept(rng):
    true = st.Optics("widefield", 1.2, 1.33, 520).psf((0.3, 0.12, 0.12))
    z, y, _ = np.array(true.shape) // 2
    true = true[z - 8 : z + 9, y - 25 : y + 26, y - 25 : y + 26]
    data = 100 + rng.poisson(np.tile(true, (1, 2, 2)) * 20_000 / true.max() + 10)
    psf = st.psf_from_beads(data)
    assert psf.extra["beads"] == (4,)
    light = psf.data.sum(axis=(1, 2))
    assert light[len(light) // 2 + 4] == pytest.approx(light[len(light) // 2], rel=0.15)


def test_channels_and_the_order_of_axes(rng):
    plane = field(rng, [((0, y, x), 900) for _, y, x in SINGLES], (1, 120, 120))[0]
    psf = st.psf_from_beads(st.Scene(np.stack([plane, plane], 1), "XCY", (90, 80), "nm"))
    assert (psf.axes, psf.spacing, psf.unit, psf.extra["beads"]) == ("YXC", (80, 90), "nm", (4, 4))


def test_a_real_field(data_dir):
    psf = st.psf_from_beads(st.read(data_dir / "fluorescence/psf/Bead_Image1_crop.tif"))
    published = st.read(data_dir / "fluorescence/psf/psf.tif").data
    np.testing.assert_allclose(half_widths(psf.data), half_widths(published), rtol=0.15)


@pytest.mark.parametrize(
    ("beads", "message"), [([((12, 60, 60), 0)], "No bead"), ([((12, 60, 60), 1e4)], "1 saturated")]
)
def test_a_field_without_a_good_bead_is_refused(rng, beads, message):
    with pytest.raises(ValueError, match=message):
        st.psf_from_beads(field(rng, beads))
