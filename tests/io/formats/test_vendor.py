import sys
from types import SimpleNamespace

import numpy as np
import pytest

from napari_stnltv import io


@pytest.mark.parametrize("suffix", ["nd2", "czi", "lif"])
def test_what_bioio_reports_becomes_a_scene(tmp_path, monkeypatch, rng, suffix):
    data = rng.integers(0, 99, (1, 2, 3, 8, 9), dtype=np.uint16)
    chosen = []
    image = SimpleNamespace(
        scenes=("first", "second"),
        set_scene=chosen.append,
        dims=SimpleNamespace(order="TCZYX"),
        data=data,
        channel_names=[np.str_("DAPI"), np.str_("GFP")],
        physical_pixel_sizes=SimpleNamespace(Z=-0.5, Y=0.1, X=0.1),
    )
    monkeypatch.setitem(sys.modules, "bioio", SimpleNamespace(BioImage=lambda path, reader: image))
    monkeypatch.setitem(sys.modules, f"bioio_{suffix}", SimpleNamespace(Reader=None))
    (tmp_path / f"a.{suffix}").write_bytes(b"read by the stand-in")
    scene = io.read(tmp_path / f"a.{suffix}", variable="second")
    np.testing.assert_array_equal(scene.data, data[0])
    assert (chosen, scene.axes, scene.channel_names) == ([1], "CZYX", ("DAPI", "GFP"))
    assert (scene.spacing, scene.unit) == ((0.5, 0.1, 0.1), "µm")


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("colour", [False, True])
def test_czi_written_by_zeiss_library(tmp_path, rng, lazy, colour):
    pytest.importorskip("bioio_czi")
    czi = pytest.importorskip("pylibCZIrw.czi")
    data = rng.integers(0, 255, (1, 3, 8, 9, 3) if colour else (2, 3, 8, 9, 1), dtype=np.uint8)
    with czi.create_czi(str(tmp_path / "a.czi")) as file:
        for c, z in np.ndindex(data.shape[:2]):
            file.write(data[c, z], plane={"C": c, "Z": z})
        file.write_metadata(scale_x=1e-7, scale_y=1e-7, scale_z=5e-7)
    scene = io.read(tmp_path / "a.czi", lazy=lazy)
    assert scene.axes == ("ZYXC" if colour else "CZYX")
    np.testing.assert_array_equal(scene.data, data[0, ..., ::-1] if colour else data[..., 0])
    assert scene.spacing == pytest.approx((0.5, 0.1, 0.1))
