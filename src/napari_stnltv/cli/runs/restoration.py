"""Restoring one file into another."""

import argparse
import shutil
import warnings
from collections.abc import Iterable, Sequence
from contextlib import closing
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_stnltv import __version__, io
from napari_stnltv.cli import console, files
from napari_stnltv.cli.metadata import describe_result
from napari_stnltv.cli.model import Model
from napari_stnltv.cli.provenance import Provenance, earlier_result, input_digest
from napari_stnltv.cli.runs.claim import claimed
from napari_stnltv.cli.runs.opening import open_source
from napari_stnltv.cli.runs.output import OutputFile
from napari_stnltv.cli.runs.targets import Source
from napari_stnltv.cli.runs.unfinished import Unfinished
from napari_stnltv.core.memory import describe_size
from napari_stnltv.io.derived import INPUT, PROVENANCE, RELEASE, WARNINGS, input_mark
from napari_stnltv.io.references import check_holds_reflectance
from napari_stnltv.pipeline.request.findings import (
    describe_aberration,
    describe_corrections,
    verdict,
)
from napari_stnltv.pipeline.request.job import prepare
from napari_stnltv.pipeline.request.progress import Progress, finish
from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.pipeline.run import run
from napari_stnltv.pipeline.tiles.budget import Allowance
from napari_stnltv.pipeline.tiles.execute import declares_nan
from napari_stnltv.presentation.batch import news

# A result may be mostly nodata, which takes no room. Only one that cannot fit even so is refused.
_BEST_COMPRESSION = 20
# A progress bar shows no finer share of an image.
_NEWS_STEP = 0.01


@dataclass(frozen=True)
class Outcome:
    """A result. `written` says what kind of file it is, and is None if an earlier run made it."""

    written: str | None
    used: Settings
    channels: Sequence[str] | None
    warnings: Sequence[str]

    def notes(self) -> list[str]:
        """What to know of it."""
        chosen = self.used.chosen
        faults = describe_aberration(chosen.optics) if chosen and chosen.optics else None
        # The user knows what was not measured.
        found = describe_corrections(replace(chosen, gaps=0), self.channels) if chosen else []
        return [*filter(None, [*found, faults and f"The PSF has {faults}.", verdict(self.used)])]


def restore_file(
    source: Source,
    target: Path,
    model: Model,
    args: argparse.Namespace,
    client: Any,
    batch: bool,
    warned: list[str],
) -> Outcome:
    """`warned` is where the caller gathers the warnings meanwhile. The result records them."""
    scene = open_source(source, args, model.settings.axes, batch)
    files.require_axes(scene, source.path)
    if not args.quiet and (line := model.offer(source.path, scene)):
        print(line, flush=True)
    settings, materials = model.fit(scene)
    if args.guessed_axes:
        settings = replace(settings, axes=scene.axes)
    job = prepare(scene, settings)
    if not batch:
        files.check_free(target, args.overwrite)
    result = describe_result(scene, job, materials)
    dtype = files.stored_dtype(args.dtype, scene)
    io.check_writable(target, result, dtype=dtype, overwrite=True)
    if job.settings.white is not None:
        check_holds_reflectance(target, dtype)
    _check_room(target, result.data.size * np.dtype(dtype or job.dtype).itemsize)

    with claimed(target) as claim:
        provenance = Provenance(model.request, input_digest(job))
        work = Unfinished(target, claim)
        if batch and (earlier := earlier_result(target)):
            difference = earlier.difference(provenance, job)
            if difference is None and (earlier.this_release or not args.overwrite):
                work.discard_if_of(provenance)
                used = Settings.from_dict(earlier.settings)
                return Outcome(None, used, scene.channel_names, [*_recorded(target), *warned])
            if not args.overwrite:
                raise FileExistsError(
                    f"{target} was made with {difference}. Add --overwrite to redo it."
                )
        files.check_free(target, args.overwrite)
        history = {PROVENANCE: asdict(provenance), RELEASE: __version__, INPUT: input_mark(scene)}
        result = replace(result, extra={**result.extra, **history})
        allowance = Allowance(args.max_memory, client)
        output = OutputFile(job, result, work, provenance, allowance, dtype, args.overwrite)
        steps = run(job, output, allowance, declares_nan(scene, args.nodata))
        with console.progress_bar(source.name, args.quiet) as show, closing(steps):
            told = 0.0

            def listen(report: Progress) -> None:
                nonlocal told
                show(report)
                if report.fraction >= told + _NEWS_STEP:
                    news.tell(fraction=(told := float(report.fraction)))

            used = finish(steps, listen)
        if warned:
            output.result = replace(result, extra={**result.extra, WARNINGS: [*warned]})
        return Outcome(output.publish(used), used, scene.channel_names, warned)


def _recorded(result: Path) -> list[str]:
    with warnings.catch_warnings(action="ignore"):
        return [*map(str, io.read(result, lazy=True).extra.get(WARNINGS, ()))]


def _check_room(target: Path, size: int) -> None:
    free = shutil.disk_usage(target.parent).free
    # An earlier run may have filled the disk with this very result. Some drives report no room.
    earlier = (*io.output_files(target), files.unfinished_folder(target))
    if size > _BEST_COMPRESSION * free > 0 and size > _BEST_COMPRESSION * (free + _held(earlier)):
        raise ValueError(
            f"{target} would hold {describe_size(size)}, but its disk has {describe_size(free)} "
            "free. Choose another disk, or restore a part of the image."
        )


def _held(paths: Iterable[Path]) -> int:
    """The bytes in these files and folders."""
    found = (each for path in paths for each in (path, *path.rglob("*")))
    return sum(each.stat().st_size for each in found if each.is_file())
