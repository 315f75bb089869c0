import inspect

import numpy as np
import pytest
from pictures import cells, noisy

import napari_stnltv as st


def lost_channel(folder):
    data = noisy(cells(), 0.1)
    data[..., 1] = np.nan
    return st.restore(data, "YXC"), inspect.currentframe().f_lineno


def psf_of_unknown_scale(folder):
    psf, data = st.Scene(np.ones((3, 3)), "YX", (1, 1), "µm"), noisy(cells()[:32, :32, 0], 0.1)
    return st.restore(data, psf=psf), inspect.currentframe().f_lineno


def rounded_away(folder):
    scene = st.Scene(np.eye(8), "YX")
    return st.write(folder / "a.png", scene, dtype="uint8"), inspect.currentframe().f_lineno


@pytest.mark.parametrize("call", [lost_channel, psf_of_unknown_scale, rounded_away])
def test_a_warning_points_at_the_callers_line(call, tmp_path):
    with pytest.warns(UserWarning, match=".") as caught:
        _, line = call(tmp_path)
    assert {(each.filename, each.lineno) for each in caught} == {(__file__, line)}
