import numpy as np
import pytest
from skimage import data

import napari_stnltv as st

SHIFTS = np.array([(0, 0), (0.5, 0.1), (-0.3, 0.75), (3.25, -2.4)])


def frames(**options):
    clean = data.astronaut()[40:232, 130:322]
    return st.degrade(clean, "YXC", downsample=2, shifts=SHIFTS, sigma=5, **options).data


@pytest.mark.parametrize("missing", [0, 0.3])
def test_shifts_of_noisy_aliased_frames(missing):
    np.testing.assert_allclose(st.estimate_shifts(frames(missing=missing)), SHIFTS, atol=0.06)


@pytest.mark.parametrize(("unit", "offset"), [(1, 0), (1e-20, 0), (1, 1e6)])
def test_one_channel_in_any_units(unit, offset):
    stack = unit * frames()[..., 0].astype(float) + offset
    np.testing.assert_allclose(st.estimate_shifts(stack), SHIFTS, atol=0.06)


@pytest.mark.parametrize("level", [0, 0.1, 7])
def test_a_flat_channel_does_no_harm(level):
    stack = frames().astype(float)
    stack[..., 1] = level
    np.testing.assert_allclose(st.estimate_shifts(stack), SHIFTS, atol=0.06)
    np.testing.assert_array_equal(st.estimate_shifts(stack[..., 1]), 0)


def test_one_image_is_no_stack():
    with pytest.raises(ValueError, match="frames, Y, X"):
        st.estimate_shifts(np.ones((8, 8)))
