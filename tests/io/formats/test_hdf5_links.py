"""HDF5 files whose samples lie in other files."""

from pathlib import Path

import h5py
import numpy as np
import pytest

from napari_stnltv import io

DATA = np.arange(1, 121, dtype="u2").reshape(4, 5, 6)
IMARIS = "DataSet/ResolutionLevel 0/TimePoint 0/Channel 0/Data"


def source(folder, name="part.h5", data=DATA):
    with h5py.File(folder / name, "w") as file:
        file["g/d"] = data
    return folder / name


def link(file, key, folder):
    file[key] = h5py.ExternalLink("part.h5", "/g/d")
    return source(folder)


def linked_group(file, key, folder):
    file["#refs#/other"] = h5py.ExternalLink("part.h5", "/g")
    file[key] = h5py.SoftLink("/#refs#/other/d")
    return source(folder)


def virtual(file, key, folder, name="part.h5"):
    layout = h5py.VirtualLayout(DATA.shape, DATA.dtype)
    layout[:1] = h5py.VirtualSource("first.h5", "g/d", DATA[:1].shape)
    layout[1:] = h5py.VirtualSource(name, "g/d", DATA.shape)[1:]
    file.create_virtual_dataset(key, layout)
    source(folder, "first.h5", DATA[:1])
    return source(folder)


def moved(file, key, folder):
    return virtual(file, key, folder, str(folder / "gone" / "part.h5"))


def raw(file, key, folder):
    file.create_dataset(key, DATA.shape, DATA.dtype, external=[("part.npy", 8, h5py.h5f.UNLIMITED)])
    (folder / "part.npy").write_bytes(bytes(8) + DATA.tobytes())
    return folder / "part.npy"


def nested(file, key, folder):
    virtual(file, key, folder, "middle.h5")
    with h5py.File(folder / "middle.h5", "w") as middle:
        middle["g/d"] = h5py.ExternalLink("part.h5", "/g/d")
    return folder / "part.h5"


@pytest.mark.parametrize("store", [link, linked_group, virtual, moved, raw, nested])
@pytest.mark.parametrize(("name", "key"), [("a.h5", "d"), ("a.mat", "d"), ("a.ims", IMARIS)])
@pytest.mark.filterwarnings("ignore::napari_stnltv.io.FileWarning")
def test_the_other_file_is_read_counted_and_missed(tmp_path, store, name, key):
    path = tmp_path / name
    with h5py.File(path, "w") as file:
        other = store(file, key, tmp_path)
    lazy = io.read(path, lazy=True)
    for scene in (io.read(path), lazy):
        np.testing.assert_array_equal(scene.data, DATA.T if name == "a.mat" else DATA)
        assert other in map(Path, scene.extra["files"])
    assert other in io.input_files(path)
    other.unlink()
    for attempt in (lambda: io.read(path, lazy=True), lazy.data.compute):
        with pytest.raises(io.FileFormatError, match=f"{other.name}, which is missing"):
            attempt()


@pytest.mark.parametrize(
    ("store", "damage", "cause"),
    [
        (raw, lambda other: other.write_bytes(bytes(100)), "is truncated"),
        (virtual, lambda other: other.write_bytes(bytes(100)), "cannot be opened"),
        (virtual, lambda other: h5py.File(other, "w").close(), "has no"),
        (link, lambda other: h5py.File(other, "w").close(), "has no"),
        (virtual, lambda other: source(other.parent, data=DATA[:2]), "too small"),
    ],
)
def test_the_other_file_is_not_whole(tmp_path, store, damage, cause):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        other = store(file, "d", tmp_path)
    damage(other)
    with pytest.raises(io.FileFormatError, match=f"{other.name}, .*{cause}"):
        io.read(tmp_path / "a.h5")


def test_raw_storage_under_a_virtual_dataset(tmp_path, monkeypatch):
    with h5py.File(tmp_path / "a.h5", "w") as file, h5py.File(tmp_path / "b.h5", "w") as middle:
        virtual(file, "d", tmp_path, "b.h5")
        raw(middle, "g/d", tmp_path)
    with pytest.raises(io.FileFormatError, match=r"part\.npy, which HDF5 finds only when run in"):
        io.read(tmp_path / "a.h5")
    monkeypatch.chdir(tmp_path)
    np.testing.assert_array_equal(io.read("a.h5").data, DATA)


def test_a_gap_in_a_numbered_series(tmp_path):
    whole = h5py.h5s.create_simple((0, 5, 6), (h5py.h5s.UNLIMITED, 5, 6))
    whole.select_hyperslab((0, 0, 0), (h5py.h5s.UNLIMITED, 1, 1), block=(1, 5, 6))
    creation = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    creation.set_virtual(whole, b"part%b.h5", b"g/d", h5py.h5s.create_simple((5, 6)))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        h5py.h5d.create(file.id, b"d", h5py.h5t.NATIVE_UINT16, whole, creation)
    parts = [source(tmp_path, f"part{n}.h5", plane) for n, plane in enumerate(DATA)]
    np.testing.assert_array_equal(io.read(tmp_path / "a.h5").data, DATA)
    for gone in (parts[1], parts[2]):
        gone.unlink()
        with pytest.raises(io.FileFormatError, match=r"part1\.h5, which is missing"):
            io.read(tmp_path / "a.h5")


def test_nothing_stands_in_for_a_broken_link(tmp_path):
    path = tmp_path / "a.h5"
    with h5py.File(path, "w") as file:
        file["dark"] = DATA[0]
        file["scan"] = h5py.ExternalLink("gone.h5", "/")
    for variable in (None, "scan/d"):
        with pytest.raises(io.FileFormatError, match=r"gone\.h5, which is missing"):
            io.read(path, variable=variable)
    with pytest.warns(io.FileWarning, match=r"without its 'scan'.*gone\.h5"):
        np.testing.assert_array_equal(io.read(path, variable="dark").data, DATA[0])


def test_links_in_a_circle_end(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["g/d"] = DATA
        file["g/up"], file["g/same"] = file["/"], h5py.SoftLink("/g/d")
        file["loop"] = h5py.SoftLink("/loop")
    entries = io.list_images(tmp_path / "a.h5")
    assert {each.name: each.auxiliary for each in entries} == {"g/d": False, "g/same": True}


def test_no_output_replaces_the_other_file(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        other = raw(file, "d", tmp_path)
    before = other.read_bytes()
    with pytest.raises(FileExistsError, match="would replace"):
        io.write(other, io.read(tmp_path / "a.h5", variable="d"), overwrite=True)
    assert other.read_bytes() == before
