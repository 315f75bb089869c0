"""Degrading a source, with the model kept in the record for Restore and Unmix."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.pipeline.axes import arrange, in_order
from napari_stnltv.pipeline.progress import Progress, Steps
from napari_stnltv.plugin.output import Output, display_range
from napari_stnltv.plugin.source import Source

_PAPER_RANGE = (0.0, 255.0)


def simulate(
    source: Source, model: dict[str, Any], stretch: bool = False, spectra: Path | None = None
) -> Steps[list[Output]]:
    """The stretched image, if that differs, and the degraded one. `model` goes to `degrade`."""
    from napari_stnltv.io import read_spectra
    from napari_stnltv.pipeline.degrade import degrade

    yield Progress("Degrading", 0.0)
    clean, axes = np.asarray(source.scene().data), source.axes
    outputs, look = [], {}
    if stretch and not np.array_equal(stretched := _stretched(clean, axes), clean):
        clean, look = stretched, {"contrast_limits": _PAPER_RANGE}
        origin = {"role": "reference", "stretched": source.name}
        outputs.append(Output(source, clean, axes, "stretched", origin, look=look))
    record: dict[str, Any] = {"role": "degraded"}
    if spectra is not None:
        library = read_spectra(spectra)
        model, record["materials"], look = {**model, "spectra": library.values}, library.names, {}

    seen = degrade(clean, axes, **model)
    settings, shown = seen.settings, seen.data
    if stretch:
        settings = replace(settings, value_range=_PAPER_RANGE)
    if settings.sensing is not None:
        # The projections are no image, so the layer shows what they look like projected back.
        assert seen.operator is not None
        if spectra is not None:
            raise ValueError("Random projections of a mixture cannot be shown. Choose one of them.")
        order = in_order(axes + "C")
        shape = arrange(clean, axes, order).shape
        shown = arrange(seen.operator.adjoint(np.nan_to_num(seen.data), shape), order, axes)
        record["measurements"], look = seen.data, {"contrast_limits": display_range(shown)}
    record["model"] = settings.to_dict()
    degraded = Output(source, shown, seen.axes, "degraded", record, 1 / settings.upscale, look=look)
    return [*outputs, degraded]


def _stretched(image: Array, axes: str) -> Array:
    others = tuple(index for index, letter in enumerate(axes) if letter != "C")
    image = image.astype(np.float32)
    image -= image.min(axis=others, keepdims=True)
    peaks = image.max(axis=others, keepdims=True)
    return image * (_PAPER_RANGE[1] / np.where(peaks > 0, peaks, 1))
