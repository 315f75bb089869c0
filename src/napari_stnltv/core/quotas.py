"""The memory and the cores that a container, a cluster's job or `ulimit` leaves to this process."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

_ROOT = Path("/sys/fs/cgroup")
# The file of a limit, that of what is in use, and the prefix of the statistics: cgroups 2, then 1.
_MEMORY_FILES = (
    ("memory.max", "memory.current", ""),
    ("memory.high", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)
# Of SLURM, Grid Engine, LSF and PBS, which need not pin a job to its cores.
_CORE_VARIABLES = (
    "SLURM_CPUS_PER_TASK",
    "SLURM_CPUS_ON_NODE",
    "NSLOTS",
    "LSB_DJOB_NUMPROC",
    "NCPUS",
)


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except (OSError, ValueError):
        return []


def _integer(words: list[str], place: int = 0) -> int | None:
    return int(words[place]) if len(words) > place and words[place].isdecimal() else None


def _variable(*names: str) -> int | None:
    values = (_integer([os.environ.get(name, "")]) for name in names)
    return next(filter(None, values), None)


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's control group and of those above it, whose limits all bind."""
    lines = ["0::/", f"1:{controller}:/"]
    with suppress(OSError, ValueError):
        lines = Path("/proc/self/cgroup").read_text().splitlines()
    for line in lines:
        _, controllers, name = [*line.split(":", 2), "", ""][:3]
        if controllers and controller not in controllers.split(","):
            continue
        own = PurePosixPath(name.lstrip("/"))
        for mount in dict.fromkeys([controllers, controller] if controllers else [""]):
            yield from (_ROOT / mount / group for group in (own, *own.parents))


def memory_left() -> Iterator[int]:
    """The bytes that each limit in force still allows."""
    for group in _groups("memory"):
        for limit_file, usage_file, prefix in _MEMORY_FILES:
            if (limit := _integer(_words(group / limit_file))) is not None:
                words = _words(group / "memory.stat")
                counts = dict(zip(words[::2], words[1::2], strict=False))
                # Cached files count as used, but give way.
                cached = sum(int(counts.get(f"{prefix}{k}active_file", 0)) for k in ("", "in"))
                yield limit - max(0, (_integer(_words(group / usage_file)) or 0) - cached)
    # Without control groups, SLURM watches a job and kills it.
    per_core = (_variable("SLURM_MEM_PER_CPU") or 0) * (_variable(*_CORE_VARIABLES[1::-1]) or 1)
    if megabytes := _variable("SLURM_MEM_PER_NODE") or per_core:
        yield megabytes * 2**20 - _own_memory("rss")
    if hasattr(psutil, "RLIMIT_AS"):
        import resource

        if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            yield limit - _own_memory("vms")


def _own_memory(kind: str) -> int:
    with suppress(OSError, psutil.Error):
        return int(getattr(psutil.Process().memory_info(), kind))
    return 0


def usable_cores() -> int:
    """The number of threads that can run at once without being throttled."""
    pinned = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    counts = [pinned, _variable(*_CORE_VARIABLES)]
    for group in _groups("cpu"):
        words = _words(group / "cpu.max")
        words = words or _words(group / "cpu.cfs_quota_us") + _words(group / "cpu.cfs_period_us")
        if (quota := _integer(words)) and (period := _integer(words, 1)):
            counts.append(math.ceil(quota / period))
    return min(filter(None, counts), default=1)
