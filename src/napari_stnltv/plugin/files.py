"""napari's reader and writer, for the formats that it lacks."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_stnltv import io
from napari_stnltv.plugin.layers.catalog import propose_axes, record_of
from napari_stnltv.plugin.layers.scenes import LayerData, layer_data
from napari_stnltv.plugin.layers.source import take

_MOST_BYTES_LOADED = 1 << 28


def get_reader(path: str | list[str]) -> Callable[[Any], list[LayerData]] | None:
    """Radiance pictures and Analyze volumes also end in .hdr, and are left to napari."""
    for each in _paths(path):
        if each.suffix.lower() == ".hdr" and each.is_file():
            with each.open("rb") as file:
                if b"ENVI" not in file.read(16).upper():
                    return None
    return read_layers


def read_layers(path: str | list[str]) -> list[LayerData]:
    layers = []
    for each in _paths(path):
        scene = io.read(each, lazy=True)
        if scene.data.nbytes <= _MOST_BYTES_LOADED:
            scene = replace(scene, data=np.asarray(scene.data))
        layers += layer_data(scene, each.stem)
    return layers


def write_layers(path: str, layers: list[LayerData]) -> list[str]:
    """Save the layers as the channels of one image, with their metadata and settings."""
    from napari.layers import Layer

    rebuilt = sorted(
        (Layer.create(*x) for x in layers), key=lambda x: record_of(x).get("channel", 0)
    )
    axes, guessed = propose_axes(tuple(rebuilt))
    if guessed:
        raise ValueError(
            f"The axes of {rebuilt[0].name} are not known. Type them under Axes in the Restore "
            "widget, and save again."
        )
    # napari's dialog has asked about this name, but not about an ENVI data file beside it.
    report = io.write(path, take(tuple(rebuilt), axes).scene(), overwrite=Path(path).exists())
    return [str(file) for file in report.files]


def _paths(path: str | list[str]) -> list[Path]:
    return [Path(each) for each in (path if isinstance(path, list) else [path])]
