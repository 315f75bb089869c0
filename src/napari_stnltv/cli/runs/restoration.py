"""Restoring one file into another."""

import argparse
import math
import shutil
import warnings
from collections.abc import Callable, Container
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
from napari_stnltv.cli.runs.targets import Source
from napari_stnltv.cli.runs.unfinished import State, Unfinished
from napari_stnltv.core.arrays import Array
from napari_stnltv.core.memory import describe_size
from napari_stnltv.io.derived import PROVENANCE, RELEASE
from napari_stnltv.pipeline.request.job import Job, prepare
from napari_stnltv.pipeline.request.progress import finish
from napari_stnltv.pipeline.tiles.budget import lay_out, memory_limit, tile_bytes
from napari_stnltv.pipeline.tiles.execute import declares_nan, execute
from napari_stnltv.pipeline.tiles.tiling import Layout, Tile, chunk_shape, place, samples_under
from napari_stnltv.scene import Scene

# A result may be mostly nodata, which takes no room. Only one that cannot fit even so is refused.
_BEST_COMPRESSION = 20


@dataclass(frozen=True)
class _Destination:
    """Makes restored tiles fit for a file, and hands them on in the user's axes."""

    job: Job
    nodata: float | None
    store: Callable[[Tile, Array], None]
    done: Container[int] = ()

    def put(self, tile: Tile, core: Array) -> None:
        job = self.job
        if self.nodata is not None and math.isfinite(self.nodata):
            # A restored value that falls on nodata, as a clipped 0 may, must not be read as a gap.
            marker = core.dtype.type(self.nodata)
            core[core == marker] = np.nextafter(marker, np.inf, dtype=core.dtype)
        if job.bad_channels and job.settings.spectra is None:
            bad, factor = list(job.bad_channels), job.settings.upscale
            given = samples_under(job, tile)[0][..., bad]
            core[..., bad] = given.repeat(factor, -2).repeat(factor, -3)
        self.store(tile, job.to_user(core[None]))


def restore_file(
    source: Source, target: Path, model: Model, args: argparse.Namespace, client: Any, batch: bool
) -> str | None:
    """Say what was done; None if a batch finds that an earlier run did it."""
    scene = files.open_image(source.path, args, model.settings.axes, source.variable)
    files.require_axes(scene, source.path)
    settings, materials = model.fit(scene)
    job = prepare(scene, settings)
    files.check_free(target, args.overwrite or batch)
    result = describe_result(scene, job, materials)
    dtype = files.stored_dtype(args.dtype, scene)
    io.check_writable(target, result, dtype=dtype, overwrite=True)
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
        nan = declares_nan(scene, args.nodata)
        return _carry_out(job, result, work, provenance, args, client, source.name, dtype, nan)


def _check_room(target: Path, size: int) -> None:
    free = shutil.disk_usage(target.parent).free
    begun = target.exists() or files.unfinished_folder(target).exists()
    if not begun and size > _BEST_COMPRESSION * free > 0:
        raise ValueError(
            f"{target} would hold {describe_size(size)}, but its disk has {describe_size(free)} "
            "free. Choose another disk, or restore a part of the image."
        )


def _carry_out(
    job: Job,
    result: Scene,
    work: Unfinished,
    provenance: Provenance,
    args: argparse.Namespace,
    client: Any,
    name: str,
    dtype: str | None,
    nan: bool,
) -> str:
    target = work.target

    def run(layout: Layout, store: Callable[[Tile, Array], None]) -> Scene:
        destination = _Destination(job, result.nodata, store, work.clipped)
        steps = execute(job, layout, destination, client=client, nan_is_nodata=nan)
        with console.progress_bar(name, args.quiet) as listener, closing(steps):
            return replace(result, settings=finish(steps, listener).to_dict())

    layout = _resumed(work, job, provenance, args, client)
    if layout is None:
        layout = lay_out(job, args.max_memory, client)
        if len(layout.tiles) == 1:
            whole: list[Array] = []
            work.assert_own()
            restored = replace(run(layout, lambda _, block: whole.append(block)), data=whole[0])
            work.assert_own()
            report = io.write(target, restored, dtype=dtype, overwrite=args.overwrite)
            files.report_clipping(target, report)
            work.discard()
            return _summary(report, layout, 0)
        chunks = chunk_shape(job, layout)
        work.begin(State(provenance, layout), result, chunks, dtype or job.dtype.name)
    kept = len(work.clipped)
    restored = run(
        layout, lambda tile, block: work.put(tile.number, place(job, tile), block, result)
    )
    report = work.publish(restored, dtype, args.overwrite)
    files.report_clipping(target, report)
    return _summary(report, layout, kept)


def _resumed(
    work: Unfinished, job: Job, provenance: Provenance, args: argparse.Namespace, client: Any
) -> Layout | None:
    """Take up an earlier run, with its own tiles; None if the work starts from nothing."""
    try:
        state = work.state()
        if state is None:
            return None
        difference = state.provenance.difference(provenance)
        if state.release != __version__:
            difference = f"release {state.release}"
        needed = tile_bytes(job, state.layout)
        if difference is None and needed > memory_limit(args.max_memory, client):
            difference = f"tiles that need {describe_size(needed)} of memory"
        if difference is not None:
            raise ValueError(
                f"{work.folder} holds a run that was begun with {difference}. "
                "Repeat that run, or add --overwrite to start again."
            )
        work.resume()
        if lost := work.verify(
            {t.number: place(job, t) for t in state.layout.tiles}, job.result_axes
        ):
            message = f"{work.folder}: {lost} of its tiles are lost or damaged, and are redone."
            warnings.warn(message, stacklevel=2)
    except ValueError:
        if args.overwrite:
            return None
        raise
    return state.layout


def _summary(report: io.WriteReport, layout: Layout, kept: int) -> str:
    words = [report.format, report.dtype]
    if len(layout.tiles) > 1:
        words.append(f"{len(layout.tiles)} {'tiles' if layout.split else 'time points'}")
    if kept:
        words.append(f"{kept} of them from an earlier run")
    return ", ".join(words)
