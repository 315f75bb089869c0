"""A forked child inherits thread pools without their threads, and would wait on them for ever."""

import os
import sys
import threading
from collections.abc import Callable


def _forget_dask_pools() -> None:
    threaded = sys.modules.get("dask.threaded")
    if threaded is not None:
        vars(threaded).update(default_pool=None, pools_lock=threading.Lock())
        threaded.pools.clear()


def _forget_zarr_pools() -> None:
    # Only recent releases of Zarr do this themselves.
    sync = sys.modules.get("zarr.core.sync")
    if sync is not None and hasattr(sync, "iothread"):
        sync.loop[0] = sync.iothread[0] = None
        vars(sync).update(_executor=None, _lock=None)


def renew_after_fork(*renewals: Callable[[], None]) -> None:
    """Have a forked child start new pools: Dask's, Zarr's, and any that `renewals` start."""
    if hasattr(os, "register_at_fork"):
        for renew in (_forget_dask_pools, _forget_zarr_pools, *renewals):
            os.register_at_fork(after_in_child=renew)
