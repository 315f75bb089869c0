"""Degrading a source, with the model kept in the record for Restore and Unmix."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.evaluation.stretch import PAPER_RANGE, stretched
from napari_stnltv.optics.microscope import Optics
from napari_stnltv.pipeline.request.axes import arrange, in_order
from napari_stnltv.pipeline.request.progress import Progress, Steps
from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.plugin.layers.metadata import spatial
from napari_stnltv.plugin.layers.output import Output
from napari_stnltv.plugin.layers.source import Source
from napari_stnltv.presentation.colors import display_range

if TYPE_CHECKING:
    from napari_stnltv.evaluation.degrade import Observation


def simulate(
    source: Source, model: dict[str, Any], stretch: bool = False, spectra: Path | None = None
) -> Steps[list[Output]]:
    """The stretched image, if that differs, and the degraded one.

    `model` goes to `degrade`, but for its "blur", which is a `Run` whose settings have the PSF.
    """
    from napari_stnltv.io import read_spectra

    yield Progress("Degrading", 0.0)
    clean, axes = source.samples(), source.axes
    # The gaps are NaN now, and a stretched or noisy sample may well equal the old marker.
    source = replace(source, about=replace(source.about, nodata=None))
    outputs, look = [], {}
    if stretch and not np.array_equal(spread := stretched(clean, axes), clean, equal_nan=True):
        clean, look = spread, {"contrast_limits": PAPER_RANGE}
        origin = {"role": "reference", "stretched": source.name}
        outputs.append(Output(source, clean, axes, "stretched", origin, look=look))
    record: dict[str, Any] = {"role": "degraded"}
    model, computed = dict(model), None
    if (blur := model.pop("blur", None)) is not None and (given := blur.resolved()).psf is not None:
        model["psf"] = blur.kernel()
        if isinstance(given.psf, Optics):
            source = replace(source, about=replace(source.about, optics=given.psf))
            computed = given
    if spectra is not None:
        library = read_spectra(spectra)
        model, record["materials"], look = {**model, "spectra": library.values}, library.names, {}

    seen = _degrade_around_gaps(clean, axes, model)
    settings, shown = seen.settings, seen.data
    if settings.psf is not None:
        settings = replace(settings, border="mirror")
    if computed is not None and "Z" in axes and spectra is None and settings.sensing is None:
        settings = _by_its_optics(settings, computed)
    if stretch:
        settings = replace(settings, value_range=PAPER_RANGE)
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


def _by_its_optics(model: Settings, blur: Settings) -> Settings:
    """The PSF of a stack can have millions of samples, too many for a layer's record."""
    model = replace(model, psf=blur.psf, fit_psf=False)
    if blur.spacing is None:
        return model
    steps = zip(spatial(blur.axes or ""), blur.spacing, strict=True)
    spacing = tuple(step * (1 if letter == "Z" else model.upscale) for letter, step in steps)
    return replace(model, spacing=spacing, unit=blur.unit)


def _degrade_around_gaps(clean: Array, axes: str, model: dict[str, Any]) -> "Observation":
    """The model needs a value everywhere; what had none is taken out again afterwards."""
    from napari_stnltv.core.fill import fill_missing
    from napari_stnltv.evaluation.degrade import degrade

    gaps, order = np.isnan(clean), in_order(axes + "C")
    if not gaps.any():
        return degrade(clean, axes, **model)
    seen = degrade(arrange(fill_missing(arrange(clean, axes, order)), order, axes), axes, **model)
    if seen.settings.sensing is None:
        gaps = gaps[tuple(np.s_[:: seen.settings.upscale if a in "YX" else 1] for a in axes)]
        if seen.settings.spectra is not None and "C" in axes:
            gaps = gaps.max(axis=axes.index("C"), keepdims=True)
        np.copyto(seen.data, np.nan, where=arrange(gaps, axes, seen.axes))
    return seen
