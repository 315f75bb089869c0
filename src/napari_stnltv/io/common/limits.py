"""The largest image that a file may declare.

A few bytes of header can declare any size, and everything after it takes time in proportion.
"""

import math
from collections.abc import Sequence
from pathlib import Path

from napari_stnltv.io.common.errors import FileFormatError

# Whole-brain light-sheet volumes and the largest slides stay below these.
MOST_SAMPLES = 10**13
LONGEST_AXIS = 10**9
# Planes, channels and images are listed one by one, and each of Zarr's chunks is a file.
MOST_PLANES = 10**7
MOST_CHANNELS = 10**5
MOST_IMAGES = 10**6
MOST_CHUNKS = 10**8
# The most that a file may only give whole, as one chunk or strip.
LARGEST_PIECE_BYTES = 2**35


def check_count(path: Path, count: int, most: int, what: str) -> None:
    """Refuse a file that declares more of something than is read."""
    if count > most:
        raise FileFormatError(
            f"{path} declares {count:,} {what}, and the limit is {most:,}. If its header is "
            "right, export a part of the image; otherwise the file is damaged."
        )


def check_shape(path: Path, shape: Sequence[int]) -> None:
    """Refuse an image that is beyond the limits."""
    sizes = [int(size) for size in shape]
    written = " × ".join(f"{size:,}" for size in sizes)
    check_count(path, math.prod(sizes), MOST_SAMPLES, f"samples ({written})")
    check_count(path, max(sizes, default=0), LONGEST_AXIS, f"samples along one axis ({written})")
