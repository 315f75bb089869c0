"""The degradation operators A, each with its exact adjoint and a bound on its norm."""

from napari_stnltv.core.operators.base import Operator
from napari_stnltv.core.operators.blur import Blur
from napari_stnltv.core.operators.matrix import Matrix
from napari_stnltv.core.operators.mixing import Mix
from napari_stnltv.core.operators.resampling import Downsample, Shift, SuperResolution
from napari_stnltv.core.operators.sensing import Mask, RandomProjection

__all__ = [
    "Blur",
    "Downsample",
    "Mask",
    "Matrix",
    "Mix",
    "Operator",
    "RandomProjection",
    "Shift",
    "SuperResolution",
]
