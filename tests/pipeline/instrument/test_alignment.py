import numpy as np
import pytest
from corrected import corrected, examined
from pictures import cells, noisy, photograph, rms
from scipy import ndimage

import napari_stnltv as st
from napari_stnltv.pipeline.instrument.moves import interpolated

SHIFTS = [(0, 0), (1.5, -2.3), (-0.4, 0.5)]


def moved(image, shifts):
    def shift(channel, by):
        spectrum = ndimage.fourier_shift(np.fft.fftn(np.pad(channel, 10, "reflect")), by)
        return np.fft.ifftn(spectrum).real[(slice(10, -10),) * channel.ndim]

    return np.stack([shift(image[..., c], by) for c, by in enumerate(shifts)], axis=-1)


@pytest.mark.parametrize("fraction", [0.1, -0.3, 0.5])
def test_the_interpolation_moves_waves_exactly_and_keeps_noise_white(fraction, rng):
    places = np.arange(200)
    for frequency in (0.05, 0.8, 2):
        found = interpolated(np.sin(frequency * places), fraction, 0)
        np.testing.assert_allclose(
            found[20:-20], np.sin(frequency * (places + fraction))[20:-20], atol=0.01
        )
    noise = interpolated(rng.normal(size=20000), fraction, 0)
    assert noise.std() == pytest.approx(1, abs=0.04)
    assert abs(np.mean(noise[1:] * noise[:-1])) < 0.07


def test_a_misaligned_image_comes_out_as_if_it_were_aligned_by_hand():
    clean, inside = photograph(96), np.s_[5:-5, 5:-5]
    data = noisy(moved(clean, SHIFTS), 10)
    result = st.restore(data, "YXC", settings=st.Settings(channel_shifts="auto"))
    np.testing.assert_allclose(result.settings.chosen.channel_shifts, SHIFTS, atol=0.1)
    by_hand = st.restore(moved(data, -np.array(SHIFTS)), "YXC").image
    assert (
        st.snr(clean[inside], result.image[inside]) > st.snr(clean[inside], by_hand[inside]) - 0.5
    )


def test_beads_give_shifts_in_depth_that_serve_another_stack(rng):
    beads = np.zeros((16, 64, 64))
    beads[tuple(rng.integers(4, [12, 60, 60], (15, 3)).T)] = 20000
    shifts = [(0, 0, 0), (1.3, -0.6, 2.2)]
    beads = 20 + ndimage.gaussian_filter(beads, (1.8, 1.3, 1.3))[..., None].repeat(2, -1)
    found = corrected(rng.poisson(moved(beads, shifts)), "ZYXC", channel_shifts="auto")[0]
    np.testing.assert_allclose(found["channel_shifts"], shifts, atol=0.05)
    other = 100 * cells((16, 40, 40))
    left = corrected(
        moved(other, shifts).transpose(3, 0, 1, 2), "CZYX", channel_shifts=found["channel_shifts"]
    )[1]
    assert rms((left[1] - other[..., 1])[2:-3, 3:-3, 3:-4]) < 0.5
    assert np.isnan(left[1, -1]).all()


def test_channels_that_share_nothing_are_left_alone_with_a_message(rng):
    first, other = (50 * cells((96, 96), 1, seed) for seed in (1, 2))
    data = rng.poisson(5 + moved(np.dstack([other, first, 50 - first]), SHIFTS).clip(0))
    with pytest.warns(UserWarning, match="Channel 0 .* shares too little structure"):
        found, left = corrected(data, "YXC", channel_shifts="auto")
    assert found["unaligned"] == (0,)
    np.testing.assert_allclose(found["channel_shifts"], [(0, 0), (0, 0), (-1.9, 2.8)], atol=0.15)
    assert (left[..., :2] == data[..., :2]).all()


def test_hot_runs_in_every_channel_do_not_hold_them_in_place(rng):
    data = rng.poisson(10 + moved(100 * cells((96, 96), 1).repeat(3, -1), SHIFTS).clip(0))
    for y, x in rng.integers(5, 85, (12, 2)):
        data[y, x : x + 4] += 3000
    found = corrected(data, "YXC", channel_shifts="auto", hot_pixels=False)[0]
    np.testing.assert_allclose(found["channel_shifts"], SHIFTS, atol=0.1)


def test_a_doubt_is_told_once_though_spikes_make_it_look_twice(rng):
    data = rng.poisson(10 + 80 * cells((96, 96), 1)[..., 0])
    data[10::20, 40:44] += 3000
    with pytest.warns(UserWarning, match="one channel") as told:
        assert corrected(data, channel_shifts="auto")[0] == {"spikes": 5}
    assert len(told) == 1


def test_a_few_photons_keep_their_light_and_their_sign(rng):
    clean = 0.05 + 2 * cells((64, 64), 3)
    data = rng.poisson(moved(clean, SHIFTS).clip(0))
    image = st.restore(data, "YXC", settings=st.Settings(channel_shifts=SHIFTS)).image
    assert image.min() >= 0
    np.testing.assert_allclose(image.mean(axis=(0, 1)), data.mean(axis=(0, 1)), rtol=0.06)


def test_a_block_is_moved_as_the_whole_is():
    job, instrument = examined(noisy(photograph(), 5), "YXC", channel_shifts=SHIFTS)
    region = slice(21, 40), slice(30, 64)
    np.testing.assert_allclose(
        instrument.read(job, 0, region), instrument.read(job)[region], atol=0.1
    )


@pytest.mark.parametrize(
    ("shifts", "message"),
    [
        ("yes", 'Give "auto"'),
        ([0, 1, 2], r"a \(y, x\)"),
        (SHIFTS[:2], "one for each channel"),
        ([(0, 0), (0, 0), (0, 450)], "in pixels"),
    ],
)
def test_bad_shifts_are_refused(shifts, message):
    with pytest.raises(ValueError, match=message):
        st.restore(photograph(), "YXC", settings=st.Settings(channel_shifts=shifts))
