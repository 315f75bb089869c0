"""Many files."""

from pathlib import Path

import numpy as np
import pytest

import napari_stnltv as st
from napari_stnltv.cli.runs import restoration
from napari_stnltv.cli.runs.targets import pair_up


@pytest.fixture
def folder(stnltv, noisy):
    Path("in").mkdir()
    for index, name in enumerate(["a.tif", "b.png", "c.hdr"]):
        st.write(f"in/{name}", st.Scene(noisy[index:20, :20], "YXC"))
    Path("in/notes.txt").write_text("not an image")


def test_a_batch_goes_on_past_a_bad_file(stnltv, folder):
    Path("in/b0.tif").write_bytes(Path("in/a.tif").read_bytes()[:500])
    st.Settings(strength=1.5).save("settings.json")
    outcome = stnltv.run("restore in out --settings settings.json")
    assert outcome.status == 1
    assert outcome.out.splitlines()[-1] == "3 restored, 0 done already, 1 failed: b0.tif"
    assert "b0.tif" in outcome.err
    made = ["a.tif", "b.tif", "c.hdr", "c.img", "stnltv-batch.csv"]
    assert sorted(p.name for p in Path("out").iterdir()) == made
    assert st.read("out/c.hdr").settings["strength"] == 1.5


@pytest.mark.parametrize("line", ["restore in out", "restore in out --overwrite"])
def test_ctrl_c_and_the_same_command_again(stnltv, folder, monkeypatch, line):
    def interrupt_the_second(job, *args, **kwargs):
        if job.shape[0] == 19:
            raise KeyboardInterrupt
        return run_job(job, *args, **kwargs)

    run_job = restoration.run
    with monkeypatch.context() as patch:
        patch.setattr(restoration, "run", interrupt_the_second)
        assert stnltv.run(line).status == 130
    assert "other settings" in stnltv.refuses("restore in out --strength 2")
    assert sorted(path.name for path in Path("out").iterdir()) == ["a.tif", "stnltv-batch.csv"]
    assert "2 restored, 1 done already, 0 failed" in stnltv(line).out


def test_only_its_own_results_count_as_done(stnltv, folder, noisy):
    stnltv("restore in out --format npy")
    st.write("in/a.tif", st.Scene(noisy[:20, :20] + 1, "YXC"), overwrite=True)
    Path("out/b.npy").write_text("precious")
    outcome = stnltv.run("restore in out --format npy")
    assert "1 done already, 2 failed" in outcome.out
    assert "another input" in outcome.err
    assert Path("out/b.npy").read_text() == "precious"
    assert "2 restored" in stnltv("restore in out --format npy --overwrite").out
    assert np.load("out/b.npy").shape == (19, 20, 3)


def test_the_names_of_the_results(stnltv, folder, noisy):
    for name in ("a.png", "d.ome.zarr", "e.npy"):
        st.write(f"in/{name}", st.Scene(noisy, "YXC"))
    expected = ["a.png.tif", "a.tif.tif", "b.tif", "c.hdr", "d.ome.zarr", "e.npy"]
    everything = [str(path) for path in sorted(Path("in").iterdir()) if path.suffix != ".txt"]
    for inputs in (["in"], ["in/*"], everything):
        assert [path.name for path in pair_up(inputs, Path("out"), None).values()] == expected


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("restore in/a.tif in/b.png noisy.tif", "must be a folder"),
        ("restore in in --overwrite", "replace the input"),
        ("restore in/*.lsm out", "no images"),
        ("restore in out --format gif", "extension"),
        ("restore in/a.tif elsewhere/a.tif out", "one name"),
    ],
)
def test_a_batch_that_makes_no_sense_is_not_begun(stnltv, folder, line, cause):
    assert cause in stnltv.refuses(line)
    assert not Path("out").exists()
