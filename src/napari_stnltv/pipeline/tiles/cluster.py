"""Restoring a list of tiles on a Dask cluster.

This process reads each block and stores each result. Workers therefore need no access to the
files, and one that dies leaves nothing half written: its tile is sent to another.
"""

import sys
import warnings
from collections import deque
from contextlib import suppress
from contextvars import Context
from functools import partial
from queue import Empty, SimpleQueue
from threading import Lock
from typing import Any
from uuid import uuid4

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.kernels.pool import limit_threads, thread_count
from napari_stnltv.pipeline.methods.plan import Plan, restore_block
from napari_stnltv.pipeline.request.progress import Progress, Steps, finish
from napari_stnltv.pipeline.tiles.schedulers import POLL_SECONDS, Work
from napari_stnltv.pipeline.tiles.tiling import Tile

# The budget is for a process, so a worker gives all its threads to one tile at a time.
_one_at_a_time = Lock()


def active_client() -> Any:
    """The default `distributed.Client`, or None."""
    distributed = sys.modules.get("distributed")
    if distributed is None:
        return None
    with suppress(ValueError):
        distributed.get_worker()
        return None  # A task that waited for tasks of its own could block the whole cluster.
    with suppress(ValueError):
        return distributed.default_client()
    return None


def worker_memory(client: Any) -> list[int]:
    """The memory limits of the workers that have one."""
    workers = {} if client is None else client.scheduler_info()["workers"]
    return [worker["memory_limit"] for worker in workers.values() if worker["memory_limit"]]


def on_cluster(work: Work, client: Any) -> Steps[None]:
    """As many tiles at a time as there are workers, which may come and go."""
    # Only a limit that the caller set binds the workers; this machine's cores do not.
    threads = None if thread_count() == Context().run(thread_count) else thread_count()
    waiting = deque(work.tiles)
    running: dict[Any, Tile] = {}
    finished: SimpleQueue[Any] = SimpleQueue()
    try:
        while waiting or running:
            workers = _workers(client)
            while waiting and len(running) < workers:
                tile = waiting.popleft()
                future = _submit(client, work.plan, work.read(tile), threads)
                running[future] = tile
                future.add_done_callback(finished.put)
            stage = "Restoring on the cluster" if workers else "Waiting for a worker"
            yield Progress(stage, 1 - (len(waiting) + len(running)) / len(work.tiles))
            try:
                future = finished.get(timeout=2 * POLL_SECONDS)
            except Empty:
                continue
            work.keep(running.pop(future), future.result())
            future.release()
    finally:
        if running and client.status == "running":
            client.cancel(list(running))


def _workers(client: Any) -> int:
    if client.status != "running":
        raise ConnectionError("The connection to the Dask scheduler was lost.")
    return len(client.nthreads())


def _submit(client: Any, plan: Plan, data: Array, threads: int | None) -> Any:
    # The block travels inside the task. Scattered, it would be lost with the worker that held it.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.submit(partial(_restore, plan, data, threads), key=f"stnltv-{uuid4().hex}")


def _restore(plan: Plan, data: Array, threads: int | None) -> Array:
    from distributed import get_worker

    own = get_worker().state.nthreads
    with _one_at_a_time, limit_threads(min(own, threads or own)):
        # A task may be run again, and what came over the network may be read-only.
        return finish(restore_block(plan, data.copy()))
