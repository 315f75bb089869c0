"""Restoring one file into another."""

import argparse
import shutil
from collections.abc import Iterable
from contextlib import closing
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_stnltv import __version__, io
from napari_stnltv.cli import console, files
from napari_stnltv.cli.metadata import describe_result
from napari_stnltv.cli.model import Model
from napari_stnltv.cli.provenance import Provenance, earlier_result, input_digest
from napari_stnltv.cli.runs.claim import claimed
from napari_stnltv.cli.runs.output import OutputFile
from napari_stnltv.cli.runs.targets import Source
from napari_stnltv.cli.runs.unfinished import Unfinished
from napari_stnltv.core.memory import describe_size
from napari_stnltv.io.derived import PROVENANCE, RELEASE
from napari_stnltv.io.references import check_holds_reflectance
from napari_stnltv.pipeline.request.findings import (
    describe_aberration,
    describe_corrections,
    verdict,
)
from napari_stnltv.pipeline.request.job import prepare
from napari_stnltv.pipeline.request.progress import finish
from napari_stnltv.pipeline.run import run
from napari_stnltv.pipeline.tiles.budget import Allowance
from napari_stnltv.pipeline.tiles.execute import declares_nan

# A result may be mostly nodata, which takes no room. Only one that cannot fit even so is refused.
_BEST_COMPRESSION = 20


def restore_file(
    source: Source, target: Path, model: Model, args: argparse.Namespace, client: Any, batch: bool
) -> list[str] | None:
    """What was done, then what to know of it; None if a batch finds that an earlier run did it."""
    scene = files.open_image(source.path, args, model.settings.axes, source.variable)
    files.require_axes(scene, source.path)
    if not args.quiet and (line := model.offer(source.path, scene)):
        print(line, flush=True)
    settings, materials = model.fit(scene)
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
                return None
            if not args.overwrite:
                raise FileExistsError(
                    f"{target} was made with {difference}. Add --overwrite to redo it."
                )
        files.check_free(target, args.overwrite)
        history = {PROVENANCE: asdict(provenance), RELEASE: __version__}
        result = replace(result, extra={**result.extra, **history})
        allowance = Allowance(args.max_memory, client)
        output = OutputFile(job, result, work, provenance, allowance, dtype, args.overwrite)
        steps = run(job, output, allowance, declares_nan(scene, args.nodata))
        with console.progress_bar(source.name, args.quiet) as listener, closing(steps):
            used = finish(steps, listener)
        optics = used.chosen and used.chosen.optics
        faults = describe_aberration(optics) if optics else None
        # The user knows what was not measured.
        found = used.chosen and describe_corrections(
            replace(used.chosen, gaps=0), scene.channel_names
        )
        notes = [*(found or ()), faults and f"The PSF has {faults}.", verdict(used)]
        return [output.publish(used), *filter(None, notes)]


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
