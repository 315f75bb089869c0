import numpy as np
import pytest
from pictures import cells, noisy, rms
from skimage import data as photos

import napari_stnltv as st
from napari_stnltv.pipeline.request.findings import describe

LEFT = np.broadcast_to(np.arange(160) < 60, (128, 160))


def grass_beside_a_slope():
    return np.where(LEFT, 100 + np.arange(128)[:, None] / 2, photos.grass()[:128, :160])


def test_the_whole_model_is_measured_in_the_region():
    clean = np.repeat(grass_beside_a_slope()[..., None], 3, axis=-1)
    options = {"sigma": [10, 15, 20], "correlation": 0.7, "channel_correlation": 0.5}
    data = st.degrade(clean, "YXC", **options).data
    noise = st.estimate_noise(data.T, "CXY", region=LEFT.T)
    np.testing.assert_allclose(noise.sigma, [10, 15, 20], rtol=0.08)
    np.testing.assert_allclose(noise.correlation, 0.7, atol=0.04)
    mixing = np.array(noise.mixing)
    np.testing.assert_allclose((mixing.T @ mixing)[np.triu_indices(3, 1)], 0.5, atol=0.08)
    assert rms(st.restore(data, "YXC", noise=noise).image - clean) < 0.7 * rms(data - clean)


def test_white_noise_needs_no_spectrum_and_texture_gives_no_gain(rng):
    data = rng.normal(100, 4, (128, 160)) + ~LEFT * rng.normal(0, 30, (128, 160))
    noise = st.estimate_noise(data, region=LEFT)
    assert noise.sigma[0] == pytest.approx(4, rel=0.05)
    assert (noise.spectrum, noise.gain, noise.correlation) == (None, (0,), ((0, 0),))


def test_photons_in_the_background_still_grow_with_the_signal(rng):
    photons = 4 + np.where(LEFT, 0, 80 * cells((128, 160), 1)[..., 0])
    noise = st.estimate_noise(100 + 3.0 * rng.poisson(photons), region=LEFT)
    (sigma,), (gain,), (offset,) = noise.sigma, noise.gain, noise.offset
    for count in (4, 60):
        assert sigma**2 + gain * (100 + 3 * count - offset) == pytest.approx(9 * count, rel=0.2)


def test_a_region_in_one_frame_of_a_series():
    data = noisy(np.zeros((3, 128, 160)), np.array([1, 5, 1])[:, None, None])
    region = np.stack([LEFT & False, LEFT, LEFT & False])
    assert st.estimate_noise(data, "TYX", region=region).sigma[0] == pytest.approx(5, rel=0.05)


@pytest.mark.parametrize(
    ("region", "message"),
    [
        (LEFT & False, "empty"),
        (np.pad(np.ones((5, 5), bool), ((0, 123), (0, 155))), "at least 64"),
        (LEFT[:50], "shape"),
    ],
)
def test_a_bad_region_is_refused(region, message):
    with pytest.raises(ValueError, match=message):
        st.estimate_noise(noisy(grass_beside_a_slope(), 5), region=region)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"spectrum": [1, 2]}, "square table"),
        ({"spectrum": np.ones((2, 4, 4))}, "2 spectra"),
        ({"mixing": np.ones((2, 2))}, "column for each"),
        ({"plane_correlation": 1}, "below 1"),
    ],
)
def test_a_bad_model_is_refused(fields, message):
    with pytest.raises(ValueError, match=message):
        st.restore(noisy(cells(channels=3), 1), "YXC", noise=st.Noise(1, **fields))


def test_findings_name_channels_and_units():
    noise = st.Noise((2, 5), (4, 0), correlation=0.5, impulses=0.013)
    chosen = st.Chosen(noise, saturation=(None, 255), column_offsets=(0, 1.5), dead_lines=2)
    assert describe(chosen, ("DAPI", "GFP")) == [
        "Photon noise in DAPI: one photon adds about 4, over a dark noise of σ 2.",
        "Even noise in GFP: σ 5.",
        "Adjacent pixels share it, with a correlation of up to 0.50.",
        "Impulses: 1.3 % of the samples.",
        "Stripes along columns in GFP: σ 1.5.",
        "Dead lines: at least 2, which are filled in.",
        "Saturated in GFP at 255.",
    ]
