"""What Restore says of an image, and what it offers on seeing it."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import napari_stnltv as st
from napari_stnltv.pipeline import run
from napari_stnltv.pipeline.region import estimate_noise
from napari_stnltv.pipeline.request.findings import describe, noise_in_short


@pytest.fixture
def calibrations(monkeypatch):
    """The jobs on images wider than the rehearsal's that were learned, each with a warning."""
    jobs, real = [], run.calibrate

    def calibrate(job):
        if job.shape[-2] > 24:
            jobs.append(job)
            warnings.warn_explicit("Little to remove.", UserWarning, "", 0, "napari_stnltv.plan")
        return (yield from real(job))

    monkeypatch.setattr(run, "calibrate", calibrate)
    return jobs


def test_the_first_look_is_stated_and_serves_preview_and_run(
    viewer, dock, press, until, calibrations, noisy
):
    layer = viewer.add_image(noisy, name="cells")
    widget = dock("Restore")
    until(lambda: widget.findings.settled)
    said = widget.findings.text.text()
    assert widget.findings.warning.text() == "Little to remove."
    widget.preview.click()
    until(lambda: "cells preview" in viewer.layers)
    widget.strength.value = 1.4
    press(widget, "Run")
    assert len(calibrations) == 1
    assert widget.findings.warning.text() == "Little to remove."
    expected = st.restore(noisy, "CYX", strength=1.4)
    assert_array_equal(viewer.layers["cells automatic"].data, expected.image)
    assert said == noise_in_short(expected.settings.chosen.noise)

    np.multiply(layer.data, 2, out=layer.data)  # As from the console, without an event.
    press(widget, "Run")
    expected = st.restore(layer.data, "CYX", strength=1.4)
    assert_array_equal(viewer.layers["cells automatic 2"].data, expected.image)


def test_a_second_image_takes_over_and_nothing_of_the_first_stays(viewer, dock, press, noisy):
    viewer.add_image(noisy, name="first")
    widget = dock("Restore")
    press(widget, "Run")
    assert widget.status.text()
    viewer.add_image(noisy[0], name="second")
    assert widget.status.text() == widget.findings.text.text() == ""
    assert not widget.convergence.lines
    press(widget, "Run")
    assert viewer.layers[-1].name == "second automatic"


def test_noise_is_measured_in_a_drawn_region(viewer, dock, press, rng):
    image = rng.normal(100, 4, (48, 64)).astype(np.float32)
    image[:, 32:] += rng.normal(0, 30, (48, 32))
    viewer.add_image(image, scale=(2, 2), translate=(5, 5))
    widget = dock("Restore")
    press(widget, "Draw")
    press(widget, "Run", fails="Draw over an area")
    viewer.layers["empty area"].add_rectangles([[(-0.4, -0.4), (47.4, 29.4)]])
    region = np.broadcast_to(np.arange(64) < 30, image.shape)
    noise = estimate_noise(image, region=region)
    assert noise != estimate_noise(image)
    press(widget, "Run")
    expected = st.restore(image, noise=noise, spacing=(2, 2)).image
    assert_array_equal(viewer.layers["image automatic"].data, expected)


def test_a_clean_image_says_that_little_is_removed_and_offers_a_region(
    viewer, dock, press, until, clean, rng
):
    viewer.add_image(clean[0] + rng.normal(0, 0.01, clean[0].shape))
    widget = dock("Restore")
    until(lambda: widget.findings.settled)
    assert "was removed" in widget.findings.warning.text()
    assert not widget.findings.mark_button.isHidden()
    press(widget, "Mark an empty area")
    assert viewer.layers["empty area"].mode == "add_rectangle"


@pytest.mark.parametrize("words", ["Stripes along columns", "Saturated at 255"])
def test_stripes_and_saturation_are_named(viewer, dock, until, rng, words):
    image = rng.normal(100, 3, (64, 64))
    if "Stripes" in words:
        image += rng.normal(0, 8, 64)
    else:
        image = np.minimum(image + np.linspace(0, 180, 64), 255)
    viewer.add_image(image.astype(np.uint8))
    findings = dock("Restore").findings
    until(lambda: findings.settled)
    assert words in findings.text.text()
    assert "σ" not in findings.text.text()


def test_long_findings_are_cut_short_until_more_is_asked_for(viewer, dock, press, noisy):
    viewer.add_image(noisy)
    widget = dock("Restore")
    sizes = tuple(np.linspace(0, 0.00123, 40))
    noise = st.Noise(sizes[::-1], sizes[:20] + (0,) * 20, correlation=0.3)
    chosen = st.Chosen(noise, row_offsets=sizes, column_offsets=sizes)
    widget.findings.state(widget._make_run(), st.Settings(chosen=chosen), [])
    brief = widget.findings.text.text()
    assert len(brief) < 200
    assert "Stripes along columns" in brief
    press(widget, "More")
    assert widget.findings.text.text().splitlines() == describe(chosen)


def test_a_series_offers_its_neighbouring_frames_and_stripes_can_be_named(viewer, dock, noisy):
    viewer.add_image(noisy)
    widget = dock("Restore")
    assert widget.neighbours.native.isHidden()
    widget.image.axes.value = "TYX"
    assert not widget.neighbours.native.isHidden()
    widget.neighbours.value, widget.instrument.controls["stripes"].value = True, "rows"
    assert widget.settings() == st.Settings(axes="TYX", time="joint", stripes="rows")
    widget.expert.controls["time"].value = "separate"
    assert not widget.neighbours.value


@pytest.mark.parametrize(
    ("noise", "words"),
    [
        (st.Noise(3.45), "as strong in dark places as in bright ones."),
        (st.Noise(3.45, 2), "as photon noise does."),
        (st.Noise((3.45, 274), (0, 2)), "in DAPI, but not in the other channels."),
        (st.Noise(3.45, uneven=True), "differs across the image."),
        (st.Noise(), "No noise was found."),
    ],
)
def test_the_noise_is_one_sentence_without_figures(noise, words):
    said = noise_in_short(noise, ["GFP", "DAPI"])
    assert said.endswith(words)
    assert said.count(".") == 1
    assert not any(letter.isdigit() for letter in said)


def test_channel_names_are_rounded(viewer, dock, noisy):
    viewer.add_image(noisy[:2], channel_axis=0, name=["520.1234567890123 nm", "b"])
    widget = dock("Restore")
    chosen = st.Chosen(st.Noise(1), saturation=(255, None))
    widget.findings.state(widget._make_run(), st.Settings(chosen=chosen), [])
    assert "Saturated in 520.123 nm at 255." in widget.findings.text.text()


def test_the_noise_map_shows_the_noise_of_the_plane_in_view(viewer, dock, press, until, rng):
    level = np.where(np.arange(96) < 48, 100, 1600) * np.array([1, 4])[:, None, None]
    viewer.add_image(rng.poisson(level, (2, 96, 96)), name="a", axis_labels=tuple("TYX"))
    viewer.dims.set_point(0, 1)
    widget = dock("Restore")
    until(lambda: widget.findings.settled)
    press(widget, "More")
    press(widget, "Show the noise map")
    shown = viewer.layers["a noise"]
    assert tuple(shown.translate) == (1, 0, 0)
    halves = [np.median(shown.data[..., span]) for span in (np.s_[:40], np.s_[56:])]
    assert halves == pytest.approx([20, 80], rel=0.15)
    press(widget, "Run")
    assert [layer.name for layer in viewer.layers] == ["a", "a automatic"]
    assert not widget.noise_map.isChecked()


def test_a_noise_map_that_is_called_off_leaves_no_word(viewer, dock, until, noisy):
    viewer.add_image(noisy)
    widget = dock("Restore")
    until(lambda: widget.findings.settled)
    widget.noise_map.click()
    widget.status.setText("Mapping the noise…")
    widget.noise_map.click()
    assert (widget.task, widget.status.text()) == (None, "")


def test_counts_are_written_out():
    text = " ".join(describe(st.Chosen(st.Noise(sigma=1520.4), saturation=(4095,))))
    assert "σ 1520." in text
    assert "at 4095." in text
