"""`report`: what goes on the page, and writing it."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.disk.staging import check_file, write_whole
from napari_stnltv.pipeline.request.axes import arrange, check_axes
from napari_stnltv.pipeline.request.findings import describe, verdict
from napari_stnltv.pipeline.request.observation import Observation
from napari_stnltv.pipeline.request.psf import kernel_of
from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.presentation.bands import rounded
from napari_stnltv.presentation.optics import fitted_optics
from napari_stnltv.presentation.report.layout import Page, as_html, as_pdf
from napari_stnltv.presentation.report.methods import methods_paragraph
from napari_stnltv.presentation.report.pictures import Row, comparisons, sizes_of, steps_of
from napari_stnltv.presentation.report.psf import fitted_rows, psf_row
from napari_stnltv.scene import Scene, stated_part

_LAYOUTS = {".html": as_html, ".htm": as_html, ".pdf": as_pdf}


def report(
    path: str | os.PathLike[str],
    image: Any,
    result: Any,
    *,
    title: str | None = None,
    overwrite: bool = False,
) -> Path:
    """Write one page on which a restoration can be checked, and return its path.

    It shows the image before and after and what was removed, states the noise and the PSF, and
    ends with a paragraph for the methods section of a paper. Only the planes shown are read.

    Parameters
    ----------
    path
        Ending in .html or .pdf.
    image
        What was restored: an array, a `Scene` or an `Observation`.
    result
        What `restore` or `unmix` returned, or the `Scene` read from a saved result.
    title
        The heading; by default the file's name.
    overwrite
        Replace an existing file.
    """
    path = Path(path).expanduser()
    if path.suffix.lower() not in _LAYOUTS:
        raise ValueError(f"A report is HTML or PDF. Give {path.name} the extension .html or .pdf.")
    check_file(path, overwrite)
    content = _LAYOUTS[path.suffix.lower()](_page(title or path.stem, *_pair(image, result)))
    write_whole(path, content, overwrite)
    return path


def _pair(image: Any, result: Any) -> tuple[Scene, Scene, Settings]:
    if isinstance(result, Scene) and result.settings is not None:
        after, settings = result, Settings.from_dict(result.settings)
    elif isinstance(getattr(result, "settings", None), Settings) and hasattr(result, "image"):
        after, settings = Scene(result.image, result.axes), result.settings
    else:
        raise ValueError(
            "The result has no settings, so it was not made by stnltv. Give the image first, and "
            "its restoration second."
        )
    if not isinstance(image, Scene):
        data = image.data if isinstance(image, Observation) else image
        image = Scene(data if hasattr(data, "shape") else np.asarray(data))
    if settings.sensing is not None:
        raise ValueError("Random projections are no image, so a report has nothing to compare.")
    # The run was told what the axes are, which a file may have left open or had wrong.
    told = settings.axes or ""
    known = image.axes is not None and sorted(image.axes) == sorted(told)
    known = known and not image.extra.get("axes_guessed")
    axes = check_axes(image.axes if known else told or image.axes, tuple(image.data.shape))
    nodata = image.nodata if settings.nodata is None else settings.nodata
    before = replace(image, axes=axes, nodata=nodata)
    if settings.spacing is not None:
        spacing = steps_of(Scene(None, told, settings.spacing))
        unit = settings.unit or (before.unit if spacing == steps_of(before) else None)
        before = replace(before, spacing=tuple(spacing[a] for a in axes if a in "ZYX"), unit=unit)

    expected, found = sizes_of(before), sizes_of(after)
    expected |= {letter: expected[letter] * settings.upscale for letter in "YX"}
    expected["C"] = expected["C"] if settings.spectra is None else len(settings.spectra)
    if found not in (expected, {**expected, "T": 1}):
        if part := _part(after):
            raise ValueError(f"The result was made from {part}. Give just that part.")
        raise ValueError(
            f"The result, {after.axes} {tuple(after.data.shape)}, was not made from this image, "
            f"{axes} {tuple(before.data.shape)}. Give the image that was restored."
        )
    return before, after, settings


def _page(title: str, before: Scene, after: Scene, settings: Settings) -> Page:
    before, after = (
        replace(each, channel_names=each.channel_names and tuple(map(rounded, each.channel_names)))
        for each in (before, after)
    )
    sizes, steps, axes = sizes_of(before), steps_of(before), before.axes or ""
    rows = comparisons(before, after, settings)
    if settings.psf is not None:
        rows += _psf_rows(before, settings)
    summary = " × ".join(f"{letter} {sizes[letter]}" for letter in axes)
    summary += f", {np.dtype(before.data.dtype).name}"
    if steps and before.unit:
        summary += f", sampled at {' × '.join(f'{step:.3g}' for step in steps.values())}"
        summary += f" {before.unit} ({', '.join(steps)})"
    if part := _part(after):
        summary += f". This is {part}. Places and channels below count from its start"
    chosen = settings.chosen
    findings = [] if chosen is None else describe(chosen, before.channel_names)
    if chosen is not None and chosen.references:
        findings.append("Noise and saturation are in the detector's counts, before the references.")
    findings += filter(None, [verdict(settings)])
    methods = methods_paragraph(settings, sizes["C"], before.channel_names)
    return Page(title, f"{summary}.", rows, findings, methods)


def _part(result: Scene) -> str:
    """Counted as napari's sliders do. Empty for a result of the whole image."""
    spans = stated_part(result)
    named = (f"{a} {spans[a][0]}–{spans[a][1] - 1}" for a in "TZCYX" if a in spans)
    return f"a part of the image: {', '.join(named)}" if spans else ""


def _psf_rows(before: Scene, settings: Settings) -> list[Row]:
    axes = before.axes or ""
    spatial = "ZYX" if "Z" in axes else "YX"
    steps = {
        a: step / (1 if a == "Z" else settings.upscale) for a, step in steps_of(before).items()
    }

    def kernel(of: Settings) -> Array:
        psf = kernel_of(of, settings.axes or axes, spatial, sizes_of(before)["C"])
        return arrange(psf, (spatial + "C")[: psf.ndim], "ZYXC")

    if (fitted := fitted_optics(settings)) is None:
        return [psf_row(kernel(settings), steps, before.unit)]
    return fitted_rows(kernel(settings), kernel(replace(settings, psf=fitted)), steps, before.unit)
