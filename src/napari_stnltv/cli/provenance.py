"""What an output was made from, so that a run can tell its own work from any other."""

import hashlib
import itertools
import json
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from napari_stnltv import __version__, io
from napari_stnltv.io.common.envelope import lightened
from napari_stnltv.io.derived import PROVENANCE, RELEASE
from napari_stnltv.pipeline.request.job import Job
from napari_stnltv.pipeline.request.noise_model import Noise
from napari_stnltv.pipeline.request.settings import Settings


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
            running.update(part if isinstance(part, bytes) else json.dumps(_lasting(part)).encode())
    return running.hexdigest()[:32]


def _lasting(part: Any) -> Any:
    """Settings without the fields added since 0.1 that are left at their defaults.

    So the same request has the same digest in every release, and finished work is recognised.
    A reference counts by its digest, as a result's record may hold no more of it.
    """
    if not (isinstance(part, dict) and part.get("format") == "stnltv-settings"):
        return part
    usual = Settings(noise=Noise(sigma=1.0)).to_dict()

    def trimmed(values: dict[str, Any], defaults: dict[str, Any], last: str) -> dict[str, Any]:
        later = list(defaults)[list(defaults).index(last) + 1 :]
        return {k: v for k, v in values.items() if k not in later or v != defaults[k]}

    noise = part["noise"] and trimmed(part["noise"], usual["noise"], "impulses")
    return trimmed(lightened(part), usual, "chosen") | {"version": 1, "noise": noise}


def samples_digest(data: Any, *about: Any) -> str:
    """Of the samples themselves, as a file's name and date prove nothing either way."""
    blocks = [data]
    if hasattr(data, "to_delayed"):
        blocks = (block.compute() for block in data.to_delayed().flat)  # type: ignore[assignment]
    return digest(itertools.chain(about, blocks))


def input_digest(job: Job, settings: Mapping[str, Any] | None = None) -> str:
    return samples_digest(job.source, settings or job.settings.to_dict(), job.bad_channels)


@dataclass(frozen=True)
class Earlier:
    """A finished output."""

    provenance: Provenance
    settings: Mapping[str, Any]
    this_release: bool

    def difference(self, now: Provenance, job: Job) -> str | None:
        difference = self.provenance.difference(now)
        if difference is None or self.this_release:
            return difference
        # Another release may have completed the same request otherwise. Its result says how.
        again = Provenance(now.request, input_digest(job, {**self.settings, "chosen": None}))
        difference = self.provenance.difference(again)
        return difference and f"{difference}, or by a release that understood them otherwise"


def earlier_result(output: Path) -> Earlier | None:
    """What a finished output was made from; None if it is absent, damaged or not a result."""
    try:
        with warnings.catch_warnings(action="ignore"):
            scene = io.read(output, lazy=True)
        current = scene.extra.get(RELEASE) == __version__
        return Earlier(Provenance(**scene.extra[PROVENANCE]), scene.settings or {}, current)
    except (OSError, ValueError, KeyError, TypeError):
        return None
