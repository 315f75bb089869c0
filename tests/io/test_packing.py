from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import napari_stnltv as st
from napari_stnltv.io import read_levels
from napari_stnltv.io.common import pyramid
from napari_stnltv.io.packing import fitting, pack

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
