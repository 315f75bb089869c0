"""Data that lie in another file which is missing are an error that names it."""

import struct

import czifile
import numpy as np
import pytest
import tifffile
from sets import write_ome_set

from napari_stnltv import io


@pytest.fixture
def data(rng):
    return rng.integers(1, 5000, (2, 3, 12, 14), dtype=np.uint16)


@pytest.mark.parametrize("companion", [False, True])
@pytest.mark.parametrize("left", [None, b"", b"not a TIFF"])
@pytest.mark.parametrize("lost", ["p1c0.ome.tif", "p1c2.ome.tif"])
def test_a_plane_of_an_ome_set(tmp_path, data, companion, left, lost, reads_as):
    write_ome_set(tmp_path, data, companion)
    (tmp_path / lost).unlink()
    if left is not None:
        (tmp_path / lost).write_bytes(left)
    for lazy in (False, True):
        with pytest.raises(io.FileFormatError, match=f"data in {lost}, which is missing"):
            io.read(tmp_path / "p1c1.ome.tif", lazy=lazy)
    reads_as(tmp_path / "p0c0.ome.tif", data[0], "CYX")


def test_a_missing_position_keeps_its_number(tmp_path, data, reads_as):
    write_ome_set(tmp_path, data)
    for path in tmp_path.glob("p0*"):
        path.unlink()
    path = tmp_path / "p1c0.ome.tif"
    assert [(e.name, e.shape) for e in io.list_images(path)] == [
        (f"site {n}", (3, 12, 14)) for n in range(2)
    ]
    with pytest.warns(io.FileWarning, match="missing: p0c0.ome.tif"):
        reads_as(path, data[1], "CYX", variable="1")
    for variable in ("0", "site 0"):
        with pytest.warns(io.FileWarning), pytest.raises(ValueError, match="data in p0c0"):
            io.read(path, variable=variable)


def test_the_file_with_the_metadata(tmp_path, data):
    write_ome_set(tmp_path, data, companion=True)
    path = tmp_path / "p0c1.ome.tif"
    (tmp_path / "all.companion.ome").unlink()
    with pytest.warns(io.FileWarning, match=r"all\.companion\.ome"):
        np.testing.assert_array_equal(io.read(path).data, data[0, 1])
    xml = tifffile.tiffcomment(path)
    tifffile.tiffcomment(path, xml.replace("all.companion.ome", "first.ome.tif"))
    with pytest.raises(io.FileFormatError, match=r"first\.ome\.tif, which is missing"):
        io.read(path)


def test_a_file_whose_planes_are_all_elsewhere(tmp_path, data):
    write_ome_set(tmp_path / "set", data)
    xml = tifffile.tiffcomment(tmp_path / "set/p0c0.ome.tif").replace('000">', '099">', 1)
    tifffile.imwrite(tmp_path / "a.ome.tif", data[0, 0], description=xml, metadata=None)
    with pytest.raises(io.FileFormatError, match=r"p0c0\.ome\.tif.* and 1 more, which are missing"):
        io.read(tmp_path / "a.ome.tif")


def test_a_micro_manager_stack(tmp_path, data_dir):
    source = data_dir / "formats/microscopes/181003_multi_pos_time_course_1_MMStack.ome.tif"
    path = tmp_path / source.name
    content = source.read_bytes()
    # The last plane is said to lie in a second file, by changing one letter of a name and a UUID.
    name = content.rindex(b'_MMStack.ome.tif">urn:uuid:')
    content = content[:name] + b'_MMStac1.ome.tif">urn:uuie:' + content[name + 27 :]
    path.write_bytes(content)
    last = io.list_images(path)[-1]
    with pytest.raises(io.FileFormatError, match=r"_MMStac1\.ome\.tif, which is missing"):
        io.read(path, variable=last.variable)
    with pytest.raises(io.FileFormatError, match=r"_MMStac1\.ome\.tif, which is missing"):
        io.read(path, axes="TZCYX"[-len(last.shape) - 1 :])


def test_a_czi_in_several_parts(tmp_path, data):
    czi = pytest.importorskip("pylibCZIrw.czi", reason="no wheels for Python 3.14 or Intel Macs")
    path = tmp_path / "a.czi"
    with czi.create_czi(str(path)) as file:
        for z in range(3):
            file.write(data[0, z, ..., None], plane={"Z": z})
    with czifile.CziFile(path) as file:
        place = file.header.directory_position + 160 + file.subblock_directory[0].storage_size
    with path.open("r+b") as file:
        file.seek(place + 14)
        file.write(struct.pack("<i", 1))
    with czifile.CziFile(path) as file:
        assert [entry.file_part for entry in file.subblock_directory] == [0, 1, 0]
    with pytest.raises(io.FileFormatError, match=r"a\(1\)\.czi, which is missing"):
        io.read(path)
    (tmp_path / "a (1).czi").touch()
    with pytest.raises(io.FileFormatError, match=r"a \(1\)\.czi, and a CZI in several parts"):
        io.read(path)
