"""What an output was made from, so that a run can tell its own work from any other."""

import hashlib
import itertools
import json
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from napari_stnltv import io
from napari_stnltv.cli.metadata import PROVENANCE
from napari_stnltv.pipeline.request.job import Job


@dataclass(frozen=True)
class Provenance:
    """Digests of what the options asked, and of the image that they were applied to."""

    request: str
    input: str

    def difference(self, other: "Provenance") -> str | None:
        if self.request != other.request:
            return "other settings"
        return "another input" if self.input != other.input else None


def digest(parts: Iterable[Any]) -> str:
    """A hash of arrays, bytes and JSON data."""
    running = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            running.update(f"{part.dtype.str}{part.shape}".encode())
            running.update(np.ascontiguousarray(part).data)
        else:
            running.update(part if isinstance(part, bytes) else json.dumps(part).encode())
    return running.hexdigest()[:32]


def input_digest(job: Job) -> str:
    """Of the samples themselves, as a file's name and date prove nothing either way."""
    data = job.source
    blocks = [data]
    if hasattr(data, "to_delayed"):
        blocks = (block.compute() for block in data.to_delayed().flat)  # type: ignore[assignment]
    return digest(itertools.chain([job.settings.to_dict(), job.bad_channels], blocks))


def provenance_of(output: Path) -> Provenance | None:
    """What a finished output was made from; None if it is absent, damaged or not a result."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return Provenance(**io.read(output, lazy=True).extra[PROVENANCE])
    except (OSError, ValueError, KeyError, TypeError):
        return None
