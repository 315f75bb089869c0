"""What a command meets on Windows: patterns, code pages, and files that are open elsewhere."""

import io
import os
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from held import held_open

import napari_stnltv as st
from napari_stnltv.cli import main
from napari_stnltv.cli.runs import restoration
from napari_stnltv.cli.runs.unfinished import Unfinished

QUICK = "--noise 10"


@pytest.fixture
def pair(stnltv, noisy):
    Path("day [1]").mkdir()
    for name in "ab":
        st.write(f"day [1]/{name}.tif", st.Scene(noisy, "YXC"))
    return "day [1]/*.tif"


def test_lists_of_files_expand_patterns(stnltv, pair):
    for command in ("info", "compare noisy.tif"):
        printed = stnltv(command, pair).out
        assert 0 <= printed.index("a.tif") < printed.index("b.tif")
    assert "2 restored" in stnltv(f"restore {QUICK}", pair, "out").out


def test_single_files_expand_patterns(stnltv, pair):
    st.write("cube.hdr", st.read("noisy.tif"))
    assert stnltv("noise noi*.tif").out == stnltv("noise cube.*").out
    stnltv("noise noisy.tif --region noi?y.tif --output found.json")
    stnltv("restore noi*.tif out.tif --settings f*.json")
    assert st.read("out.tif").settings["noise"] is not None
    assert "matches 2 files" in stnltv.refuses("noise", pair)
    assert "must be a folder" in stnltv.refuses("restore", pair, "two.tif")
    assert "none*.tif" in stnltv.refuses("info none*.tif")


def test_an_output_is_checked_against_the_files_that_a_pattern_matches(stnltv, noisy):
    assert "replace the input" in stnltv.refuses("degrade n*.tif noisy.tif --sigma 1 --overwrite")
    assert "replace the input" in stnltv.refuses("restore n*.tif noisy.tif --overwrite")


def test_a_name_that_looks_like_a_pattern_is_a_name(stnltv, noisy):
    for name in ("a[1].tif", "a1.tif"):
        st.write(name, st.Scene(noisy, "YXC"))
    assert "a1.tif" not in stnltv("info a[1].tif").out


@pytest.mark.parametrize("page", ["ascii", "cp437", "cp932", "cp1251"])
def test_any_code_page_will_do(stnltv, page, monkeypatch):
    st.write("Ωé細.tif", st.Scene(np.eye(8), "YX", spacing=(0.5, 0.5), unit="µm"))
    for stream in ("stdout", "stderr"):
        monkeypatch.setattr(sys, stream, io.TextIOWrapper(io.BytesIO(), page, write_through=True))
    assert (main(["info", "Ωé細.tif"]), main(["info", "Ωé細.png"])) == (0, 1)
    with pytest.raises(SystemExit, match="0"):
        main(["psf", "--help"])
    printed = sys.stdout.buffer.getvalue().decode(page)
    assert "0.5 um" in printed.replace("µ", "u")


def test_settings_that_powershell_redirected_are_read(stnltv):
    Path("a.json").write_text('{"strength": 1.5}\r\n', encoding="utf-16")
    assert st.Settings.load("a.json").strength == 1.5


@pytest.mark.parametrize(
    ("line", "output"),
    [
        ("restore noisy.tif out.tif", "out.tif"),
        ("restore noisy.tif out.hdr", "out.img"),
        ("degrade noisy.tif out.tif --sigma 1", "out.tif"),
        ("noise noisy.tif --output out.json", "out.json"),
        ("report noisy.tif noisy.tif out.html", "out.html"),
    ],
)
def test_an_open_output_is_refused_before_the_work(stnltv, noisy, line, output, monkeypatch):
    Path(output).write_text("old")
    monkeypatch.setattr(restoration, "run", None)
    with held_open(output):
        assert f"{output} cannot be replaced" in stnltv.refuses(line, "--overwrite")
    assert sorted(os.listdir()) == ["noisy.tif", output]  # noqa: PTH208


def test_a_batch_passes_a_finished_result_that_is_being_looked_at(stnltv, noisy):
    stnltv(f"restore noisy.tif out/ {QUICK}")
    with held_open("out/noisy.tif"):
        assert "1 done already" in stnltv(f"restore noisy.tif out/ {QUICK} --overwrite").out


def test_tiles_are_kept_if_the_old_store_is_opened_during_the_work(stnltv, noisy, monkeypatch):
    st.write("series.tif", st.Scene(np.stack([noisy, noisy]), "TYXC"))
    st.write("out.zarr", st.Scene(np.eye(4), "YX"))
    line, real = f"restore series.tif out.zarr {QUICK} --overwrite", Unfinished.publish
    with ExitStack() as viewer, monkeypatch.context() as patch:

        def publish(*arguments):
            viewer.enter_context(held_open("out.zarr/zarr.json"))
            return real(*arguments)

        patch.setattr(Unfinished, "publish", publish)
        assert "kept in out.zarr.unfinished" in stnltv.refuses(line)
    assert st.read("out.zarr").data.shape == (4, 4)
    assert "2 of them from an earlier run" in stnltv(line).out
