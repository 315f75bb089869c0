"""Compiling the numerical code while the user is still choosing an image."""

import time
from functools import cache

import numpy as np

from napari_stnltv.pipeline.request.progress import Progress, Steps
from napari_stnltv.plugin.work.task import Task, running

_PAUSE_SECONDS = 0.1


@cache
def warm_up() -> Task:
    """Started once in a session. With a filled cache it only loads the code."""
    return Task(_rehearse)


def _rehearse() -> Steps[None]:
    """Noise first, since most runs need nothing else."""
    from napari_stnltv.optics.kernels import gaussian_psf
    from napari_stnltv.pipeline.methods.plan import restore_block
    from napari_stnltv.pipeline.request.job import prepare
    from napari_stnltv.pipeline.request.settings import Settings
    from napari_stnltv.pipeline.run import calibrate

    rng = np.random.default_rng(0)
    bars = 20 + 80 * (np.indices((24, 24, 2)).sum(axis=0) // 8 % 2)
    noisy = rng.poisson(bars).astype(np.float32)
    gaps = np.where(rng.random(noisy.shape) < 0.4, np.float32("nan"), noisy)
    for image, psf in ((noisy, None), (noisy, gaussian_psf(1)), (gaps, None)):
        job = prepare(image, Settings(axes="YXC", psf=psf))
        plan = yield from _when_idle(calibrate(job))
        yield from _when_idle(restore_block(plan, plan.instrument.read(job)))


def _when_idle(steps: Steps) -> Steps:
    """Numba compiles one function at a time, and the user's own run must not queue behind ours."""
    while True:
        while running() > 1:
            time.sleep(_PAUSE_SECONDS)
            yield Progress("Waiting", 0.0)
        try:
            yield next(steps)
        except StopIteration as end:
            return end.value
