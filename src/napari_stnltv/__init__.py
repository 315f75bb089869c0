"""Restore multichannel images from noise, blur and missing samples.

The names in `__all__`, which `__init__.pyi` lists, are the public interface. Every submodule is
private, and is imported only when one of its names is first used, so that napari and
``stnltv --help`` start without Numba.
"""

import lazy_loader

__version__ = "0.5.1"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
