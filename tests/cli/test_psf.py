from pathlib import Path

import numpy as np
import pytest

import napari_stnltv as st
from napari_stnltv.optics.kernels import gaussian_psf

OPTICS = st.Optics("widefield", 1.2, "water", 520)
FLAGS = "--modality widefield --na 1.2 --immersion water"


@pytest.fixture
def scene(stnltv, rng):
    stated = st.Optics(na=1.2, immersion="water", emission=520)
    scene = st.Scene(rng.normal(50, 3, (32, 32)), "YX", (100.0, 100.0), "nm", optics=stated)
    st.write("in.ome.tif", scene)
    return scene


def test_a_psf_from_flags(stnltv):
    flags = "--modality widefield --na 0.5 --immersion water --emission 450,600"
    stnltv(f"psf psf.ome.tif {flags} --spacing 8,1.5,1.5")
    psf = st.read("psf.ome.tif")
    expected = st.Optics("widefield", 0.5, "water", (450, 600)).psf((8, 1.5, 1.5))
    found = psf.data.transpose([psf.axes.index(letter) for letter in "ZYXC"])
    np.testing.assert_allclose(found, expected, rtol=1e-5)
    assert (psf.spacing, psf.unit) == ((8, 1.5, 1.5), "µm")


def test_flags_complete_the_files_optics(stnltv, scene):
    assert "--modality" in stnltv.refuses("restore in.ome.tif out.ome.tif --optics")
    stnltv("restore in.ome.tif out.ome.tif --modality widefield")
    result = st.read("out.ome.tif")
    np.testing.assert_allclose(result.data, st.restore(scene, psf=OPTICS).image, atol=1e-3)
    assert st.Settings.from_dict(result.settings).psf == OPTICS
    stnltv("psf psf.tif --like in.ome.tif --modality widefield")
    np.testing.assert_allclose(st.read("psf.tif").data, OPTICS.psf((0.1, 0.1)), rtol=1e-4)


def test_beads(stnltv, scene, rng):
    beads = rng.poisson(100 + 2e4 * np.tile(np.pad(gaussian_psf(2), 20), (2, 2)))
    st.write("beads.ome.tif", st.Scene(beads.astype(np.uint16), "YX", (0.05, 0.05), "µm"))
    assert "from 4 beads" in stnltv("psf psf.ome.tif --beads beads.ome.tif").out
    stnltv("restore in.ome.tif a.tif --psf psf.ome.tif")
    stnltv("restore in.ome.tif b.tif --beads beads.ome.tif")
    a, b = (np.array(st.read(name).settings["psf"]) for name in ("a.tif", "b.tif"))
    np.testing.assert_allclose(a, b, atol=1e-6)
    assert a.max() == pytest.approx(gaussian_psf(1.03).max(), rel=0.05)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (f"psf out.tif {FLAGS} --spacing 0.1,0.1", "--emission"),
        (f"psf out.tif {FLAGS} --emission 520", "--spacing"),
        (f"psf out.tif {FLAGS} --emission green --spacing 0.1,0.1", "emission"),
        ("psf in.ome.tif --like in.ome.tif --overwrite", "input"),
        ("restore in.ome.tif out.tif --blur 1 --na 1.2", "Give one"),
    ],
)
def test_refusals(stnltv, scene, line, cause):
    assert cause in stnltv.refuses(line)
    assert not Path("out.tif").exists()
