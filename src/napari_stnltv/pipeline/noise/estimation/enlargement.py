"""An image with more pixels than were measured: its noise is white only some pixels apart."""

from functools import cache

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.pipeline.noise.grain import mixed_difference

_STEPS = (1, 2, 3, 4, 6, 8)
# Of the plateau's median and mean energy. Enlarging leaves less between adjacent pixels.
_EMPTY = (0.012, 0.08)
# Of the image's variance. Blobs or letters that make up more of it are the specimen.
_ALL = 0.6
# The mean energy over the median: 2.2 for Gaussian noise, and far more for print or fibres.
# Repeated pixels leave less doubt, and are allowed twice as much.
_EVEN = 3.6
# From one step to twice that, the energy of texture rises by more than this factor. Higher finds
# the noise in busier images, and takes more of a soft texture for it.
_LEVEL = 1.5


def find_enlargement(samples: list[Array]) -> int | None:
    """About how many times standardised samples were enlarged; None unless they clearly were."""

    @cache
    def energies(step: int) -> tuple[float, float]:
        """The median and the mean."""
        parts = [mixed_difference(sample, step)[..., ::2, ::2, :] for sample in samples]
        values = np.square(np.concatenate(parts, axis=None))
        values = values[~np.isnan(values)]
        return (np.median(values), values.mean()) if len(values) > 200 else (np.nan, np.nan)

    def empty(step: int) -> bool:
        return bool(np.less(energies(1), np.multiply(_EMPTY, energies(step))).all())

    def is_noise(step: int, even: float = _EVEN) -> bool:
        usual, mean = energies(step)
        return bool(energies(2 * step)[0] < _LEVEL * usual and mean < even * usual)

    if (times := _repetition(samples)) > 1:
        return times if is_noise(times, 2 * _EVEN) else None
    for step in (3, 4, 6, 8) if empty(8) else ():
        if empty(step) and is_noise(step) and energies(step)[1] < _ALL:
            rising = np.maximum.accumulate([energies(s)[0] for s in _STEPS if s <= step])
            return max(round(np.interp(energies(step)[0] / 2, rising, _STEPS[: len(rising)])), 2)
    return None


def _repetition(samples: list[Array]) -> int:
    """How many times each pixel stands in a row, in an image that changes nearly everywhere."""

    def changing(step: int) -> float:
        steps = np.concatenate([s[..., step:, :] - s[..., :-step, :] for s in samples], axis=None)
        steps = steps[~np.isnan(steps)]
        return float(np.mean(steps != 0)) if steps.size else 0.0

    near, far = changing(1), changing(_STEPS[-1])
    return max(round(far / near), 2) if far > 0.5 and 0 < near < 0.72 * far else 1
