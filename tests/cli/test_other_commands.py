"""degrade, compare, info and demo."""

import re
import sys
from pathlib import Path
from types import SimpleNamespace

import imageio.v3 as iio
import numpy as np
import pytest
import zarr

import napari_stnltv as st
from napari_stnltv.cli import console, demo
from napari_stnltv.samples import SAMPLES


def test_degrade_restore_compare(stnltv, clean):
    st.write("clean.png", st.Scene(clean, "YXC"))
    stnltv("degrade clean.png seen.npy --sigma 10 --missing 0.5 --seed 3")
    expected = st.degrade(clean, "YXC", sigma=10, missing=0.5, seed=3)
    np.testing.assert_array_equal(np.load("seen.npy"), expected.data)
    stnltv("restore seen.npy out.tif")
    restored = st.read("out.tif").data
    np.testing.assert_array_equal(restored, st.restore(expected).image)

    st.write("planar.tif", st.Scene(restored.transpose(2, 0, 1), "CYX"))
    heading, first, second = stnltv("compare clean.png out.tif planar.tif").out.splitlines()
    assert heading.split()[:2] == ["SNR", "M-SNR"]
    assert first.split()[1:] == second.split()[1:]
    assert first.split()[1] == f"{st.snr(clean, restored):.2f}"


def test_nodata_is_neither_blurred_into_the_scene_nor_compared(stnltv, clean):
    clean[:5] = -9999
    st.write("clean.tif", st.Scene(clean, "YXC", (1.0, 1.0), "mm", nodata=-9999))
    stnltv("degrade clean.tif blurred.tif --blur 1")
    blurred = st.read("blurred.tif").data
    assert (blurred[:5] == -9999).all()
    assert blurred[5:].min() >= 0
    assert f"{st.snr(clean[5:], blurred[5:]):.2f} dB" in stnltv("compare clean.tif blurred.tif").out
    stnltv("degrade clean.tif small.tif --downsample 2")
    assert st.read("small.tif").spacing == (2, 2)


def test_info_shows_images_and_spectra_and_goes_on_past_a_bad_file(stnltv):
    data = np.arange(40, dtype=np.uint16).reshape(2, 4, 5)
    st.write("a.tif", st.Scene(data, "CYX", (0.1, 0.1), "µm", ("DNA", "actin"), nodata=0))
    Path("dyes.csv").write_text("nm,red,blue\n400,0,1\n550,0.5,0.5\n700,1,0\n")
    outcome = stnltv.run("info absent.tif a.tif dyes.csv")
    assert outcome.status == 1
    facts = ("CYX", "2 x 4 x 5", "1 to 39, 2.50% missing", "0.1, 0.1 µm", "DNA, actin", "red, blue")
    assert [fact for fact in facts if fact not in outcome.out] == []


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_is_a_bar_on_a_terminal_and_lines_in_a_log(stnltv, noisy, monkeypatch, terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setattr(console, "_LOG_SECONDS", -1)
    shown = stnltv("restore noisy.tif a.tif").err
    assert re.search(r"noisy.tif +\d+%", shown)
    assert ("\r" in shown) == terminal
    quiet = stnltv("restore noisy.tif b.tif --quiet")
    assert quiet.out == quiet.err == ""


def test_without_a_display_the_demo_writes_a_picture(stnltv, clean, monkeypatch):
    monkeypatch.setitem(SAMPLES, "astronaut", lambda: st.Scene(clean, "YXC"))
    monkeypatch.setenv("QT_QPA_PLATFORM", "offscreen")
    stnltv("demo")
    before, after = map(float, re.findall(r"([\d.]+) dB", stnltv("demo").out))
    assert after > before + 10
    assert iio.imread("stnltv-demo.png").std() > 10
    iio.imwrite("mine.png", clean.astype(np.uint8))
    assert "--overwrite" in stnltv.refuses("demo --output mine.png")


def test_with_a_display_the_demo_opens_napari(stnltv, monkeypatch):
    shown = []
    monkeypatch.setattr(demo, "_obstacle", lambda: None)
    plugin = SimpleNamespace(show_demo=shown.append)
    monkeypatch.setitem(sys.modules, "napari_stnltv.plugin.demo", plugin)
    stnltv("demo phantom")
    assert shown == ["phantom"]


@pytest.mark.parametrize(
    ("shape", "line"),
    [
        ((1, 10**6, 10**6), "compare in.zarr in.zarr"),
        ((1, 10**6, 10**6), "degrade in.zarr a.npy --sigma 1"),
        ((1, 10**6, 10**6), "noise in.zarr --region 0:9,0:9"),
        ((10**5, 8, 8), "noise in.zarr"),
        ((10**5, 8, 8), "restore in.zarr a.npy"),
    ],
)
def test_what_cannot_be_held_is_refused_unread(stnltv, monkeypatch, shape, line):
    monkeypatch.setattr("napari_stnltv.core.memory.available_memory", lambda: 10**10)
    chunks, names = tuple(min(size, 10**4) for size in shape), list("cyx")
    zarr.create_array("in.zarr", shape=shape, chunks=chunks, dtype="u2", dimension_names=names)
    assert "of memory, but only 10.0 GB is free" in stnltv.refuses(line)
