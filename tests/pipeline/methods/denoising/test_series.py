import numpy as np
import pytest
from pictures import cells, noisy, rms
from scipy import ndimage
from skimage import data as photos

import napari_stnltv as st
from napari_stnltv.pipeline.methods.denoising import bridging, motion

SCENE = ndimage.gaussian_filter(photos.camera()[60:220, 160:320] / 50, 0.7)
JOINT = st.Settings(time="joint")


def series(down, across, frames=12, size=64):
    y, x = np.mgrid[20 : 20 + size, 20 : 20 + size]
    places = ([y + t * down, x + t * across] for t in range(frames))
    return np.maximum([ndimage.map_coordinates(SCENE, at) for at in places], 0)


def gain(clean, data):
    joint, separate = st.restore(data, "TYX", settings=JOINT), st.restore(data[::4], "TYX")
    return st.snr(clean[::4], joint.image[::4]) - st.snr(clean[::4], separate.image)


@pytest.mark.parametrize(("down", "across", "least"), [(0, 0, 3.5), (0.9, -1.2, 3)])
def test_frames_help_one_another(down, across, least, rng):
    clean = series(down, across)
    assert gain(clean, rng.poisson(clean)) > least


def test_parts_that_move_their_own_way_are_followed(rng):
    clean = 4 * np.concatenate([series(1, 0), series(-1, 0)], axis=2)
    assert gain(clean, rng.poisson(clean)) > 2


def test_frames_that_have_nothing_in_common_do_no_harm():
    clean = np.array([cells(channels=1, seed=seed)[..., 0] for seed in range(8)])
    assert gain(clean, noisy(clean, 0.1)) > -0.5


def test_the_drift_is_found():
    guides = [
        motion.guide(frame[None, ..., None]) for frame in noisy(series(0.9, -1.2, size=96), 1)
    ]
    np.testing.assert_allclose(
        motion.find_drift(guides), np.outer(range(12), [-0.9, 1.2]), atol=0.6
    )


@pytest.mark.parametrize(("side", "height"), [(3, 25), (10, 6), (64, 1.5)])
def test_a_flash_stays_in_its_frame(side, height, rng):
    clean = series(0, 0)
    spot = (..., *2 * [slice(32 - side // 2, 32 - side // 2 + side)])
    lit = clean.copy()
    lit[6][spot] += height
    found = (st.restore(rng.poisson(lit), "TYX", settings=JOINT).image - clean)[spot]
    before, during, after = found.mean(axis=(1, 2))[5:8] / height
    assert during > 0.8
    assert max(abs(before), abs(after)) < 0.05


def test_a_stack_with_channels_and_a_hole(rng):
    clean = np.broadcast_to(100 * cells((3, 40, 40)), (5, 3, 40, 40, 2))
    data = noisy(clean, 10)
    data[2, :, 10:18, 10:18] = np.nan
    image = st.restore(data, "TZYXC", settings=JOINT).image
    assert rms(image - clean) < 3
    assert rms((image - clean)[2, :, 10:18, 10:18]) < 4


@pytest.mark.parametrize("gap", [np.s_[3, 20:50], np.s_[2:5, 30:60], np.s_[0], np.s_[4], np.s_[7]])
def test_a_gap_does_not_mislead_the_drift(gap):
    guides = np.array([motion.guide(f[None, ..., None]) for f in 10 * series(0.9, -1.2, 8, 96)])
    guides[:, 0][gap] = np.nan
    steps = np.diff(motion.find_drift(list(guides)), axis=0)
    np.testing.assert_allclose(steps, np.tile([-0.9, 1.2], (7, 1)), atol=0.25)


def test_gaps_come_from_the_frames_around(rng):
    clean = 20 * series(0.9, -1.2, 9, 48) * np.exp(-0.05 * np.arange(9))[:, None, None]
    clean = np.stack([clean, 20 + clean / 2], axis=-1)
    data = rng.poisson(clean).astype(float)
    gaps = [np.s_[0, 10:26], np.s_[2], np.s_[4:6, 20:36], np.s_[7, ..., 1], np.s_[8, 24]]
    for gap in gaps:
        data[gap] = np.nan
    error = st.restore(data, "TYXC", settings=JOINT).image - clean
    for gap in gaps:
        assert rms(error[gap]) < 2 * rms(error[~np.isnan(data)])


def bridged(frames, index, rows=np.s_[16:32]):
    frames = frames[:, None, ..., None].astype("f")
    frames[index, :, rows] = np.nan
    holes, drift = bridging.find_holes(frames[index]), np.zeros((len(frames), 2))
    guess, _ = bridging.bridge(frames, index, drift, holes, np.zeros(1, "f"), motion.guide)
    return guess[0, rows, :, 0]


@pytest.mark.parametrize("index", [0, 1, 2])
def test_a_gap_follows_parts_that_move(index):
    frames = 20 * np.concatenate([series(1, 0, 3, 48), series(-1, 0, 3, 48)], axis=2)
    assert np.median(np.abs(bridged(frames, index) - frames[index, 16:32])) < 0.01


def test_a_gap_takes_a_flicker_but_not_a_flash_beside_it():
    frames = 20 * series(0, 0, 3) * np.array([1, 1.3, 1])[:, None, None]
    frames[1, 32:44, 20:32] += 100
    np.testing.assert_allclose(bridged(frames, 1), frames[1, 16:32], rtol=1e-3)


def test_one_frame_is_a_series_too():
    data = noisy(100 * cells(channels=1)[None], 10)
    assert rms(st.restore(data, "TYXC", settings=JOINT).image - st.restore(data, "TYXC").image) < 1
