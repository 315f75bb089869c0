import pickle

import dask.array as da
import numpy as np
import pytest

from napari_stnltv import io
from napari_stnltv.io.common import blocks


def pytest_collection_modifyitems(items):
    """Fail a test of this folder on any assumption about a file that it does not expect."""
    for item in items:
        if item.path.parent.name == "io":
            mark = pytest.mark.filterwarnings("error::napari_stnltv.io.FileWarning")
            item.add_marker(mark, append=False)


@pytest.fixture
def small_blocks(monkeypatch):
    """Cut even a tiny image into many blocks."""
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 1500)


@pytest.fixture
def reads_as(small_blocks):
    """Check that a file gives these samples and axes, both eagerly and lazily."""

    def check(path, expected, expected_axes, **options):
        scene = io.read(path, **options)
        assert isinstance(scene.data, np.ndarray)
        assert scene.axes == expected_axes
        np.testing.assert_array_equal(scene.data, expected, strict=True)
        lazy = io.read(path, lazy=True, **options)
        assert isinstance(lazy.data, da.Array)
        assert lazy.axes == expected_axes
        data = pickle.loads(pickle.dumps(lazy.data))
        np.testing.assert_array_equal(data.compute(), expected, strict=True)
        np.testing.assert_array_equal(data[-1, ::-2].compute(), expected[-1, ::-2])
        return scene

    return check


@pytest.fixture
def cube(rng):
    """YXC, with sides that no block or tile divides."""
    return rng.integers(0, 5000, (37, 45, 5), dtype=np.uint16)
