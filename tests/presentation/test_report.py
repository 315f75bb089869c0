import base64
import re
from dataclasses import replace
from html.parser import HTMLParser
from io import BytesIO

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from PIL import Image

import napari_stnltv as st
from napari_stnltv.cli import main
from napari_stnltv.optics.kernels import gaussian_psf
from napari_stnltv.presentation import colors
from napari_stnltv.presentation.report import report

HOSTILE = "<script>alert(1)</script> & $\\frac{$ 'a\""


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.pictures = set(), "", []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        if tag == "img":
            given = dict(attributes)
            png = base64.b64decode(given["src"].removeprefix("data:image/png;base64,"))
            self.pictures.append((given["alt"], np.array(Image.open(BytesIO(png)))))

    def handle_data(self, data):
        self.text += data


def made(image, axes, used=None, **settings):
    """A result without a run, which the report has no need of."""
    chosen = st.Chosen(st.Noise(sigma=7.0), optics=used)
    return st.Result(image, axes, st.Settings(axes=axes, chosen=chosen, **settings))


@pytest.fixture
def pair(rng):
    clean = np.broadcast_to(np.linspace(0, 100, 30, dtype=np.float32), (2, 20, 30))
    return clean + rng.normal(0, 7, clean.shape).astype(np.float32), clean


def test_the_pictures_are_before_after_and_their_difference(pair, tmp_path):
    noisy, clean = (each[0] for each in pair)
    page = Page(report(tmp_path / "a.html", noisy, made(clean, "YX", strength=1.5)))
    assert [title for title, _ in page.pictures] == ["Before", "After", "What was removed"]
    for (_, picture), values in zip(page.pictures, (noisy, clean, noisy - clean), strict=True):
        assert np.corrcoef(picture[..., 1].ravel(), values.ravel())[0, 1] > 0.999
    assert_allclose(page.pictures[2][1].mean(), 127.5, atol=5)
    assert "1.5 times the strength" in page.text
    assert f"napari-stnltv {st.__version__}" in page.text
    assert re.search(r"What was found.*\b7\b", page.text, re.DOTALL)


def test_the_users_text_stays_text(pair, tmp_path):
    scene = st.Scene(pair[0], "CYX", (1, 1), "<i>m", (HOSTILE, "<b>"))
    page = Page(report(tmp_path / "a.html", scene, made(pair[1], "CYX"), title=HOSTILE))
    assert not page.tags & {"script", "b", "i"}
    assert page.text.count(HOSTILE) >= 3
    pdf = report(tmp_path / "a.pdf", scene, made(pair[1], "CYX"), title=HOSTILE).read_bytes()
    assert len(re.findall(rb"/Type /Page\b", pdf)) == 1


def test_a_stack_shows_a_section_and_its_psf_and_is_read_only_there(tmp_path):
    stack = da.random.default_rng(0).random((4000, 5, 24, 26), chunks=(1, 5, 24, 26))
    stack = stack.map_blocks(lambda x, block_id: x if block_id[0] == 2000 else None, dtype=float)
    result = made(
        stack / 2, "TZYX", psf=gaussian_psf((1, 2, 2)), spacing=(0.3, 0.1, 0.1), unit="µm"
    )
    page = Page(report(tmp_path / "a.html", stack, result))
    assert [picture.shape[:2] for _, picture in page.pictures[:4]] == [(24, 26)] * 3 + [(5, 26)]
    assert [title for title, _ in page.pictures[6:]] == ["PSF, XY", "PSF, XZ"]
    width = re.search(r"half height is ([\d.]+) µm along X", page.text)[1]
    assert float(width) == pytest.approx(2.355 * 0.2, rel=0.02)


def test_the_methods_state_the_optics(pair, tmp_path):
    optics = st.Optics("widefield", 1.2, "water", (460, 520))
    result = made(pair[1], "CYX", psf=optics, spacing=(0.1, 0.1))
    text = Page(report(tmp_path / "a.html", pair[0], result)).text
    assert "denoised and deconvolved" in text
    assert "widefield; NA 1.2; immersion index 1.333; emission 460 and 520 nm" in text
    assert "scalar diffraction" in text  # Only earlier releases leave out the optics as used.


@pytest.mark.parametrize("origin", ["fitted to the stack itself", "specified"])
def test_an_aberration_is_drawn_and_told(pair, tmp_path, origin):
    stated = st.Optics("widefield", 0.5, "air", 520)
    used = replace(stated, aberration=st.Aberration(coma=(0, 52)))
    psf = used if origin == "specified" else stated
    result = made(pair[1], "ZYX", used, psf=psf, spacing=(4, 0.5, 0.5))
    page = Page(report(tmp_path / "a.html", pair[0], result))
    assert "vectorial diffraction" in page.text
    assert f"objective was {origin} (coma of 0.10 waves)" in page.text
    sections = (pair for pair in page.pictures if pair[0].endswith("PSF, XY"))
    lopsided = {name: np.abs(1.0 * rgb - rgb[:, ::-1]).max() > 9 for name, rgb in sections}
    both = {"Stated PSF, XY": False, "Fitted PSF, XY": True}
    assert lopsided == ({"PSF, XY": True} if psf is used else both)


def test_bad_input_is_explained_and_leaves_nothing(pair, tmp_path):
    noisy, result = pair[0], made(pair[1], "CYX")
    for name, image, given, message in (
        ("a.png", noisy, result, "HTML or PDF"),
        ("a.pdf", noisy[:, :9], result, "not made from this image"),
        ("a.pdf", noisy, pair[1], "has no settings"),
    ):
        with pytest.raises(ValueError, match=message):
            report(tmp_path / name, image, given)
    assert not list(tmp_path.iterdir())
    (tmp_path / "a.pdf").write_text("mine")
    with pytest.raises(FileExistsError):
        report(tmp_path / "a.pdf", noisy, result)


def test_the_shell_reports_on_a_saved_result(pair, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("in.npy", pair[0])
    assert main(["restore", "in.npy", "out.tif", "--axes", "CYX", "--quiet"]) == 0
    assert main(["report", "in.npy", "out.tif", "a.html"]) == 0
    assert len(Page(tmp_path / "a.html").pictures) == 3
    assert main(["report", "in.npy", "out.tif", "a.html"]) == 1
    assert "--overwrite" in capsys.readouterr().err


def test_close_dyes_get_different_colours_in_the_order_of_their_emission():
    found = colors.emission_colors([670, 527, 461, 510])
    assert len(set(found)) == 4
    assert (found[0], found[2]) == (colors.NAMED["magenta"], colors.NAMED["blue"])
    assert colors.NAMED["green"] in (found[1], found[3])


def test_false_colour_avoids_bad_bands():
    scene = st.Scene(None, wavelengths=(0.55, 0.65, 0.85, 0.86, 1.6), bad_channels=(3,))
    assert colors.composite_bands(scene, 5) == (2, 1, 0)


def test_it_shows_the_noise_map_and_the_verdict(tmp_path, rng):
    data = 100 + rng.standard_normal((96, 128)) * np.where(np.arange(128) < 64, 2, 10)
    page = Page(report(tmp_path / "r.html", data, st.restore(data)))
    (shown,) = (picture[..., 0] for title, picture in page.pictures if title == "Noise")
    quarter = shown.shape[1] // 4
    assert shown[:, -quarter:].mean() / shown[:, :quarter].mean() == pytest.approx(5, rel=0.2)
    for words in ("differs from place to place", "Checked on samples", "the position"):
        assert words in page.text
