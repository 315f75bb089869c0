"""Samples that hold no measurement: impulses and dead lines. They become gaps."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.kernels import pool
from napari_stnltv.pipeline.instrument.correction import Block, Correction, blanked
from napari_stnltv.pipeline.instrument.cubes import BandModel
from napari_stnltv.pipeline.instrument.dead_lines import find_dead_lines
from napari_stnltv.pipeline.instrument.impulses import Impulse, find_impulse_values, mark_impulses
from napari_stnltv.pipeline.instrument.look import Look
from napari_stnltv.pipeline.instrument.stripes.steps import ALONG, kinds_of_line


@dataclass(frozen=True, eq=False)
class Lost(Correction):
    """The `impulses` have known values; `bands` finds those of any value in a cube."""

    lines: tuple[str, ...]
    impulses: list[Impulse]
    bands: BandModel | None = None
    dead_lines: int = 0
    impulse_share: float = 0.0

    @property
    def findings(self) -> dict[str, Any]:
        return {"dead_lines": self.dead_lines} if self.dead_lines else {}

    def apply(self, block: Block) -> Array:
        data = self.without_known(block.data)[0]
        return data if self.bands is None else blanked(data, self.bands.impulses(data))

    def without_known(self, data: Array) -> tuple[Array, int, int]:
        """Also returns how many impulses and how many dead lines there were."""
        marks, dead = mark_impulses(data, self.impulses) if self.impulses else None, 0
        for kind in self.lines:
            seen = data if marks is None else self._between_impulses(data, marks, ALONG[kind])
            lines = find_dead_lines(seen, ALONG[kind])
            data, dead = blanked(data, lines), dead + int(lines.sum())
        if marks is None:
            return data, 0, dead
        return blanked(data, marks), int((marks & ~np.isnan(data)).sum()), dead

    def _between_impulses(self, data: Array, marks: Array, axis: int) -> Array:
        """Impulses fall on dead lines too, and a dead line may itself have an impulse's value."""
        marks = marks.copy()
        for c, value, _ in self.impulses:
            same = data[..., c : c + 1] == value
            marks[..., c : c + 1] &= ~(same & (same.mean(axis, keepdims=True) > 0.5))
        return blanked(data, marks)


def find_lost(look: Look) -> Look:
    settings = look.job.settings
    stated = settings.noise is not None and settings.noise.impulses > 0
    searching = settings.hot_pixels and settings.fidelity != "l1" and not stated
    impulses = find_impulse_values(look.samples) if searching else []
    lost = Lost(kinds_of_line(settings.stripes), impulses)
    measured = max(sum(np.count_nonzero(~np.isnan(sample)) for sample in look.samples), 1)
    samples, wrong, dead = map(list, zip(*pool.run(lost.without_known, look.samples), strict=True))
    lost = replace(lost, dead_lines=sum(dead), impulse_share=sum(wrong) / measured)
    found = look.after(lost, samples)
    if not searching or found.bands is None:
        return found
    marks = pool.run(found.bands.impulses, samples)
    if not (extra := sum(map(np.count_nonzero, marks))):
        return found
    samples = list(map(blanked, samples, marks))
    share = lost.impulse_share + extra / measured
    return look.after(replace(lost, bands=BandModel.learn(samples), impulse_share=share), samples)
