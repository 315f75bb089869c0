"""Measurements that bring their own description."""

from dataclasses import dataclass

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.operators import Operator
from napari_stnltv.pipeline.request.noise_model import Noise
from napari_stnltv.pipeline.request.settings import Settings


@dataclass(frozen=True, eq=False)
class Observation:
    """What `degrade` returns. `restore` takes it whole.

    Attributes
    ----------
    data
        The measurements, NaN where dropped.
    axes
        The axes of `data`: the image's, after a T if there are frames. Random projections have
        the shape (count, channels) instead, and `axes` is the image's.
    operator
        The noise-free model as `solve` takes it, for one time point with its channels last; None
        if samples were only dropped.
    noise
        The noise that was added.
    settings
        What `restore` needs to know of all this.
    """

    data: Array
    axes: str
    operator: Operator | None
    noise: Noise
    settings: Settings
    _own_operator: Operator | None = None
