from pathlib import Path

import numpy as np
import pytest

import napari_stnltv as st


@pytest.fixture
def frame(stnltv, rng):
    clean = np.where(np.arange(128) < 64, 100, rng.uniform(0, 200, (96, 128)))
    st.write("clean.tif", st.Scene(clean, "YX"))
    stnltv("degrade clean.tif frame.tif --sigma 10 --correlation 0.7")
    st.write("mask.tif", st.Scene((clean == 100).astype(np.uint8), "YX"))


@pytest.mark.parametrize("region", [":,0:64", "mask.tif"])
def test_noise_is_measured_in_a_region_and_used(stnltv, frame, region):
    assert (
        "correlation of up to 0.7" in stnltv("noise frame.tif --output n.json --region", region).out
    )
    noise = st.Settings.load("n.json").noise
    assert noise.sigma[0] == pytest.approx(10, rel=0.08)
    stnltv("restore frame.tif out.tif --settings n.json")
    assert st.read("out.tif").data[:, :56].std() < 3


def test_refusals(stnltv, frame):
    assert "beyond" in stnltv.refuses("noise frame.tif --region 0:500,0:10")
    assert "0:64,100:200" in stnltv.refuses("noise frame.tif --region left")
    assert "replace the input" in stnltv.refuses("noise frame.tif --output frame.tif --overwrite")
    Path("n.json").write_text("mine")
    assert "--overwrite" in stnltv.refuses("noise frame.tif --output n.json")
    assert Path("n.json").read_text() == "mine"


def test_stripes_are_simulated_removed_and_left(stnltv):
    st.write("flat.tif", st.Scene(np.full((64, 96), 100.0), "YX"))
    stnltv("degrade flat.tif striped.tif --sigma 3 --row-offsets 6 --dead-lines 0.02")
    stnltv("restore striped.tif removed.tif")
    stnltv("restore striped.tif left.tif --stripes off")
    assert st.read("removed.tif").data.std() < 2 < 4 < st.read("left.tif").data.std()
