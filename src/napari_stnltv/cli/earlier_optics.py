"""The optics of an earlier run, for ``--optics-from``."""

from dataclasses import replace
from pathlib import Path

from napari_stnltv import io
from napari_stnltv.optics.microscope import Optics
from napari_stnltv.pipeline.request.settings import Settings


def earlier_settings(path: Path) -> Settings:
    """Those of a result or a settings file. Their `psf` is the optics as used, with any fit."""
    if path.suffix.lower() == ".json":
        settings = Settings.load(path)
    elif (stored := io.read(path, lazy=True).settings) is not None:
        settings = Settings.from_dict(stored)
    else:
        raise ValueError(
            f"{path} is not the result of a restoration. Give --optics-from a result, or a .json "
            "file of settings."
        )
    optics = (settings.chosen and settings.chosen.optics) or settings.psf
    if not isinstance(optics, Optics):
        raise ValueError(
            f"{path} records no optics. Give --optics-from the result of a run with --optics."
        )
    return replace(settings, psf=optics)
