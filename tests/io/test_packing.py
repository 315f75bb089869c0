import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import napari_stnltv as st
from napari_stnltv.io import read_levels
from napari_stnltv.io.common import envelope, pyramid
from napari_stnltv.io.packing import fitting, pack

FIXTURES = Path(__file__).parent / "fixtures"
VALUES = np.linspace(-900, 250_000, 2 * 8 * 9, dtype=np.float32).reshape(2, 8, 9)


def test_the_factor_is_the_least_that_fits():
    assert fitting(0, 65535 * 3, "uint16") == (3, 0)
    assert fitting(-9.5, 65535 * 3, "uint16") == (4, -10)
    assert fitting(-100_000, 5, "int16") == (4, 0)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("name", ["a.ome.tif", "a.zarr", "a.hdr", "a.npy"])
def test_a_packed_file_reads_in_true_units_and_is_not_scaled_twice(tmp_path, name, lazy):
    values = VALUES.copy()
    values[0, 2, 3] = np.nan
    packed = replace(pack(st.Scene(values, "CYX"), 4, -904), nodata=0)
    assert st.write(tmp_path / name, packed, dtype="uint16").clipped == 0
    scene = st.read(tmp_path / name, lazy=lazy)
    assert_allclose(scene.data, values, atol=2.01)
    assert "scales" not in scene.extra
    st.write(tmp_path / f"b{name}", scene)
    assert_allclose(st.read(tmp_path / f"b{name}").data, scene.data)


def test_gdal_finds_the_factor_together_with_the_bands_own(tmp_path):
    rasterio = pytest.importorskip("rasterio")
    own = {"scales": [0.5, 2], "offsets": [1, -3]}
    scene = st.Scene(VALUES, "CYX", transform=(30, 0, 5e5, 0, -30, 4e6), extra=own)
    st.write(tmp_path / "a.tif", pack(scene, 4, -900), dtype="uint16")
    with rasterio.open(tmp_path / "a.tif") as file:
        theirs = file.read(2) * file.scales[1] + file.offsets[1]
    assert_allclose(theirs, VALUES[1] * 2 - 3, atol=4.1)
    assert own.items() <= st.read(tmp_path / "a.tif").extra.items()


@pytest.mark.parametrize("name", ["a.ome.tif", "a.zarr"])
def test_a_pyramid_is_in_true_units_too(tmp_path, monkeypatch, name):
    monkeypatch.setattr(pyramid, "is_large", lambda *_: True)
    monkeypatch.setattr(pyramid, "level_shapes", lambda *_: [(32, 32), (16, 16)])
    scene = st.Scene(np.full((32, 32), 200_000.0), "YX")
    st.write(tmp_path / name, pack(scene, 4, 0), dtype="uint16")
    (level,) = read_levels(tmp_path / name)
    assert_allclose(level, np.full((16, 16), 200_000))


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("name", ["a.ome.tif", "a.tif", "a.zarr", "a.hdr", "a.npy", "a.png"])
def test_a_reader_of_version_1_refuses_only_files_with_a_factor(tmp_path, monkeypatch, name, lazy):
    scene = st.Scene(VALUES[0], "YX", transform=(30, 0, 0, 0, -30, 0) if name == "a.tif" else None)
    st.write(tmp_path / name, pack(scene, 4, -900), dtype="uint16")
    st.write(tmp_path / f"plain{name}", st.read(tmp_path / name), dtype="uint16")
    monkeypatch.setattr(envelope, "VERSION", 1)
    with pytest.raises(ValueError, match=r"version 2.*Upgrade"):
        st.read(tmp_path / name, lazy=lazy)
    assert st.read(tmp_path / f"plain{name}", lazy=lazy).data.dtype == np.uint16


def test_a_stored_file_of_version_2_opens_in_true_units():
    stored = np.load(FIXTURES / "version2.npy")
    assert stored.tolist() == [[0, 225, 250], [25_225, 50_225, 62_725]]
    assert st.read(FIXTURES / "version2.npy").data.tolist() == [[-900, 0, 100], [1e5, 2e5, 2.5e5]]


def test_a_crop_by_another_program_is_said_to_have_lost_the_factor(tmp_path):
    np.save(tmp_path / "a.npy", np.load(FIXTURES / "version2.npy")[:, :2])
    shutil.copy(FIXTURES / "version2.npy.json", tmp_path / "a.npy.json")
    with pytest.warns(UserWarning, match="not the true values"):
        st.read(tmp_path / "a.npy")
