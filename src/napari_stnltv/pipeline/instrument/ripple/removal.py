"""Which ripples an image has, and their removal from any part of it."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.kernels import pool
from napari_stnltv.core.options import MANY_BANDS
from napari_stnltv.pipeline.instrument.correction import Block, Correction, Reach, unless_saturated
from napari_stnltv.pipeline.instrument.look import Look
from napari_stnltv.pipeline.instrument.ripple.evidence import has_photons, is_added, scene_contrast
from napari_stnltv.pipeline.instrument.ripple.fit import fit_wave
from napari_stnltv.pipeline.instrument.ripple.peaks import highest_peak

_SHORTEST = 32
_MOST_WAVES = 8
# Of the scene's contrast. A fainter ripple is not seen. A stronger wave is the scene itself, the
# more so if no photon noise tells.
_LEAST_IN_CONTRAST = 0.005
_MOST_IN_CONTRAST = 0.3
_MOST_AMONG_PHOTONS = 0.7


class Wave(NamedTuple):
    """Its frequency in cycles a pixel, and the channels that have it."""

    y: float
    x: float
    channels: tuple[int, ...]
    amplitude: float

    def apart(self, y: float, x: float) -> float:
        """From another frequency, which is the same wave as its opposite."""
        return min(math.hypot(self.y - sign * y, self.x - sign * x) for sign in (1, -1))


@dataclass(frozen=True, eq=False)
class Ripple(Correction):
    """Each plane has its own phase and amplitude."""

    waves: tuple[Wave, ...]
    saturation: Array

    @property
    def findings(self) -> dict[str, Any]:
        told = [
            (
                1 / math.hypot(w.y, w.x),
                round(math.degrees(math.atan2(w.y, w.x)), 1) % 180,
                w.amplitude,
            )
            for w in self.waves
        ]
        return {"ripples": tuple(tuple(float(f"{v:.4g}") for v in wave) for wave in told)}

    @property
    def reach(self) -> Reach:
        far = min(round(2 / min(math.hypot(w.y, w.x) for w in self.waves)), 64)
        return 0, far, far

    def apply(self, block: Block) -> Array:
        data = block.data.copy()
        planes = data.reshape(-1, *data.shape[-3:])

        def mend(index: tuple[int, int]) -> None:
            plane = planes[index[0], ..., index[1]]
            for wave in self.waves:
                if index[1] in wave.channels and np.isfinite(plane).sum() > _SHORTEST**2 / 4:
                    seen = np.where(plane == self.saturation[index[1]], np.nan, plane)
                    plane -= fit_wave(seen, wave.y, wave.x).ripple

        pool.run(mend, list(np.ndindex(len(planes), data.shape[-1])))
        return unless_saturated(block.data, data, self.saturation)


def find_ripple(look: Look) -> Look:
    if not look.job.settings.ripple or not look.complete:
        return look
    waves = _search(look)
    return look.after(Ripple(tuple(waves), look.saturation)) if waves else look


def _search(look: Look) -> list[Wave]:
    """The channels that have a ripple share its frequency."""
    waves: list[Wave] = []
    found = pool.run(_waves, look.probes)
    for c, (planes, own) in enumerate(zip(look.probes, found, strict=True)):
        channels = tuple(range(look.channels)) if look.channels > MANY_BANDS else (c,)
        for y, x, amplitude in own:
            near = [w.apart(y, x) < 1 / min(planes[0].shape) for w in waves]
            if any(near):
                old = waves[index := near.index(True)]
                waves[index] = Wave(
                    old.y, old.x, old.channels + channels, max(amplitude, old.amplitude)
                )
            else:
                waves.append(Wave(y, x, channels, amplitude))
    return waves


def _waves(planes: list[Array]) -> list[tuple[float, float, float]]:
    """The frequencies and amplitudes of one channel's ripples, from the most prominent on."""
    planes = [p for p in planes if min(p.shape) >= _SHORTEST and not np.isnan(p).all()]
    found: list[tuple[float, float, float]] = []
    added = True
    for _ in range(_MOST_WAVES):
        if not planes or not (found or added) or (peak := highest_peak(planes)) is None:
            break
        fits = [fit_wave(plane, *peak) for plane in planes]
        # The other peaks of a pattern in the scene may be its harmonics.
        if added:
            verdicts = [is_added(plane, fit) for plane, fit in zip(planes, fits, strict=True)]
            added = verdicts.count(True) > verdicts.count(False)
        if added:
            found.append((*peak, float(np.median([f.amplitude.mean() / f.share for f in fits]))))
        planes = [plane - fit.ripple for plane, fit in zip(planes, fits, strict=True)]
    contrast = max(map(scene_contrast, planes)) if found else 0.0
    most = _MOST_AMONG_PHOTONS if found and has_photons(planes[0]) else _MOST_IN_CONTRAST
    if any(amplitude > most * contrast for *_, amplitude in found):
        return []
    return [wave for wave in found if wave[2] > _LEAST_IN_CONTRAST * contrast]
