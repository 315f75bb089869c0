"""What an earlier run found, for ``--optics-from`` and ``--channel-shifts``."""

from dataclasses import replace
from pathlib import Path

from napari_stnltv import io
from napari_stnltv.notices import warn
from napari_stnltv.optics.microscope import Optics
from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.scene import Scene


def _settings(path: Path, flag: str) -> Settings:
    if path.suffix.lower() == ".json":
        return Settings.load(path)
    if (stored := io.read(path, lazy=True).settings) is None:
        raise ValueError(
            f"{path} is not the result of a restoration. Give {flag} a result, or a .json "
            "file of settings."
        )
    return Settings.from_dict(stored)


def earlier_optics(path: Path) -> Settings:
    """The settings of a result or a file. Their `psf` is the optics as used, with any fit."""
    settings = _settings(path, "--optics-from")
    optics = (settings.chosen and settings.chosen.optics) or settings.psf
    if not isinstance(optics, Optics):
        raise ValueError(
            f"{path} records no optics. Give --optics-from the result of a run with --optics."
        )
    return replace(settings, psf=optics)


def earlier_shifts(path: Path) -> Settings:
    """The settings of a result or a file. Their `channel_shifts` are the numbers that were used."""
    settings = _settings(path, "--channel-shifts")
    chosen = settings.chosen
    shifts = (chosen and chosen.channel_shifts) or settings.channel_shifts
    if not isinstance(shifts, tuple):
        raise ValueError(
            f"{path} records no shifts of the channels. Give --channel-shifts the result of a run "
            "with --channel-shifts auto."
        )
    if chosen and chosen.unaligned:
        left = ", ".join(map(str, chosen.unaligned))
        warn(f"{path} has no shift for the channels {left}, from 0, so they stay where they are.")
    return replace(settings, channel_shifts=shifts)


def compare_grids(earlier: Settings, image: Scene) -> None:
    """Warn if shifts, which are in pixels, were measured on pixels of another size."""
    theirs, ours = (
        dict(zip((a for a in each.axes or "" if a in "ZYX"), each.spacing or (), strict=False))
        for each in (earlier, image)
    )
    if other := [a for a in ours if abs(theirs.get(a, ours[a]) - ours[a]) > 0.02 * ours[a]]:
        steps = ", ".join(f"{theirs[a]:g} and not {ours[a]:g} along {a}" for a in other)
        warn(
            f"The channels' shifts were measured at a spacing of {steps}. They are applied as "
            "pixels: convert them, and give the numbers to --channel-shifts."
        )
