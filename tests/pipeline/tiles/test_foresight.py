import tracemalloc

import numpy as np
import pytest
from pictures import cells, noisy

import napari_stnltv as st
from napari_stnltv.pipeline.methods.plan import calibrate, restore_block
from napari_stnltv.pipeline.request.job import prepare
from napari_stnltv.pipeline.request.progress import finish
from napari_stnltv.pipeline.tiles.budget import lay_out
from napari_stnltv.pipeline.tiles.foresight import denoising_bytes


def test_plain_denoising_gets_larger_tiles(rng):
    data = rng.standard_normal((900, 900, 3), np.float32)
    gappy = np.where(rng.random(data.shape) < 0.5, np.nan, data)
    plain, dear = (lay_out(prepare(a, st.Settings(axes="YXC")), "60MB") for a in (data, gappy))
    assert plain.largest > 2 * dear.largest


def test_they_hold_what_it_needs_even_with_a_hole():
    data = noisy(100 * cells((200, 200), 3), 8).astype(np.float32)
    data[20:30, 20:30] = np.nan
    job = prepare(data, st.Settings(axes="YXC"))
    plan = finish(calibrate(job))
    finish(restore_block(plan, data))
    tracemalloc.start()
    finish(restore_block(plan, data))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0.5 < peak / (200 * 200 * denoising_bytes(job)) < 1


def test_a_wide_psf_gets_a_narrower_overlap_before_it_is_refused():
    psf = st.Optics(modality="widefield", na=1.3, immersion=1.515, emission=520)
    settings = st.Settings(axes="ZYX", psf=psf, spacing=(0.2, 0.08, 0.08))
    job = prepare(np.broadcast_to(np.float32(1), (30, 1000, 1000)), settings)
    roomy = lay_out(job, "4GB")
    with pytest.warns(UserWarning, match="faint seams|overlap so much"):
        assert lay_out(job, "150MB").halo < roomy.halo
