import numpy as np
import pytest
from pictures import cells, noisy
from scipy import ndimage

import napari_stnltv as st

CLEAN = 100 * cells(channels=2)
SERIES = noisy(np.array([CLEAN] * 4), 10, seed=1)
SMOOTH = ndimage.gaussian_filter(SERIES, (0, 0.7, 0.7, 0))


def figures(outcome):
    heading, *rows = outcome.out.splitlines()
    assert heading.split() == ["SNR"]
    return [float(row.split()[-2]) for row in rows]


@pytest.fixture(autouse=True)
def images(stnltv):
    for name, image in {"a": SERIES[0], "b": SERIES[1], "clean": CLEAN}.items():
        st.write(f"{name}.tif", st.Scene(image, "YXC"))
    st.write("one.tif", st.Scene(SMOOTH[0].transpose(2, 0, 1), "CYX"))
    st.write("series.tif", st.Scene(SERIES, "TYXC"))
    np.save("all.npy", SMOOTH)


def test_a_second_exposure_scores_each_estimate(stnltv):
    outcome = stnltv("compare a.tif a.tif one.tif --repeat b.tif")
    expected = [st.snr(CLEAN, each) for each in (SERIES[0], SMOOTH[0])]
    assert figures(outcome) == pytest.approx(expected, abs=0.4)
    assert not outcome.err


def test_the_next_frame_scores_a_series_or_its_first_frame(stnltv):
    np.save("series.npy", SERIES)
    outcome = stnltv("compare series.npy all.npy one.tif --next-frame --axes TYXC")
    expected = [st.snr([CLEAN] * 3, SMOOTH[:3]), st.snr(CLEAN, SMOOTH[0])]
    assert figures(outcome) == pytest.approx(expected, abs=0.4)
    assert not outcome.err


def test_a_warning_names_its_estimate_and_one_about_the_pair_comes_once(stnltv):
    err = stnltv("compare a.tif one.tif clean.tif --repeat b.tif").err
    assert err.startswith("stnltv: warning: clean.tif: The result's error is too small")
    st.write("dim.tif", st.Scene(0.7 * SERIES[1], "YXC"))
    assert stnltv("compare a.tif a.tif one.tif --repeat dim.tif").err.count("bleaching") == 1


def test_nodata_is_left_out_and_marked(stnltv):
    np.save("part.npy", np.where(np.arange(64)[:, None, None] < 16, -1, SMOOTH[0]))
    outcome = stnltv("compare a.tif part.npy --repeat b.tif --nodata -1")
    assert "(75% only)" in outcome.out
    assert figures(outcome) == pytest.approx([st.snr(CLEAN[16:], SMOOTH[0, 16:])], abs=0.4)


def test_frames_that_were_restored_together_get_a_warning(stnltv):
    settings = st.Settings(time="joint").to_dict()
    st.write("joint.ome.tif", st.Scene(SMOOTH, "TYXC", settings=settings))
    assert "--time separate" in stnltv("compare series.tif joint.ome.tif --next-frame").err


def test_what_cannot_be_scored_is_refused(stnltv):
    np.save("short.npy", SMOOTH[:2])
    assert "--axes TYX" in stnltv.refuses("compare a.tif one.tif --next-frame")
    assert "whole series" in stnltv.refuses("compare series.tif short.npy --next-frame")
    assert "same size" in stnltv.refuses("compare a.tif one.tif --repeat series.tif")
    assert "not allowed" in stnltv.refuses("compare a.tif one.tif --repeat b.tif --next-frame")
