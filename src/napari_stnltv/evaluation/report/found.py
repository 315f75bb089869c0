"""What a run found in an image, in plain words."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_stnltv.pipeline.request.settings import Chosen


def describe(chosen: Chosen, names: Sequence[str] | None = None) -> list[str]:
    noise = chosen.noise
    parts = [f"photons worth {_span(noise.gain)} each"] if np.any(noise.gain) else []
    parts += [f"Gaussian, σ {_span(noise.sigma)}"] if np.any(noise.sigma) else []
    parts += ["correlated"] * bool(noise.spectrum or np.abs(noise.correlation).max() > 0.1)
    lines = [f"Noise: {'; '.join(parts) or 'none'}."]
    for kind, offsets in (("rows", chosen.row_offsets), ("columns", chosen.column_offsets)):
        lines += [f"Stripes in {kind}, up to {max(offsets):.3g}."] if offsets else []
    full = [index for index, level in enumerate(chosen.saturation or ()) if level is not None]
    which = ", ".join(names[index] if names else f"channel {index}" for index in full[:4])
    return lines + [f"Saturated: {which}{', …' * (len(full) > 4)}."] * bool(full)


def _span(values: Any) -> str:
    return " to ".join(dict.fromkeys(f"{end(values):.3g}" for end in (np.min, np.max)))
