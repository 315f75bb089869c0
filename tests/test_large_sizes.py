"""Sizes beyond 32 bits, which is the width of NumPy 1.26's default integer on Windows."""

import ast
from pathlib import Path

import numpy as np
import pytest

import napari_stnltv as st
from napari_stnltv.core.graph import local_graph
from napari_stnltv.pipeline.methods.route import Footprint
from napari_stnltv.pipeline.request.job import prepare
from napari_stnltv.pipeline.request.survey import take_survey
from napari_stnltv.pipeline.tiles.budget import Allowance, lay_out


def test_numpy_multiplies_no_shape_out():
    found = []
    for path in Path(st.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Call) and getattr(node.func, "attr", "") == "prod":
                call = ast.unparse(node)
                if "shape" in call and not call.startswith("math."):
                    found.append(f"{path.name}: {call}")
    assert not found


def test_no_tile_has_more_pixels_than_32_bits_number():
    job = prepare(np.broadcast_to(np.uint16(1), (70_000, 70_000)))
    layout = lay_out(job, Footprint.usual(job, 50), Allowance(1e13))
    assert layout.largest < 2**31


def test_a_graph_of_too_many_pixels_is_refused():
    with pytest.raises(ValueError, match="in one piece"):
        local_graph((50_000, 50_000))


@pytest.mark.parametrize("fill", [0, np.nan])
def test_terabytes_that_hold_nothing_are_not_searched(fill):
    with pytest.raises(ValueError, match="9,000,000,000,000 samples, and is blank"):
        st.estimate_noise(np.broadcast_to(np.float32(fill), (3_000_000, 3_000_000)), "YX")


def test_terabytes_of_noise_are_measured(rng):
    frames = np.broadcast_to(rng.normal(0, 3, (1000, 1000)).astype("f4"), (10**6, 1000, 1000))
    samples = take_survey(prepare(frames, st.Settings(axes="TYX"))).samples
    assert np.std(samples) == pytest.approx(3, rel=0.02)
