"""The library's runs as work for a `Task`."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.io.cropping import Spans, cropped
from napari_stnltv.io.derived import INPUT, as_reflectance, input_mark
from napari_stnltv.pipeline.request.axes import arrange
from napari_stnltv.pipeline.request.progress import Progress, Steps, within
from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.plugin.layers.grid import Grid
from napari_stnltv.plugin.layers.output import Output
from napari_stnltv.plugin.layers.source import Source
from napari_stnltv.plugin.work.learning import Lessons
from napari_stnltv.plugin.work.part import for_part, psf_for_part
from napari_stnltv.plugin.work.references import Reference
from napari_stnltv.presentation import colors, stated
from napari_stnltv.scene import Scene

if TYPE_CHECKING:
    from napari_stnltv.pipeline.methods.plan import Plan
    from napari_stnltv.pipeline.request.job import Job

# More samples give steadier contrast limits for a result on another level, and take longer.
_LIMITS_SAMPLES = 1 << 22


@dataclass(eq=False)
class Run:
    """One restoration or unmixing.

    Attributes
    ----------
    mask, psf, empty
        Called in the worker, for the mask, a PSF that must first be measured, and the region in
        which to measure the noise. Each may give None.
    learning
        While the run still learns, the share of its progress at which that ends; otherwise 0.
    used
        The settings with all that was chosen, once the run has learned.
    """

    source: Source
    settings: Settings
    mask: Callable[[], Array | None] = lambda: None
    suffix: str = "restored"
    names: tuple[str, ...] | None = None
    psf: Callable[[], Scene | None] = lambda: None
    empty: Callable[[], Array | None] = lambda: None
    lessons: Lessons = field(default_factory=Lessons)
    job: "Job | None" = None
    learning: float = 0.0
    references: Sequence[Reference] = ()
    used: Settings | None = None
    _files: tuple[str, ...] = ()
    _mark: dict[str, Any] | None = None

    def on_part(self, spans: Spans) -> "Run":
        """The same run on a part of the image, from which alone it learns."""
        source = self.source.part(spans)
        if source is self.source:
            return self
        settings = for_part(self.settings, source)

        def mask() -> Array | None:
            whole = self.mask()
            return None if whole is None else cropped(whole, source.axes, source.spans)

        suffix = f"{self.suffix} (part)"
        return replace(
            self, source=source, settings=settings, mask=mask, suffix=suffix, lessons=Lessons()
        )

    def resolved(self) -> Settings:
        """The settings, with what had to be measured first."""
        settings = self.corrections()
        if (psf := self.psf()) is not None:
            settings = replace(settings, psf=psf_for_part(psf, self.source))
        if (region := self.empty()) is not None:
            from napari_stnltv.pipeline.region import estimate_noise

            # The empty area may lie outside the part that is restored.
            bands = {a: span for a, span in self.source.spans.items() if a == "C"}
            scene = (self.source.whole or self.source).part(bands).scene()
            if settings.nodata is not None:
                scene = replace(scene, nodata=settings.nodata)
            settings = replace(settings, noise=estimate_noise(scene, region=region))
        return settings

    def corrections(self) -> Settings:
        """The settings, with the references read."""
        fitted: dict[str, Any] = {}
        for each in self.references:
            whole = each.fitted(self.source.whole or self.source)
            fitted[each.kind] = replace(whole, data=cropped(whole.data, "YXC", self.source.spans))
        return replace(self.settings, **fitted)

    def files(self) -> list[Path]:
        """Of the image and its references, which nothing may replace."""
        own = map(Path, self.source.about.extra.get("files", ()))
        return [*own, *(file for reference in self.references for file in reference.files())]

    def as_stated(self, settings: Settings, mask: Any = None) -> Scene:
        """The image in the units and places of the result that `settings` give."""
        scene = self.source.scene()
        nodata = scene.nodata if settings.nodata is None else settings.nodata
        return stated.stated(replace(scene, nodata=nodata), settings, mask)

    def stated_source(self, settings: Settings) -> Source:
        """`as_stated`, in the form of one layer."""
        if not stated.corrects(settings):
            return self.source
        scene = self.as_stated(settings)
        about, axes = replace(scene, data=None), self.source.axes
        return replace(self.source, arrays=(scene.data,), layer_axes=axes, about=about)

    def prepare(self) -> "Job":
        from napari_stnltv.pipeline.request.job import prepare

        self.job = prepare(self.source.measured(self.settings), self.resolved(), self.mask())
        self._files = tuple(map(str, self.files()))
        return self.job

    @cached_property
    def limits(self) -> list[tuple[float, float]] | None:
        """The contrast of a result on another level than its input. It reads samples."""
        settings = (self.job or self.prepare()).settings
        return _limits(self.as_stated(settings), self.source) if stated.rescales(settings) else None

    def kernel(self) -> Array:
        """The PSF that the run uses, in the image's order of axes."""
        from napari_stnltv.pipeline.request.psf import as_array

        job = self.job or self.prepare()
        return as_array(job.settings, job.axes, job.data_shape[-1])

    def plan(self, strength: float) -> Steps["Plan"]:
        job = self.job or self.prepare()
        plan = yield from self.lessons.about(job).plan(job, strength)
        self.used = plan.settings
        return plan

    def steps(self) -> Steps[Output]:
        from napari_stnltv.pipeline.methods.deconvolution.glimpse import glimpse
        from napari_stnltv.pipeline.restore import restore_steps
        from napari_stnltv.pipeline.run import calibration_share
        from napari_stnltv.pipeline.tiles.execute import declares_nan

        yield Progress("Reading the image", 0.0)
        start, job = time.perf_counter(), self.prepare()
        plain = job.settings.sensing is None
        self._mark = input_mark(replace(self.source.about, data=job.source)) if plain else None
        if self._mark is not None and self.source.spans:
            self._mark = {**self._mark, "part": {a: [*x] for a, x in self.source.spans.items()}}
        yield Progress("Reading the image", 0.0, None, glimpse(job))
        self.learning = calibration_share(job)
        plan = yield from within(self.plan(job.settings.strength), 0, self.learning)
        self.learning = 0.0
        nan_is_nodata = declares_nan(self.source.about, self.settings.nodata)
        result = yield from restore_steps(job, nan_is_nodata=nan_is_nodata, plan=plan)
        record = {"settings": result.settings.to_dict(), "seconds": time.perf_counter() - start}
        return self.output(result.image, **record)

    def output(self, image: Array, **record: Any) -> Output:
        """The result, or an estimate of it, ready to be shown."""
        job, source = self.job, self.source
        assert job is not None
        settings, about = job.settings, source.about
        if settings.sensing is not None and "measurements" not in source.record:
            source = _blank_like(source, image, job.result_axes)
        else:
            nodata = about.nodata if settings.nodata is None else settings.nodata
            about = replace(about, spacing=settings.spacing, unit=settings.unit or about.unit)
            extra = {**about.extra, "files": self._files}
            about = replace(about, nodata=nodata, extra=extra)
            source = replace(
                source, about=about if settings.white is None else as_reflectance(about)
            )
        record[INPUT] = {"layers": source.ids, "axes": source.layer_axes, "mark": self._mark}
        output = Output(
            source, image, job.result_axes, self.suffix, {"role": "result", **record},
            settings.upscale, names=self.names,
        )  # fmt: skip
        if settings.spectra is not None:
            return replace(output, colors=colors.spectrum_colors(settings.spectra, about))
        sharper = self.limits is not None or (settings.psf is not None and not source.rgb)
        return replace(output, sharper=sharper, limits=self.limits)


def _limits(image: Scene, source: Source) -> list[tuple[float, float]]:
    """For each of the source's layers, from the middle of the middle plane of `image`."""
    reach = math.isqrt(_LIMITS_SAMPLES // source.channels) // 2 + 1
    spans = {a: slice(n // 2, n // 2 + 1) for a, n in source.sizes.items()}
    spans |= {a: slice(max(spans[a].start - reach, 0), spans[a].start + reach) for a in "YX"}
    index = tuple(slice(None) if a == "C" else spans[a] for a in source.axes)
    layers = np.split(arrange(image.data[index], source.axes, "CYX"), len(source.arrays))
    return [colors.channel_range(image, number, layer) for number, layer in enumerate(layers)]


def _blank_like(source: Source, image: Array, axes: str) -> Source:
    """A table of random projections has no place in the world for the result to take."""
    grid = Grid.blank(axes)
    look = {"name": source.name}
    return Source(source.name, (image,), axes, False, (look,), (grid,), Scene(None, axes), {})
