"""The size of a run and its likely time, from its shape alone."""

import math

from napari_stnltv.core.options import MANY_BANDS
from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.plugin.work.clock import duration

# Seconds for a million samples on two cores: (few channels, a cube). A cube is restored in a few
# combinations of its bands. They only give the order, until the run's own pace is known.
_PACE = {"auto": (1.0, 0.12), "st-tv": (2.0, 1.0), "st-nltv": (8.0, 4.0)}
# So many times as long with a blur.
_DEBLURRING = 4
# A shorter run is over before anyone would plan around it.
_LONG_SECONDS = 120
# Of that time: with many cores, and with a slow disk or a hard image.
_QUICKEST, _SLOWEST = 1 / 3, 3


def forecast(sizes: dict[str, int], settings: Settings, blurred: bool) -> str:
    """Empty for a run that is soon over."""
    samples = math.prod(sizes.values()) * settings.upscale**2
    pace = _PACE[settings.method][sizes.get("C", 1) > MANY_BANDS]
    seconds = samples / 1e6 * pace * (_DEBLURRING if blurred else 1)
    if seconds < _LONG_SECONDS:
        return ""
    size = f"{4 * samples / 1e9:,.1f} GB" if samples > 2.5e8 else f"{4 * samples / 1e6:.0f} MB"
    return (
        f"A large run: {samples / 1e6:,.0f} million values, {size}. It is likely to take "
        f"{duration(_QUICKEST * seconds)} to {duration(_SLOWEST * seconds)}. To try the settings "
        "first, cancel it and press Part."
    )
