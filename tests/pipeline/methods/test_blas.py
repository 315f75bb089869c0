from pathlib import Path

import pytest
from threadpoolctl import ThreadpoolController

import napari_stnltv as st
from napari_stnltv.pipeline.instrument.correction import Instrument


def test_tiles_are_corrected_with_one_thread_of_blas_whose_sums_depend_on_them(monkeypatch, rng):
    loaded, read, seen = ThreadpoolController(), Instrument.read, []
    own = [
        each["filepath"] for each in loaded.info() if "numpy" in Path(each["filepath"]).parent.name
    ]
    if not own:
        pytest.skip("This NumPy does not bring a BLAS of its own")
    blas = loaded.select(filepath=own)

    def watched(*arguments):
        seen.append(min(library["num_threads"] for library in blas.info()))
        return read(*arguments)

    monkeypatch.setattr(Instrument, "read", watched)
    with blas.limit(limits=2):
        st.restore(rng.normal(100, 5, (2, 40, 40)), "TYX")
        assert {library["num_threads"] for library in blas.info()} == {2}
    assert set(seen) == {1}
