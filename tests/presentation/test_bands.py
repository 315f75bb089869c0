import numpy as np
import pytest

import napari_stnltv as st
from napari_stnltv.cli import main
from napari_stnltv.presentation.bands import rounded


@pytest.mark.parametrize(
    ("text", "short"),
    [
        ("(488.00000000000006, None, 515.5218240000002)", "(488, None, 515.522)"),
        ("0.00001234567891 and 1.23456789e-09", "1.23457e-05 and 1.23457e-09"),
        ("1234567.1234567", "1234567.1"),
        ("band 2 (423.874 nm), 1.2.840.113619.2", "band 2 (423.874 nm), 1.2.840.113619.2"),
    ],
)
def test_only_long_numbers_are_rounded(text, short):
    assert rounded(text) == short


def test_info_and_the_report_round_names_and_name_the_quantity(rng, tmp_path, capsys):
    places = (1.5000000000000002, 2.123456789012)
    names = tuple(f"{each} eV" for each in places)
    data = rng.normal(100, 5, (2, 24, 28)).astype(np.float32)
    scene = st.Scene(data, "CYX", channel_names=names, wavelengths=places, wavelength_unit="eV")
    st.write(tmp_path / "a.npy", scene)
    main(["info", str(tmp_path / "a.npy")])
    rows = dict(line.split(None, 1) for line in capsys.readouterr().out.splitlines()[1:])
    assert (rows["channels"], rows["energies"]) == ("1.5 eV, 2.12346 eV", "1.5, 2.12346 eV")
    st.report(tmp_path / "a.html", scene, st.restore(scene))
    page = (tmp_path / "a.html").read_text("utf-8")
    assert "2.12346 eV" in page
    assert names[1] not in page
