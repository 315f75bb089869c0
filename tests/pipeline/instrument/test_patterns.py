"""Gains, shadows, ripples and combs go, and the patterns of a specimen stay."""

import numpy as np
import pytest
from corrected import corrected, examined, wave
from pictures import cells, cube, rms
from scipy import ndimage

import napari_stnltv as st

SIZE = 160
CELLS = 60 + 400 * cells((SIZE, SIZE), 1)[..., 0]
Y, X = np.indices(CELLS.shape)


def shadows():
    light = np.ones(CELLS.shape)
    for row, start, width in [(18, 0, 1), (47, 70, 2), (69, 30, 1.5), (104, 95, 1), (139, 50, 2.5)]:
        light *= 1 - 0.4 * np.exp(-np.square((Y - row) / width) / 2) * (start <= X)
    return light


@pytest.mark.parametrize("black", [0, 300])
def test_gains_of_lines_are_divided_out(black, rng):
    counts = rng.poisson(CELLS * (gains := np.exp(rng.normal(0, 0.1, SIZE))))
    found, left = corrected(black + counts)
    assert 0.05 < found["column_gains"][0] < 0.11
    assert rms(left - black - counts / gains) < 0.5 * rms(counts - counts / gains)
    assert corrected(counts, stripes="off")[0] == {}


def test_offsets_are_not_taken_for_gains(rng):
    assert corrected(rng.poisson(CELLS) + rng.normal(0, 10, SIZE))[0].keys() == {"column_offsets"}


@pytest.mark.parametrize("turns", range(4))
def test_shadows_that_begin_part_of_the_way_are_lifted(turns, rng):
    counts, light = (np.rot90(a, turns) for a in (rng.poisson(CELLS * shadows()), shadows()))
    found, left = corrected(counts)
    assert found["shadows"] == 5
    assert rms(left - counts / light) < 0.3 * rms(counts - counts / light)


def test_each_band_of_a_push_broom_has_its_own_gains(rng):
    counts = rng.poisson(10 * cube(48, 30) * (gains := rng.normal(1, 0.05, (48, 30))))
    found, left = corrected(counts, "YXC")
    assert np.median(found["column_gains"]) == pytest.approx(0.05, rel=0.25)
    assert rms(left - counts / gains) < 0.5 * rms(counts - counts / gains)


@pytest.mark.parametrize(("period", "degrees"), [(7.3, 33), (2.4, 170), (11.3, 90), (5.1, 0)])
def test_a_ripple_at_any_angle_is_taken_out(period, degrees, rng):
    counts = rng.poisson(CELLS)
    data = counts + 15 * wave(SIZE, period, degrees)
    found, left = corrected(data)
    ((length, angle, height),) = found.pop("ripples")
    assert (length, height) == pytest.approx((period, 15), rel=0.1)
    assert (found, (angle - degrees + 90) % 180) == ({}, pytest.approx(90, abs=0.5))
    assert rms(left - counts) < 1.5
    assert corrected(data, ripple=False)[0] == {}


def test_ripples_may_drift_and_each_frame_has_its_own_phase(rng):
    counts = rng.poisson(CELLS, (2, SIZE, SIZE))
    phases = [0.12 * rng.normal(size=(SIZE, 1)).cumsum(axis=0) + start for start in (0, 2)]
    ripples = [15 * wave(SIZE, 7.3, 33, p) + 10 * wave(SIZE, 4.1, 140, -p[0]) for p in phases]
    found, left = corrected(counts + np.array(ripples), "TYX")
    assert len(found["ripples"]) == 2
    assert rms(left - counts) < 3


SPECIMENS = {
    "grating": lambda w: 200 + 100 * np.sign(w),
    "grating among cells": lambda w: CELLS + 60 + 50 * w,
    "structured illumination": lambda w: CELLS * (1 + 0.5 * w),
    "sarcomeres": lambda w: 20 + (np.abs(Y - 80 + 0.1 * X) < 45) * 150 * (1 + 0.7 * w),
    "crop rows": lambda w: CELLS * (1 - 0.5 * (w > 0.5) * (X + Y > 100)),
}


@pytest.mark.parametrize("name", SPECIMENS)
def test_the_patterns_of_a_specimen_are_no_defects(name, rng):
    for period, degrees in [(2.6, 0), (4, 30), (7.5, 90), (16, 0)]:
        assert corrected(rng.poisson(SPECIMENS[name](wave(SIZE, period, degrees))))[0] == {}


def test_fibres_along_the_rows_are_neither_stripes_nor_shadows(rng):
    for _ in range(3):
        fibres = sum(np.exp(-np.square(Y - row) / 4.5) for row in rng.uniform(0, SIZE, 10))
        assert corrected(rng.poisson(CELLS * (1 + 3 * fibres) / 4))[0] == {}


def test_dark_fibres_across_an_even_field_are_no_shadows(rng):
    rows = rng.uniform(5, SIZE - 5, 8)
    fibres = sum(np.exp(-np.square(Y - row - rng.normal(0, 0.004) * X) / 5) for row in rows)
    assert corrected(rng.poisson(1000 * np.exp(-0.4 * fibres)))[0] == {}


def test_a_wave_that_may_be_the_specimen_s_gets_a_caveat(rng):
    data = (CELLS + 70 * wave(SIZE, 7.3, 33))[:96, :96] + rng.normal(0, 8, (96, 96))
    with pytest.warns(UserWarning, match="ripple=False"):
        assert len(st.restore(data).settings.chosen.ripples) == 1


def combed(shift):
    image = CELLS.copy()
    image[1::2] = ndimage.shift(image[1::2], (0, shift), mode="mirror")
    return image


@pytest.mark.parametrize("shift", [0.4, -1.5, 6.2])
def test_a_comb_is_measured_and_undone(shift, rng):
    data = rng.poisson(combed(shift))
    found, left = corrected(data)
    assert found == {"comb": pytest.approx(shift, abs=0.06)}
    assert rms((left - CELLS)[:, 8:-8]) < 1.05 * np.sqrt(CELLS.mean())
    assert corrected(data, comb=False)[0] == {}
    turned = corrected(data.T)
    assert turned[0] == {"column_comb": found["comb"]}
    np.testing.assert_allclose(turned[1], left.T, atol=1e-3)


def test_each_channel_has_its_own_comb_and_gaps_do_not_shorten_it(rng):
    data = rng.poisson(np.dstack([CELLS, combed(1.4)])).astype(float)
    data[rng.random(data.shape) < 0.25] = np.nan
    found, left = corrected(data, "YXC")
    assert found == {"comb": pytest.approx(1.4, abs=0.1)}
    np.testing.assert_array_equal(left[..., 0], data[..., 0])


def test_a_channel_without_a_comb_does_not_shorten_that_of_the_others(rng):
    data = rng.poisson(np.dstack([combed(0.5), CELLS, combed(0.5)]))
    found, left = corrected(data, "YXC")
    assert found == {"comb": pytest.approx(0.5, abs=0.06)}
    np.testing.assert_array_equal(left[..., 1], data[..., 1])


@pytest.mark.filterwarnings("ignore:.*does not say what")
def test_streaks_in_an_empty_channel_are_no_shadows(data_dir):
    pages = st.read(data_dir / "formats/microscopes/scanimage_two_channels.tif").data
    assert examined(np.reshape(pages, (3, 2, 512, 512))[:, 1], "TYX")[1].findings == {}


@pytest.mark.filterwarnings("ignore:.*was read as")
def test_the_edges_of_a_chart_are_no_gains(data_dir):
    chart = st.read(data_dir / "hyperspectral/chart_and_stuffed_toy_ms_256.mat")
    assert "column_gains" not in examined(chart)[1].findings


@pytest.mark.parametrize("fault", ["comb", "ripple", "shadows"])
def test_a_block_is_corrected_as_the_whole_is(fault, rng):
    clean = {"comb": combed(2.4), "shadows": CELLS * shadows()}.get(fault, CELLS)
    data = rng.poisson(clean) + (fault == "ripple") * 15 * wave(SIZE, 7.3, 33)
    job, instrument = examined(data)
    region = slice(37, 120), slice(61, 130)
    change = instrument.read(job)[region] - job.read()[region]
    error = instrument.read(job, 0, region) - instrument.read(job)[region]
    assert rms(error) <= (0 if fault == "comb" else 0.15) * rms(change)


def test_a_result_tells_of_them_and_keeps_its_detail(rng):
    counts = rng.poisson(CELLS[:96, :96])
    data = counts + 15 * wave(96, 7.3, 33)
    data[1::2] += np.roll(counts[1::2], 3, axis=1) - counts[1::2]
    result = st.restore(data)
    assert (round(result.settings.chosen.comb), len(result.settings.chosen.ripples)) == (3, 1)
    plain = st.restore(counts).image
    assert rms(result.image[:, :90] - CELLS[:96, :90]) < 1.06 * rms(plain[:, :90] - CELLS[:96, :90])
