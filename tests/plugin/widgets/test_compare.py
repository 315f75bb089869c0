import csv

import imageio.v3 as iio
import numpy as np
import pytest
from numpy.testing import assert_allclose
from qtpy.QtCore import Qt

import napari_stnltv as st
from napari_stnltv.plugin.work.scores import COLOR_RIVALS, SPECTRAL_RIVALS, SWEEP


@pytest.fixture
def compared(viewer, dock, press, clean):
    viewer.add_image(clean, name="truth")
    widget = dock("Compare")
    viewer.add_image(clean + 60, name="=far $_$")
    viewer.add_image(np.moveaxis(clean + 2, 0, -1), name="near", rgb=True)
    viewer.add_image(clean[:, :9], name="another size")
    press(widget, "Compare")
    return widget


def test_the_table_sorts_by_number(compared, clean):
    near, far = compared.table.scores()
    assert near.figures["SNR"] == pytest.approx(st.snr(clean, clean + 2))
    assert far.figures["SNR"] < 10 < near.figures["SNR"]
    compared.table.sortByColumn(1, Qt.SortOrder.AscendingOrder)
    assert compared.table.scores() == [far, near]


def test_an_image_with_gaps_is_marked_and_does_not_win(viewer, compared, press, clean):
    viewer.add_image(np.where(np.arange(28) < 7, clean + 1, np.nan), name="gaps")
    press(compared, "Compare")
    for column in range(compared.table.columnCount()):
        for order in (Qt.SortOrder.AscendingOrder, Qt.SortOrder.DescendingOrder):
            compared.table.sortByColumn(column, order)
            assert compared.table.scores()[-1].name == "gaps (25% only)"
    assert compared.status.text().endswith("near.")


def test_spectra_follow_the_cursor(viewer, compared, until, clean):
    compared.plots.setCurrentWidget(compared.plots.spectra)
    viewer.cursor.position = (0, 5, 7)
    until(lambda: compared.plots.spectra.lines)
    spectra = {name: values for name, _, values in compared.plots.spectra.lines}
    assert_allclose(spectra["reference"], clean[:, 5, 7])
    assert_allclose(spectra["near"], clean[:, 5, 7] + 2)


def test_plots_follow_the_theme(viewer, compared):
    dark = compared.plots.bands.figure.get_facecolor()
    viewer.theme = "light"
    light = compared.plots.bands.figure.get_facecolor()
    viewer.theme = "dark"
    assert dark[0] < 0.5 < light[0]


def test_error_map_and_exports(viewer, compared, press, choose_file, tmp_path):
    press(compared, "Error map")
    assert_allclose(viewer.layers["near error"].data, np.full((24, 28), 2))

    table = choose_file(tmp_path / "table.csv")
    press(compared, "CSV")
    rows = list(csv.reader(table.read_text("utf-8-sig").splitlines()))
    assert [row[0] for row in rows] == ["Image", "near", "'=far $_$"]
    assert float(rows[1][1]) == pytest.approx(compared.table.scores()[0].figures["SNR"], 1e-5)

    picture = choose_file(tmp_path / "plot.png")
    press(compared, "PNG")
    assert iio.imread(picture).std() > 0
    choose_file(tmp_path / "no folder" / "table.csv")
    press(compared, "CSV", fails="does not exist")


def test_experiments(viewer, dock, press, clean):
    viewer.add_image(clean, name="cells")
    widget = dock("Compare")
    press(widget, "Compare", fails="nothing to compare")
    press(widget, "Sweep strength", fails="are the same")
    press(dock("Simulate degradation"), "Degrade")

    press(widget, "Sweep strength")
    ((_, strengths, ratios),) = widget.plots.strengths.lines
    seen = st.degrade(clean, "CYX", sigma=10)
    assert strengths == SWEEP
    assert ratios[0] == pytest.approx(st.snr(clean, st.restore(seen, strength=SWEEP[0]).image))

    for key, rivals in (("color", COLOR_RIVALS), ("spectral", SPECTRAL_RIVALS)):
        widget.rivals.value = key
        press(widget, "Compare regularisers")
        scores = widget.table.scores()
        assert {score.name for score in scores} == {*rivals, "automatic"}
        assert len({score.figures["SNR"] for score in scores}) == len(scores)
    press(widget, "Show")
    assert viewer.layers[-1].name == f"cells {scores[0].name}"


def test_nodata_is_left_out_of_the_figures(viewer, dock, press, clean, noisy, tmp_path):
    marked = clean[0].copy()
    marked[:4] = -32768
    st.write(tmp_path / "field.hdr", st.Scene(marked, "YX", nodata=-32768))
    reference = viewer.open(tmp_path / "field.hdr", plugin="napari-stnltv")
    viewer.add_image(noisy[0], name="noisy")
    widget = dock("Compare")
    widget.reference.pick(tuple(reference))
    press(widget, "Compare")
    assert f"{st.snr(clean[0, 4:], noisy[0, 4:]):.2f} dB" in widget.status.text()
