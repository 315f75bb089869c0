from threadpoolctl import ThreadpoolController

import napari_stnltv as st
from napari_stnltv.pipeline.instrument.correction import Instrument


def test_tiles_are_corrected_with_one_thread_of_blas_whose_sums_depend_on_them(monkeypatch, rng):
    blas, read, seen = ThreadpoolController().select(user_api="blas"), Instrument.read, []

    def watched(*arguments):
        seen.append(min(library["num_threads"] for library in blas.info()))
        return read(*arguments)

    monkeypatch.setattr(Instrument, "read", watched)
    with blas.limit(limits=2):
        st.restore(rng.normal(100, 5, (2, 40, 40)), "TYX")
        assert {library["num_threads"] for library in blas.info()} == {2}
    assert set(seen) == {1}
