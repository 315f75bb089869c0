"""How much memory a run may take, and the tiles that stay within it."""

import math
import warnings
from contextlib import suppress
from numbers import Real
from typing import Any

from napari_stnltv.core.memory import NotEnoughMemoryError, available_memory, describe_size
from napari_stnltv.pipeline.request.job import Job
from napari_stnltv.pipeline.tiles.cluster import worker_memory
from napari_stnltv.pipeline.tiles.footprint import bytes_per_pixel, halo, least_halo
from napari_stnltv.pipeline.tiles.foresight import denoising_bytes, only_denoised
from napari_stnltv.pipeline.tiles.tiling import Layout, choose_core

_SHARE_OF_FREE = 0.5
_WASTEFUL = 4
# Below this many bytes, samples are not read merely to learn that a run needs fewer.
_WORTH_A_LOOK = 2**27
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


def memory_limit(max_memory: float | str | None, client: Any = None) -> int:
    """The bytes beyond which a run is refused: `max_memory`, or else all that is free."""
    if max_memory is not None:
        return parse_size(max_memory)
    return min([available_memory(), *worker_memory(client)])


def memory_budget(max_memory: float | str | None, client: Any = None) -> int:
    """The bytes that a run aims to stay within."""
    limit = memory_limit(max_memory, client)
    return limit if max_memory is not None else int(_SHARE_OF_FREE * limit)


def tile_bytes(job: Job, layout: Layout) -> int:
    """The peak memory for one tile."""
    return layout.largest * _pixel_bytes(job)


def _pixel_bytes(job: Job, look: bool = True) -> int:
    # Beside the restoration's own arrays there are the samples that it was given.
    samples = math.prod(job.data_shape) / math.prod(job.shape[:-1])
    own = bytes_per_pixel(job)
    if look and own * math.prod(job.shape[:-1]) > _WORTH_A_LOOK and only_denoised(job):
        own = denoising_bytes(job)
    return own + math.ceil(samples * job.dtype.itemsize)


def lay_out(job: Job, max_memory: float | str | None, client: Any = None, held: int = 0) -> Layout:
    """Whole frames if they fit beside `held` bytes, and otherwise tiles.

    The layout does not depend on the number of threads or workers, and so neither does the result.
    """
    shape, reach = job.shape[:-1], tuple(halo(job))
    budget = memory_budget(max_memory, client) - held
    layout, obstacle = Layout(job.frames, shape, shape, reach, budget), _obstacle(job)
    # What could not even be denoised is refused without reading a sample.
    smallest = math.prod(map(min, shape, least_halo(job))) * denoising_bytes(job)
    each = _pixel_bytes(job, look=smallest <= memory_limit(max_memory, client))
    if obstacle is None and math.prod(shape) * each > budget:
        room = budget - min(int(_BUFFER_SHARE * budget), _MOST_BUFFER)
        core = choose_core(shape, reach, room // each)
        layout = Layout(job.frames, shape, core, reach, room)
        if layout.largest * each > budget and (least := least_halo(job)) != reach:
            core = choose_core(shape, least, room // each)
            layout = Layout(job.frames, shape, core, least, room)

    needed, limit = layout.largest * each + held, memory_limit(max_memory, client)
    if needed > limit:
        what = "This restoration" if obstacle else "Even the smallest tile of this image"
        why = f" It cannot be cut into tiles, as it uses {obstacle}." if obstacle else ""
        have, remedy = (
            (f"only {describe_size(limit)} is free", "Free some memory")
            if max_memory is None
            else (f"the limit is {describe_size(limit)}", "Allow more memory")
        )
        raise NotEnoughMemoryError(
            f"{what} needs about {describe_size(needed)} of memory, but {have}.{why} "
            f"{remedy}, or restore a part of the image."
        )
    if layout.halo != reach:
        warnings.warn(
            f"The tiles that fit in {describe_size(budget + held)} overlap less than this PSF asks "
            "for, so a thick specimen may show faint seams. Allow more memory.",
            stacklevel=2,
        )
    if layout.work > _WASTEFUL:
        warnings.warn(
            f"The tiles that fit in {describe_size(budget + held)} overlap so much that the run "
            f"takes {layout.work:.0f} times the work. Allow more memory to speed it up.",
            stacklevel=2,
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
