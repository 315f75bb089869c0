"""The report of a run that undid the instrument's faults."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from presentation.test_report import Page

import napari_stnltv as st
from napari_stnltv.presentation import stated
from napari_stnltv.presentation.report import report
from napari_stnltv.presentation.report.methods import methods_paragraph

NOISE = st.Noise(sigma=7.0)


@pytest.fixture
def camera(rng):
    """Counts, the reflectance that they show, their noise, and the settings of their result."""
    dark, light = rng.uniform(90, 110, (20, 30)), np.linspace(400, 1200, 30) * np.ones((20, 1))
    clean = np.broadcast_to(np.linspace(0.2, 0.8, 20)[:, None], (2, 20, 30))
    noise = rng.normal(0, 7, clean.shape)
    chosen = st.Chosen(NOISE, references=("dark", "white"))
    settings = st.Settings("CYX", dark=dark, white=dark + light, chosen=chosen)
    return dark + light * clean + noise, clean, noise / light, settings


@pytest.mark.parametrize(
    ("found", "words"),
    [
        ({"references": ("dark", "white")}, "(image − dark) / (white − dark)"),
        ({"references": ("dark", "flat")}, "dark-subtracted flat field"),
        ({"references": ("dark",)}, "in the detector's counts"),
        ({"dead_pixels": 3}, "3 dead detector elements"),
        ({"spikes": 2}, "cosmic-ray"),
        ({"column_gains": (0.0, 0.031)}, "gain between columns (up to 3.1 %"),
        ({"shadows": 1}, "Shadow"),
        ({"ripples": ((6.0, 34.0, 2.5),)}, "period 6 pixels, wave vector at 34°"),
        ({"comb": -1.5}, "1.50 pixels between odd and even"),
        ({"channel_shifts": ((0, 0), (1.25, -0.5))}, "(0, 0) and (1.25, -0.5) pixels along (y, x)"),
        ({"channel_shifts": ((0, 0), (0, 0)), "unaligned": (1,)}, "No shift was applied in GFP"),
        ({"gaps": 0.125}, "12.5 % were missing; they were left unfilled"),
    ],
)
def test_the_methods_state_a_correction_only_if_it_was_made(found, words):
    def methods(**found):
        chosen = st.Chosen(NOISE, **found)
        settings = st.Settings(channel_shifts="auto", fill_nodata="none", chosen=chosen)
        return methods_paragraph(settings, 2, ("DAPI", "GFP"))

    assert words in methods(**found)
    assert words not in methods()
    assert ("were aligned" in methods(**found)) == ("(y, x)" in words)


def test_what_was_removed_is_the_noise_and_not_the_references(camera, tmp_path):
    counts, clean, noise, settings = camera
    page = Page(
        report(
            tmp_path / "a.html", counts[0], st.Result(clean[0], "YX", replace(settings, axes="YX"))
        )
    )
    wanted = {
        "Before": clean + noise,
        "After": clean,
        "What was removed": noise,
        "As recorded": counts,
    }
    for (title, picture), (name, values) in zip(page.pictures, wanted.items(), strict=True):
        assert title == name
        assert np.corrcoef(picture[..., 1].ravel(), values[0].ravel())[0, 1] > 0.999
    assert "the same contrast" in page.text


def test_a_record_without_its_reference_still_gives_a_report(camera, tmp_path):
    counts, clean, _, settings = camera
    record = settings.to_dict()
    del record["white"]["base64"]
    page = Page(report(tmp_path / "a.html", counts, st.Scene(clean, "CYX", settings=record)))
    assert [title for title, _ in page.pictures] == ["Before", "After"]
    assert np.ptp(page.pictures[1][1]) == 255
    assert "lacks the white reference" in page.text


def test_any_part_of_the_stated_image_has_the_shifts_that_were_found(rng):
    series = rng.random((3, 2, 20, 30))
    chosen = st.Chosen(NOISE, channel_shifts=((0, 0), (2, -3)))
    settings = st.Settings(channel_shifts="auto", chosen=chosen)
    moved = stated.stated(st.Scene(series, "TCYX"), settings).data
    assert_allclose(moved[1:, 1, 4:9, 10], series[1:, 1, 6:11, 7], atol=1e-5)


def test_the_residual_counts_in_the_noise_of_the_detector(camera):
    counts, clean, _, settings = camera
    settings, image = replace(settings, spectra=[[1, 1]]), st.Scene(counts, "CYX")
    scenes = (stated.stated(image, settings), *stated.response(image, settings))
    seen, *response = (np.moveaxis(np.asarray(scene.data), 0, -1) for scene in scenes)
    residual = stated.residual(seen, clean[0, ..., None], settings, *response)
    for dim_or_bright in np.split(residual, 2, axis=1):
        assert np.mean(dim_or_bright**2) == pytest.approx(1, abs=0.2)
