"""References beside a cube, and in a result's record."""

import numpy as np
import pytest

import napari_stnltv as st
from napari_stnltv.io.derived import as_reflectance
from napari_stnltv.io.references import references_beside

SPECIM = "a.hdr a.raw DARKREF_a.hdr DARKREF_a.raw DARKREF_a.log WHITEREF_a.hdr WHITEDARKREF_a.hdr"
HEADWALL = "raw raw.hdr rgb.png darkReference darkReference.hdr whiteReference.hdr"


@pytest.mark.parametrize(
    ("folder", "cube", "expected"),
    [
        (SPECIM, "a.raw", {"dark": "DARKREF_a.hdr", "white": "WHITEREF_a.hdr"}),
        (SPECIM, "ab.hdr", {}),
        (SPECIM, "WHITEREF_a.hdr", {}),
        (HEADWALL, "raw", {"dark": "darkReference.hdr", "white": "whiteReference.hdr"}),
        (HEADWALL, "rgb.png", {}),
        (HEADWALL, "whiteReference", {}),
        (
            "darkReference.hdr darkref_A.1.bil.HDR DARKREF_a.1.png",
            "a.1.bil.hdr",
            {"dark": "darkref_A.1.bil.HDR"},
        ),
        ("b_darkReference.hdr c_whiteReference.hdr", "b_data", {"dark": "b_darkReference.hdr"}),
        ("flatRef.tif", "a.ome.tif", {"flat": "flatRef.tif"}),
        ("flatRef.tif whiteRef.tif", "a.tif", {"white": "whiteRef.tif"}),
        ("", "absent/a.hdr", {}),
    ],
)
def test_references_are_found_by_their_names(tmp_path, folder, cube, expected):
    for name in folder.split():
        (tmp_path / name).write_text("ENVI\n")
    assert references_beside(tmp_path / cube) == {k: tmp_path / v for k, v in expected.items()}


@pytest.fixture(scope="module")
def settings():
    dark, white = np.split(np.random.default_rng(0).random((1025, 512)), [512])
    return st.Settings(dark=dark, white=white).to_dict()


@pytest.mark.parametrize("name", ["a.hdr", "map.tif", "a.ome.tif", "a.zarr", "a.npy", "a.png"])
def test_a_record_holds_a_reference_of_up_to_a_mebibyte(tmp_path, settings, name):
    placed = {"transform": (2, 0, 5, 0, -2, 9)} if name == "map.tif" else {}
    data = np.full((4, 4), 7, np.uint8)
    st.write(tmp_path / name, st.Scene(data, "YX", settings=settings, **placed))
    white = {key: settings["white"][key] for key in ("axes", "shape", "sha256")}
    assert st.read(tmp_path / name).settings == settings | {"white": white}
    if name == "a.hdr":
        lines = (tmp_path / name).read_text().splitlines()
        assert len(lines) < 1100
        assert max(map(len, lines)) < 10_000  # GDAL's limit


def test_reflectance_keeps_only_what_is_still_true():
    false = ["scale_factor", "add_offset", "UNITS", "STATISTICS_MEAN", "TIFFTAG_MAXSAMPLEVALUE"]
    true = dict.fromkeys(["AREA_OR_POINT", "TIFFTAG_RESOLUTIONUNIT", "TERRAIN"], "1")
    extra = {
        "geotiff_tags": true | dict.fromkeys(false, "1"),
        "display": {"layers": [{"gamma": 2, "contrast_limits": [90, 4000]}]},
    }
    scene = as_reflectance(st.Scene(None, nodata=-9999, extra=extra))
    assert scene.nodata == -9999
    assert scene.extra["geotiff_tags"] == true
    assert scene.extra["display"] == {"layers": [{"gamma": 2, "contrast_limits": [0, 1]}]}
