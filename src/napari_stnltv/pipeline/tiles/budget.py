"""How much memory a run may take, and the tiles that stay within it."""

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import Any, NoReturn

from napari_stnltv.core.arrays import MOST_PIXELS
from napari_stnltv.core.memory import NotEnoughMemoryError, available_memory, describe_size
from napari_stnltv.notices import warn
from napari_stnltv.pipeline.methods.route import Footprint
from napari_stnltv.pipeline.request.job import Job
from napari_stnltv.pipeline.tiles.cluster import worker_memory
from napari_stnltv.pipeline.tiles.tiling import Layout, choose_core

_SHARE_OF_FREE = 0.5
_WASTEFUL = 4
# Set aside in a tiled run for the chunks of the files that are being read and written.
_BUFFER_SHARE = 0.2
_MOST_BUFFER = 64 * 2**20


def parse_size(size: float | str) -> int:
    """Bytes, from a number or from a text such as "2GB" or "512 MiB"."""
    number: Any = size
    if isinstance(size, str) and any(letter.isdigit() for letter in size):
        from dask.utils import parse_bytes

        with suppress(ValueError, OverflowError):
            number = parse_bytes(size)
    if (
        isinstance(number, bool)
        or not isinstance(number, Real)
        or not 1 <= float(number) < math.inf
    ):
        raise ValueError(
            f'max_memory must be a number of bytes or a size such as "2GB", not {size!r}.'
        )
    return int(float(number))


@dataclass(frozen=True)
class Allowance:
    """The memory and the cluster that a run may use, and the bytes `held` beside its tiles."""

    max_memory: float | str | None = None
    client: Any = None
    held: int = 0

    @property
    def limit(self) -> int:
        """The bytes beyond which a run is refused: `max_memory`, or else all that is free."""
        if self.max_memory is not None:
            return parse_size(self.max_memory)
        return min([available_memory(), *worker_memory(self.client)])

    @property
    def budget(self) -> int:
        """The bytes that a run aims to stay within."""
        return self.limit if self.max_memory is not None else int(_SHARE_OF_FREE * self.limit)


def tile_bytes(job: Job, footprint: Footprint, layout: Layout) -> int:
    """The peak memory for one tile."""
    return layout.largest * _pixel_bytes(job, footprint)


def _pixel_bytes(job: Job, footprint: Footprint) -> int:
    # Beside the restoration's own arrays there are the samples that it was given.
    samples = math.prod(job.data_shape) / math.prod(job.shape[:-1])
    return footprint.pixel_bytes + math.ceil(samples * job.dtype.itemsize)


def _cut(job: Job, footprint: Footprint, budget: int) -> Layout:
    shape, each = job.shape[:-1], _pixel_bytes(job, footprint)
    budget = min(budget, MOST_PIXELS * each)
    if _obstacle(job) is not None or math.prod(shape) * each <= budget:
        return Layout(job.frames, shape, shape, footprint.reach, budget)
    room = budget - min(int(_BUFFER_SHARE * budget), _MOST_BUFFER)
    for reach in dict.fromkeys([footprint.reach, footprint.least_reach]):
        layout = Layout(job.frames, shape, choose_core(shape, reach, room // each), reach, room)
        if layout.largest * each <= budget:
            break
    return layout


def refuse_hopeless(job: Job, footprints: Iterable[Footprint], allowance: Allowance) -> None:
    """Raise an error if the job would not fit in memory with any of the footprints."""
    budget, needs = allowance.budget - allowance.held, []
    for footprint in footprints:
        needs.append(tile_bytes(job, footprint, _cut(job, footprint, budget)) + allowance.held)
        if needs[-1] <= allowance.limit:
            return
    _refuse(job, min(needs), allowance, "about" if len(needs) == 1 else "at least")


def _refuse(job: Job, needed: int, allowance: Allowance, how: str = "about") -> NoReturn:
    obstacle, limit = _obstacle(job), describe_size(allowance.limit)
    what = "This restoration" if obstacle else "Even the smallest tile of this image"
    why = f" It cannot be cut into tiles, as it uses {obstacle}." if obstacle else ""
    have, remedy = (
        (f"only {limit} is free", "Free some memory")
        if allowance.max_memory is None
        else (f"the limit is {limit}", "Allow more memory")
    )
    raise NotEnoughMemoryError(
        f"{what} needs {how} {describe_size(needed)} of memory, but {have}.{why} "
        f"{remedy}, or restore a part of the image."
    )


def lay_out(job: Job, footprint: Footprint, allowance: Allowance) -> Layout:
    """Whole frames if they fit, and otherwise tiles.

    The layout does not depend on the number of threads or workers, and so neither does the result.
    """
    budget = allowance.budget
    layout = _cut(job, footprint, budget - allowance.held)
    if (needed := tile_bytes(job, footprint, layout) + allowance.held) > allowance.limit:
        _refuse(job, needed, allowance)
    if layout.halo != footprint.reach:
        warn(
            f"The tiles that fit in {describe_size(budget)} overlap less than this PSF asks "
            "for, so a thick specimen may show faint seams. Allow more memory.",
        )
    if layout.work > _WASTEFUL:
        warn(
            f"The tiles that fit in {describe_size(budget)} overlap so much that the run "
            f"takes {layout.work:.0f} times the work. Allow more memory to speed it up.",
        )
    return layout


def _obstacle(job: Job) -> str | None:
    """What ties every pixel of the job to every other, if anything does."""
    if job.settings.eta is not None:
        return "eta, a bound on the whole image"
    if job.local:
        return None
    if job.operator is not None or job.settings.sensing is not None:
        return "an operator on the whole image"
    return "upscaling or fused frames"
