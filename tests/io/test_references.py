"""References beside a cube."""

import pytest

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
