"""One thread pool for all kernels.

Work is cut up by the size of the problem alone, and partial results are combined in order, so
that no result depends on the number of threads.
"""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from itertools import pairwise
from typing import Any, TypeVar

from napari_stnltv.core.forking import renew_after_fork
from napari_stnltv.core.quotas import usable_cores

Item = TypeVar("Item")
Value = TypeVar("Value")

# Below this many numbers a piece of work costs less than handing it to another thread.
_GRAIN = 1 << 17
_MOST_PIECES = 64

_limit: ContextVar[int | None] = ContextVar("threads", default=None)


@lru_cache(maxsize=1)
def _cores(second: int) -> int:
    """Every kernel asks, so the answer is kept for the second in which it was found."""
    return usable_cores()


def _renew() -> None:
    global _executor
    _executor = ThreadPoolExecutor(_MOST_PIECES, thread_name_prefix="stnltv")


_executor: ThreadPoolExecutor
_renew()
renew_after_fork(_renew)


def thread_count() -> int:
    """The number of threads that kernels use in this context."""
    return _limit.get() or _cores(int(time.monotonic()))


@contextmanager
def limit_threads(threads: int | None) -> Iterator[None]:
    """Use at most `threads` threads inside the block; None keeps the present limit."""
    if threads is not None and (threads != int(threads) or threads < 1):
        raise ValueError(f"threads must be a whole number of at least 1, not {threads!r}.")
    token = _limit.set(_limit.get() if threads is None else int(threads))
    try:
        yield
    finally:
        _limit.reset(token)


def pieces(count: int, cost: int = 1, shortest: int = 1) -> list[slice]:
    """Cut `count` items of `cost` numbers each into even slices no shorter than `shortest`."""
    parts = max(1, min(count // max(shortest, 1), count * cost // _GRAIN, _MOST_PIECES))
    if parts > 4:
        parts -= parts % 4
    edges = [count * part // parts for part in range(parts + 1)]
    return [slice(start, stop) for start, stop in pairwise(edges)]


def run(task: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
    """Apply `task` to every item, on this thread and the pool's, and keep the items' order."""
    helpers = min(thread_count(), len(items)) - 1
    if helpers <= 0:
        return [task(item) for item in items]
    results: list[Any] = [None] * len(items)
    queue = iter(range(len(items)))

    # A task may call this again, and must not then add threads beyond the user's limit.
    inner = 1 if _limit.get() else None

    def drain() -> None:
        with limit_threads(inner):
            for index in queue:
                results[index] = task(items[index])

    futures = [_executor.submit(drain) for _ in range(helpers)]
    try:
        drain()
    finally:
        for future in futures:
            if not future.cancel():
                future.result()
    return results


def run_apart(task: Callable[[Item], object], items: Sequence[Item]) -> None:
    """Like `run`, but never two adjacent items at once, so each may write into its neighbours."""
    done = [threading.Event() for _ in items]

    def in_turn(index: int) -> None:
        # Odd items come last, and always after both neighbours, which fixes the order of any sum.
        for neighbor in done[index - 1 : index + 2 : 2] if index % 2 else ():
            neighbor.wait()
        try:
            task(items[index])
        finally:
            done[index].set()

    run(in_turn, [*range(0, len(items), 2), *range(1, len(items), 2)])
