"""The library's runs as work for a `Task`."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.pipeline.request.progress import Progress, Steps
from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.plugin.layers.grid import Grid
from napari_stnltv.plugin.layers.output import Output
from napari_stnltv.plugin.layers.source import Source
from napari_stnltv.scene import Scene

if TYPE_CHECKING:
    from napari_stnltv.pipeline.request.job import Job


@dataclass(eq=False)
class Run:
    """One restoration or unmixing. `mask` is called in the worker."""

    source: Source
    settings: Settings
    mask: Callable[[], Array | None] = lambda: None
    suffix: str = "restored"
    names: tuple[str, ...] | None = None
    job: "Job | None" = None

    def prepare(self) -> "Job":
        from napari_stnltv.pipeline.request.job import prepare

        self.job = prepare(self.source.measured(self.settings), self.settings, self.mask())
        return self.job

    def steps(self) -> Steps[Output]:
        from napari_stnltv.pipeline.restore import restore_steps
        from napari_stnltv.pipeline.tiles.execute import declares_nan

        yield Progress("Reading the image", 0.0)
        start = time.perf_counter()
        nan_is_nodata = declares_nan(self.source.about, self.settings.nodata)
        result = yield from restore_steps(self.prepare(), nan_is_nodata=nan_is_nodata)
        record = {"settings": result.settings.to_dict(), "seconds": time.perf_counter() - start}
        return self.output(result.image, **record)

    def output(self, image: Array, **record: Any) -> Output:
        """The result, or an estimate of it, ready to be shown."""
        job, source = self.job, self.source
        assert job is not None
        if job.settings.sensing is not None and "measurements" not in source.record:
            source = _blank_like(source, image, job.result_axes)
        record = {"role": "result", **record}
        zoom = job.settings.upscale
        return Output(source, image, job.result_axes, self.suffix, record, zoom, names=self.names)

    def removed(self, result: Output) -> Output:
        """The measurements less the result, which is NaN where there were none."""
        job = self.job
        assert job is not None
        if isinstance(result.data, np.ndarray):
            seen = job.to_user(np.stack([job.read(frame) for frame in range(job.frames)]))
        else:
            seen = job.source  # Too large to hold, so the difference stays lazy.
        difference = -(result.data - seen)
        return replace(result, data=difference, suffix="removed", record={"role": "difference"})


def _blank_like(source: Source, image: Array, axes: str) -> Source:
    """A table of random projections has no place in the world for the result to take."""
    grid = Grid.blank(axes)
    look = {"name": source.name}
    return Source(source.name, (image,), axes, False, (look,), (grid,), Scene(None, axes), {})
