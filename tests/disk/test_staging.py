import errno
import os
import sys
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import dask
import dask.array as da
import numpy as np
import pytest
from held import held_open

import napari_stnltv as st
from napari_stnltv.disk import names
from napari_stnltv.disk.staging import staged, write_whole

OLD, NEW = st.Scene(np.eye(4), "YX"), st.Scene(np.arange(16.0).reshape(4, 4), "YX")
FORMATS = ["a.ome.tif", "a.hdr", "a.npy", "a.zarr"]


@pytest.fixture(autouse=True)
def _here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def listing():
    return sorted(path.name for path in Path().iterdir())


@pytest.mark.parametrize(
    ("name", "held"), [("a.tif", "a.tif"), ("a.hdr", "a.img"), ("a.zarr", "a.zarr/0/zarr.json")]
)
def test_an_open_output_is_refused_before_a_sample_is_read(name, held):
    st.write(name, OLD)
    before = listing()
    untouchable = da.from_delayed(dask.delayed(pytest.fail)("It was read."), (4, 4), float)
    refusal = f"{Path(held).parts[0]} cannot be replaced"
    with held_open(held), pytest.raises(PermissionError, match=refusal):
        st.write(name, st.Scene(untouchable, "YX"), overwrite=True)
    assert listing() == before


@pytest.mark.parametrize("name", FORMATS)
def test_a_result_is_kept_if_the_old_one_is_opened_during_the_work(name):
    st.write(name, OLD)
    st.write(f"new-{name}", OLD)
    with ExitStack() as viewer:

        def work():
            viewer.enter_context(held_open(f"{name}/zarr.json" if "zarr" in name else name))
            return NEW.data

        lazy = da.from_delayed(dask.delayed(work)(), (4, 4), float)
        with pytest.raises(PermissionError, match=f"^{name} cannot .* kept as new2-{name}"):
            st.write(name, st.Scene(lazy, "YX"), overwrite=True)
    for file, scene in ((name, OLD), (f"new-{name}", OLD), (f"new2-{name}", NEW)):
        np.testing.assert_array_equal(st.read(file).data.squeeze(), scene.data)
    assert not any(entry.startswith(".") for entry in listing())


@pytest.mark.parametrize("name", FORMATS)
def test_a_scanner_that_has_each_new_file_for_a_moment_does_no_harm(name, monkeypatch):
    real, scanned = os.replace, set()

    def slow(source, target):
        if source not in scanned:
            scanned.add(source)
            raise PermissionError(13, "Access is denied", str(source))
        real(source, target)

    st.write(name, OLD)
    monkeypatch.setattr(os, "replace", slow)
    st.write(name, NEW, overwrite=True)
    assert scanned
    np.testing.assert_array_equal(st.read(name).data.squeeze(), NEW.data)


def test_settings_and_pages_are_refused_by_their_own_name():
    st.Settings().save("a.json")
    with held_open("a.json"), pytest.raises(PermissionError, match=r"^a\.json cannot be replaced"):
        st.Settings(strength=2).save("a.json")
    assert (listing(), st.Settings.load("a.json").strength) == (["a.json"], 1)


def test_a_small_file_never_replaces_a_store():
    st.write("a.zarr", OLD)
    with pytest.raises(IsADirectoryError, match="is a folder"):
        write_whole(Path("a.zarr"), b"")


@pytest.mark.parametrize(
    "failure",
    [
        lambda draft: OSError(errno.EIO, "It broke", str(draft)),
        lambda draft: OSError(errno.EIO, "It broke", str(draft / "0" / "c")),
        lambda draft: OSError(errno.ENOSPC, "No space left"),
        lambda draft: ValueError(f"A library cannot write {draft}."),
    ],
)
def test_errors_name_the_output_and_not_its_draft(failure):
    with pytest.raises((OSError, ValueError)) as raised, staged((Path("a.tif"),), False) as drafts:
        raise failure(drafts[0])
    assert "a.tif" in str(raised.value)
    assert "partial" not in str(raised.value)


@pytest.mark.parametrize("ending", [".tif", ".hdr", ".npy", ".zarr"])
def test_no_temporary_path_is_longer_than_a_long_name_needs(ending, monkeypatch):
    real, seen = os.replace, []
    monkeypatch.setattr(os, "replace", lambda *paths: (seen.extend(paths), real(*paths)))
    for _ in range(2):
        st.write("x" * 40 + ending, NEW, overwrite=True)
    longest = max(len(str(path)) for path in Path.cwd().rglob("*"))
    assert max(len(str(Path(path).absolute())) for path in seen) <= longest


@pytest.fixture
def windows(monkeypatch):
    monkeypatch.setattr(names, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(names, "_long_paths_work", lambda: False)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("12:30.tif", "holds ':'"),
        ("what?.tif", r"holds '\?'"),
        ('out"/a.tif', "holds '\"'"),
        ("nul.tif", "NUL is a device"),
        ("Com1.ome.tif", "COM1 is a device"),
        ("results./a.tif", "ends in a dot"),
        ("x" * 250 + ".tif", "Windows allows 259"),
    ],
)
def test_names_that_windows_forbids(windows, name, cause):
    with pytest.raises(ValueError, match=cause):
        st.write(name, NEW)
    assert listing() == []


def test_a_store_needs_room_for_its_chunks(windows):
    stem = "x" * (250 - len(str(Path.cwd())))
    st.write(f"{stem}.tif", NEW)
    with pytest.raises(ValueError, match="Windows allows 259"):
        st.write(f"{stem}.zarr", NEW)


@pytest.mark.parametrize("name", ["console.tif", "com10.tif", "./a b.tif", "µm [1].tif"])
def test_names_that_windows_allows(windows, name):
    st.write(name, NEW)
    assert listing() == [Path(name).name]


@pytest.mark.skipif(sys.platform == "win32", reason="Windows forbids the name")
def test_other_systems_allow_more():
    st.write("12:30.tif", NEW)
    assert listing() == ["12:30.tif"]


def test_chunks_that_are_written_at_once_never_share_a_draft(tmp_path, monkeypatch):
    drawn = iter(["aaaaaa", "aaaaaa", "bbbbbb"])
    monkeypatch.setattr(names.secrets, "token_hex", lambda _: next(drawn))
    assert names.new_draft(tmp_path / "0") != names.new_draft(tmp_path / "1")
