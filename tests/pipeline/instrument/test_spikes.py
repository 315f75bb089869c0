import numpy as np
import pytest
from corrected import corrected
from pictures import cells
from scipy import ndimage

import napari_stnltv as st

CELLS = 10 + 80 * cells((96, 96), 1)[..., 0]
PLACES = [(y, x) for y in (10, 40, 70) for x in (10, 40, 70)]
BANDS = np.arange(120)
SHAPES = {
    "pair": [(0, 0), (0, 1)],
    "run": [(i, 0) for i in range(5)],
    "corner": [(0, 0), (0, 1), (1, 1)],
    "square": list(np.ndindex(2, 2)),
    "track": [(i // 2, i) for i in range(14)],
}


def line(at, width):
    return np.exp(-np.square((BANDS - at) / width) / 2)


def raman():
    first, second = np.moveaxis(cells((32, 32)), -1, 0)[..., None]
    return 100 + 300 * first * line(30, 3) + second * (250 * line(60, 4) + 400 * line(80, 0.6))


def hits(shape):
    marks = np.zeros(CELLS.shape, bool)
    for y, x in PLACES:
        marks[tuple(np.add(SHAPES[shape], (y, x)).T)] = True
    return marks


@pytest.mark.parametrize("shape", ["pair", "run", "corner", "square"])
def test_hot_pixels_in_short_runs_become_gaps(shape, rng):
    data = rng.poisson(CELLS) + hits(shape) * rng.uniform(800, 3000, CELLS.shape)
    found, left = corrected(data)
    assert found == {"spikes": len(PLACES)}
    assert (np.isnan(left) == hits(shape)).all()
    assert corrected(data, hot_pixels=False)[0] == {}


@pytest.mark.parametrize("width", [0.5, 0.6])
@pytest.mark.parametrize("photons", [1000, 20000])
def test_a_narrow_spot_in_the_middle_of_a_pixel_keeps_its_core(width, photons, rng):
    spots, hot = np.zeros((2, 96, 96))
    spots[10::50, 10::50], hot[25::50, 25::50] = photons, photons / 2
    data = rng.poisson(CELLS / 10 + ndimage.gaussian_filter(spots, width)) + hot
    assert (np.isnan(corrected(data)[1]) == (hot > 0)).all()


def test_the_flanks_of_a_spot_between_four_pixels_are_judged_by_the_noise_of_its_ground(rng):
    y, x = np.mgrid[:96, :96] % 48
    spots = 300 * np.exp(-(np.square(y - 20.7) + np.square(x - 20.47)) / (2 * 0.55**2))
    data = rng.poisson(2, spots.shape) + spots.round()
    assert corrected(data, noise=st.Noise(gain=1))[0] == {}


def test_a_gap_beside_a_narrow_spot_does_not_make_it_hot_and_a_leak_does_not_hide_one(rng):
    spots, hot = np.zeros((2, 96, 96))
    spots[10::50, 10::50], hot[25::50, 25::50] = 5000, 2500
    leaking = ndimage.convolve(hot, [[0, 0.07, 0], [0.07, 1, 0.07], [0, 0.07, 0]])
    data = rng.poisson(CELLS / 10 + ndimage.gaussian_filter(spots, 0.55)) + leaking
    data[11::50, 11::50] = np.nan
    gone = np.isnan(corrected(data)[1])
    assert gone[hot > 0].all()
    assert not gone[spots > 0].any()


@pytest.mark.parametrize(("axes", "time"), [("TYX", "separate"), ("TYX", "joint"), ("ZYX", None)])
def test_a_track_is_a_ray_only_if_the_frames_beside_it_lack_it(axes, time, rng):
    data, track = rng.poisson(CELLS, (3, 96, 96)), hits("track")
    assert not np.isnan(corrected(data + 400 * track, axes, time=time)[1]).any()
    data[0] += 400 * track
    gone = np.isnan(corrected(data, axes, time=time)[1])
    assert gone[0, track].all()
    assert gone.sum() <= track.sum() + 3


@pytest.mark.parametrize(("width", "height"), [(0.8, 150), (0.8, 5000), (1.3, 600)])
def test_spots_as_wide_as_a_psf_stay_even_if_they_blink(width, height, rng):
    (y, x), clean = np.indices(CELLS.shape), np.full((3, 96, 96), 10.0)
    for down, across in PLACES + rng.random((len(PLACES), 2)):
        clean[1] += height * np.exp(-((y - down) ** 2 + (x - across) ** 2) / (2 * width**2))
    found, left = corrected(rng.poisson(clean), "TYX")
    assert (found, np.isnan(left).sum()) == ({}, 0)


def test_spikes_do_not_sway_the_noise(rng):
    counts = rng.poisson(CELLS).astype(float)
    found, meant = (
        st.estimate_noise(d)
        for d in (counts + 2000 * hits("run"), np.where(hits("run"), np.nan, counts))
    )
    assert found.gain + found.sigma == pytest.approx(meant.gain + meant.sigma, rel=0.01)


def test_a_camera_has_its_hot_runs_in_every_channel(rng):
    data = rng.poisson(10 + 80 * cells((96, 96), 3)) + 2000 * hits("run")[..., None]
    assert (np.isnan(corrected(data, "YXC")[1]) == hits("run")[..., None]).all()


def test_spots_that_a_comb_cuts_up_are_no_spikes(rng):
    clean = 10 + ndimage.gaussian_filter(8000.0 * (rng.random((128, 128)) < 0.003), 1)
    clean[1::2] = np.roll(clean[1::2], 6, axis=1)
    data = rng.poisson(clean)
    data[20::20, 60:64] += 5000
    found, left = corrected(data)
    assert found["comb"] == pytest.approx(6, abs=0.1)
    assert 16 <= np.isnan(left[:, 6:-6]).sum() <= 30


def test_faint_spikes_among_stripes_go_with_the_strong_ones(rng):
    heights = np.where(np.arange(96) < 30, 3000, 400)
    data = rng.poisson(CELLS) + heights * hits("run") + rng.normal(0, 20, 96)
    found, left = corrected(data)
    assert found["spikes"] == ndimage.label(np.isnan(left))[1] == len(PLACES)


def test_a_few_photons_are_no_spikes(rng):
    assert not np.isnan(corrected(rng.poisson(CELLS / 60))[1]).any()


def test_cosmic_rays_leave_a_raman_map_and_no_stripes(rng):
    clean, rays = raman(), np.zeros((32, 32, 120))
    for number, (y, x) in enumerate(np.ndindex(4, 3)):
        first = rng.integers(110)
        pixels = 1 + number % 2
        rays[8 * y + 3, 10 * x + 4 :][:pixels, first : first + 2 + number % 6] = 4000
    result = st.restore(rng.poisson(clean) + rays, "YXC")
    chosen = result.settings.chosen
    assert (chosen.spikes, chosen.row_offsets, chosen.column_offsets) == (12, None, None)
    assert np.abs(result.image - clean)[rays > 0].max() < 100


def test_a_map_may_be_three_pixels_wide(rng):
    data = rng.poisson(raman()[:, :3]).astype(float)
    data[10, 0, 40:43] += 5000
    assert np.isnan(corrected(data, "YXC")[1][10, 0, 40:43]).all()


@pytest.mark.parametrize("kind", ["a whole spectrum", "a line that recurs", "a small patch"])
def test_narrow_raman_lines_stay(kind, rng):
    clean = raman()
    if kind == "a whole spectrum":
        clean[9, 9] += 900 * line(15, 1.5) + 300 * line(45, 2) + 200 * line(100, 1.2)
    elif kind == "a line that recurs":
        clean[[4, 12, 20, 27], [25, 6, 17, 9]] += 600 * line(100, 1.5)
    else:
        clean[9:11, 9:11] += 2000 * line(100, 0.7)
    assert not np.isnan(corrected(rng.poisson(clean), "YXC")[1]).any()
