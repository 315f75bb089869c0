"""Restoring a list of tiles on this machine: one after another, or several at once."""

from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from dataclasses import dataclass, replace
from functools import partial
from threading import Event, Lock

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.kernels.pool import limit_threads, thread_count
from napari_stnltv.pipeline.methods.plan import Plan, restore_block
from napari_stnltv.pipeline.request.progress import Progress, Steps, finish, within
from napari_stnltv.pipeline.tiles.tiling import Tile

POLL_SECONDS = 0.1


@dataclass(frozen=True)
class Work:
    """Tiles to restore, and what to do before and after each.

    Attributes
    ----------
    read
        Gives a tile's padded block.
    keep
        Takes a tile's restored block. It is never called twice at once.
    view
        Gives the whole estimate, with a block that is still being restored in its place.
    """

    plan: Plan
    tiles: Sequence[Tile]
    read: Callable[[Tile], Array]
    keep: Callable[[Tile, Array], None]
    view: Callable[[Tile, Array], Array] | None


def in_turn(work: Work) -> Steps[None]:
    """One tile at a time, with all the threads in its kernels."""
    for index, tile in enumerate(work.tiles):
        share = index / len(work.tiles), (index + 1) / len(work.tiles)
        view = None if work.view is None else partial(work.view, tile)
        # Unnamed, a block is freed before the next one is read.
        work.keep(
            tile, (yield from within(restore_block(work.plan, work.read(tile)), *share, view))
        )


def at_once(work: Work, count: int) -> Steps[None]:
    """`count` tiles at a time on Dask's local scheduler, with the threads shared among them."""
    import dask

    threads = thread_count() // count
    fractions = [0.0] * len(work.tiles)
    latest = Progress("Restoring", 0.0)
    stopped, keeping = Event(), Lock()

    def note(index: int, report: Progress) -> None:
        nonlocal latest
        if stopped.is_set():
            raise CancelledError
        # The estimate is left out, as the block moves on while the caller looks at it.
        fractions[index], latest = report.fraction, replace(report, estimate=None)

    def task(index: int) -> None:
        tile = work.tiles[index]
        with limit_threads(threads):
            block = finish(restore_block(work.plan, work.read(tile)), partial(note, index))
        with keeping:
            work.keep(tile, block)
        fractions[index] = 1.0

    tasks = [dask.delayed(task)(index) for index in range(len(work.tiles))]
    with ThreadPoolExecutor(count) as pool, ThreadPoolExecutor(1) as driver:
        running = driver.submit(dask.compute, *tasks, scheduler=pool)
        try:
            while wait([running], POLL_SECONDS).not_done:
                yield replace(latest, fraction=sum(fractions) / len(fractions))
            running.result()
        finally:
            stopped.set()
