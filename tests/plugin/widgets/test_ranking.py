"""Compare's one press, by a clean reference and by a second exposure."""

import csv
import warnings
from importlib import import_module

import numpy as np
import pytest
from numpy.testing import assert_allclose
from qtpy.QtCore import Qt

import napari_stnltv as st

METHODS = {"ST-TV": "st-tv", "ST-NLTV": "st-nltv", "automatic": "auto"}


@pytest.fixture
def second(clean, noisy, rng):
    return clean + rng.normal(0, 12, clean.shape).astype(np.float32)


@pytest.fixture
def paired(viewer, dock, noisy):
    def paired(reference, kind):
        layers = viewer.add_image(noisy, name="cells"), viewer.add_image(reference, name="other")
        widget = dock("Compare")
        widget.degraded.pick(layers[:1])
        widget.reference.pick(layers[1:])
        widget.kind.value = kind
        return widget

    return paired


def test_the_other_exposure_is_found(viewer, dock, noisy, second):
    layers = {viewer.add_image(noisy), viewer.add_image(second)}
    widget = dock("Compare")
    widget.kind.value = "repeat"
    assert {*widget.degraded.layers, *widget.reference.layers} == layers


def visible(viewer):
    return [layer.name for layer in viewer.layers if layer.visible]


@pytest.mark.parametrize("kind", ["clean", "repeat"])
def test_one_press_ranks_the_three_methods(viewer, paired, press, clean, noisy, second, kind):
    widget = paired(clean if kind == "clean" else second, kind)
    press(widget, "Restore and rank")

    def snr(image):
        return st.snr(clean, image) if kind == "clean" else st.snr_from_repeat(noisy, second, image)

    expected = {}
    for name, method in METHODS.items():
        image = st.restore(noisy, "CYX", method=method).image
        assert_allclose(viewer.layers[f"cells {name}"].data, image, atol=1e-3)
        with warnings.catch_warnings(action="ignore"):
            expected[name] = snr(image)
    scores = widget.table.scores()
    assert {score.name: score.figures["SNR"] for score in scores} == pytest.approx(expected, 1e-4)
    assert [score.figures["SNR"] for score in scores] == pytest.approx(
        sorted(expected.values(), reverse=True), 1e-4
    )
    assert f"The noisy image has {snr(noisy):.2f} dB" in widget.status.text()
    assert "swapped" not in widget.warning.text()

    assert visible(viewer) == [f"cells {widget.board.best().name}"]
    widget.table.selectRow(2)
    widget.table.clicked.emit(widget.table.currentIndex())
    name = f"cells {scores[2].name}"
    assert visible(viewer) == [name]
    viewer.layers.remove(name)
    press(widget, "Show")
    assert visible(viewer) == [name]


def test_swapped_images_are_noticed(viewer, paired, press, clean):
    widget = paired(clean, "clean")
    widget.degraded.pick((viewer.layers["other"],))
    widget.reference.pick((viewer.layers["cells"],))
    press(widget, "Restore and rank")
    assert "swapped" in widget.warning.text()


def test_a_degraded_copy_has_no_row(viewer, dock, press, clean):
    viewer.add_image(clean, name="cells")
    widget, simulate = dock("Compare"), dock("Simulate degradation")
    simulate.missing.value = 50
    press(simulate, "Degrade")
    press(widget, "Restore and rank")
    assert {score.name for score in widget.table.scores()} == set(METHODS)
    assert "noisy image" not in widget.status.text()
    press(widget, "Compare")
    assert {score.name for score in widget.table.scores()} == {f"cells {n}" for n in METHODS}


def test_the_warnings_of_a_pair_are_shown_and_saved(
    viewer, paired, press, choose_file, noisy, second, tmp_path
):
    widget = paired(0.7 * second, "repeat")
    press(widget, "Compare")
    with pytest.warns(UserWarning, match="exposure") as caught:
        st.snr_from_repeat(*(st.Scene(each, "CYX") for each in (noisy, 0.7 * second, noisy)))
    table = choose_file(tmp_path / "table.csv")
    press(widget, "CSV")
    (row,) = csv.DictReader(table.read_text("utf-8-sig").splitlines())
    for warning in caught:
        assert str(warning.message) in widget.warning.text()
        assert str(warning.message) in row["Note"]
    press(widget, "Error map", fails="needs a clean reference")
    widget.reference.pick((viewer.add_image(second[:, :9]),))
    press(widget, "Restore and rank", fails="their sizes differ")


def test_a_second_exposure_names_or_leaves_out_what_it_cannot_score(
    viewer, paired, press, clean, second
):
    widget = paired(second, "repeat")
    viewer.add_image(second + 1, name="peeked")
    blur = st.Settings(psf=np.ones((3, 3))).to_dict()
    viewer.add_image(clean, name="sharp", metadata={"stnltv": {"settings": blur}})
    press(widget, "Compare")
    assert "peeked: The result is nearer to the second exposure" in widget.warning.text()
    assert widget.table.scores()[-1].name == "sharp"
    assert "deblurred" in widget.table.cellWidget(2, 1).text()


def test_a_method_that_fails_has_a_row_that_says_why(viewer, paired, press, monkeypatch, clean):
    module = import_module("napari_stnltv.pipeline.restore")
    real = module.restore_steps

    def restore_steps(job, **options):
        if job.settings.method == "st-nltv":
            raise ValueError("The graph does not fit.")
        return real(job, **options)

    monkeypatch.setattr(module, "restore_steps", restore_steps)
    widget = paired(clean, "clean")
    press(widget, "Restore and rank")
    for order in (Qt.SortOrder.AscendingOrder, Qt.SortOrder.DescendingOrder):
        widget.table.sortByColumn(0, order)
        assert widget.table.item(2, 0).text() == "ST-NLTV"
        assert widget.table.cellWidget(2, 1).text() == "The graph does not fit."
    assert [layer.name for layer in viewer.layers[2:]] == ["cells ST-TV", "cells automatic"]
    widget.table.selectRow(2)
    press(widget, "Show", fails="The graph does not fit")


def test_cancelling_keeps_what_is_finished(viewer, paired, gate, until, monkeypatch, clean):
    def restore_steps(job, **options):
        return (gate._steps if job.settings.method == "st-tv" else gate)(job, **options)

    monkeypatch.setattr(
        import_module("napari_stnltv.pipeline.restore"), "restore_steps", restore_steps
    )
    widget = paired(clean, "clean")
    widget.rank()
    until(lambda: "ST-NLTV: Waiting" in widget.status.text())
    widget.cancel_button.click()
    gate.open.set()
    until(lambda: gate.ended)
    assert (widget.task, widget.status.text(), len(gate.started)) == (None, "Cancelled.", 1)
    assert [score.name for score in widget.table.scores()] == ["ST-TV"]
    assert [layer.name for layer in viewer.layers[2:]] == ["cells ST-TV"]
