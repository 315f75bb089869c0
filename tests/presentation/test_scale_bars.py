"""A bar is measured as a reader would: against a stripe of known width in its picture."""

import base64
import re
from io import BytesIO

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from PIL import Image

import napari_stnltv as st

FIGURE = re.compile(
    r'style="width: ([\d.]+)%; aspect-ratio: ([\d.]+)[^>]*base64,([^"]*)">'
    r'(?:<div class="scale"><span class="bar" style="width: ([\d.]+)%"></span>([^<]*))?'
)
MICROMETRES = {"nm": 1e-3, "µm": 1}


def write(path, shape, spacing=(0.5, 0.1, 0.1), unit="µm", upscale=1):
    """Of a stack with a stripe that is 20 pixels wide."""
    image = np.zeros(shape, np.float32)
    image[..., shape[-1] // 2 - 10 : shape[-1] // 2 + 10] = 100
    settings = st.Settings(axes="ZYX", upscale=upscale, chosen=st.Chosen(st.Noise(sigma=7.0)))
    result = st.Result(image.repeat(upscale, 1).repeat(upscale, 2), "ZYX", settings)
    return st.report(path, st.Scene(image, "ZYX", spacing, unit), result)


def pixels(source):
    return np.array(Image.open(BytesIO(base64.b64decode(source))))


def stripe_by_bar(picture, width, bar, label):
    number, unit = label.split()
    return (
        (picture[0, :, 0] > picture.max() / 2).mean()
        * width
        / bar
        * float(number)
        * MICROMETRES[unit]
    )


@pytest.mark.parametrize(("columns", "upscale"), [(1100, 1), (160, 2)])
def test_bars_hold_for_crops_details_sections_and_upscaled_results(tmp_path, columns, upscale):
    page = write(tmp_path / "a.html", (4, 12, columns), upscale=upscale).read_text("utf-8")
    figures = FIGURE.findall(page)
    each = len(figures) // 3
    assert each == (3 if upscale == 1 else 2)
    for index, (width, _, source, bar, label) in enumerate(figures):
        if index % each < 2:
            assert_allclose(stripe_by_bar(pixels(source), float(width), float(bar), label), 2, 0.01)
    for _, ratio, *_ in figures[-each:]:
        assert_allclose(float(ratio), min(columns, 1024) * 0.1 / (4 * 0.5), 1e-3)


def test_the_pdf_has_the_same_bars(tmp_path, monkeypatch):
    drawn, save = [], Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda f, *a, **k: (drawn.append(f), save(f, *a, **k)))
    write(tmp_path / "a.pdf", (4, 12, 160), (500, 100, 100), "nm", upscale=2)
    (figure,) = drawn
    labels = [t.get_text() for t in figure.texts if re.fullmatch(r"\d+ .m", t.get_text())]
    assert len(labels) == 6
    for axes, bar, label in zip(figure.axes, figure.artists, labels, strict=True):
        widths = (each.get_window_extent().width for each in (axes, bar))
        assert_allclose(stripe_by_bar(axes.images[0].get_array(), *widths, label), 2, 0.01)


@pytest.mark.parametrize(
    ("spacing", "unit"), [(None, None), ((2, 1, 1), None), ((1, 1, 1), "degree")]
)
def test_there_is_no_bar_without_a_pixel_size(tmp_path, spacing, unit):
    figures = FIGURE.findall(
        write(tmp_path / "a.html", (4, 12, 40), spacing, unit).read_text("utf-8")
    )
    assert [label for *_, label in figures] == [""] * 6


def test_an_xz_scan_is_shown_along_z_and_x(tmp_path):
    page = write(tmp_path / "a.html", (30, 1, 60)).read_text("utf-8")
    figures = FIGURE.findall(page)
    assert [pixels(source).shape for _, _, source, *_ in figures] == [(30, 60, 3)] * 3
    width, ratio, source, bar, label = figures[0]
    assert_allclose(float(ratio), 6 / 15)
    assert_allclose(stripe_by_bar(pixels(source), float(width), float(bar), label), 2, 0.01)
    assert "along Z and X" in page
