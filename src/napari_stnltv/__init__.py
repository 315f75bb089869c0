"""Restore multichannel images from noise, blur and missing samples.

The names in `__all__` are the public interface. Every submodule is private, and is imported only
when one of its names is first used, so that napari and ``stnltv --help`` start without Numba.
"""

from importlib import import_module
from typing import Any

_HOMES = {
    "core.operators": (
        "Blur Downsample Mask Matrix Mix Operator RandomProjection Shift SuperResolution"
    ),
    "core.regularizers": "NLTV TV",
    "core.solve": "Solution solve",
    "core.solvers.loop": "Step",
    "_scene": "Scene",
    "io": "read read_spectra write",
    "pipeline.degrade": "Observation degrade",
    "pipeline.metrics": "mean_snr snr",
    "pipeline.noise_model": "Noise",
    "pipeline.progress": "Progress",
    "pipeline.registration": "estimate_shifts",
    "pipeline.restore": "Result restore unmix",
    "pipeline.settings": "Chosen Settings",
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names.split()}

__all__ = sorted(_HOME_OF)
__version__ = "0.1.0"


def __getattr__(name: str) -> Any:
    if name not in _HOME_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"{__name__}.{_HOME_OF[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return list(__all__)
