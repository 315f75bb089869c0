"""What a result leaves of its input, from their layers and the result's settings alone."""

from dataclasses import replace
from typing import Any

import numpy as np

from napari_stnltv.pipeline.request.axes import arrange, in_order
from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.plugin.layers.output import Output
from napari_stnltv.plugin.layers.results import Making
from napari_stnltv.plugin.layers.source import Source
from napari_stnltv.plugin.work.runs import Run
from napari_stnltv.presentation import colors, stated
from napari_stnltv.presentation.corrections import also_removed
from napari_stnltv.scene import Scene

_REMOVED = "It should be grain, stronger in bright places. Edges mean too high a strength."
_SHARPENED = "With a blur it holds the noise, and the haze that was gathered back into the detail."
_RESIDUAL = "It is near 1 where only noise is left. Far above that, a dye may be missing."


def meaning(used: Settings) -> str:
    """How to read what `removed` gives."""
    if used.spectra is not None:
        return _RESIDUAL
    return (_REMOVED if used.psf is None else _SHARPENED) + also_removed(used.chosen)


def removed(before: Source, after: Source, making: Making) -> Output:
    """The input as stated less the result, or the residual of unmixing. Gaps stay NaN."""
    used, axes = making.settings, before.axes
    if lacking := stated.left_out(used):
        raise ValueError(
            f"The {lacking[0]} reference was too large to be saved with this result, so what was "
            "removed is not known. Restore the image again to see it."
        )
    result = arrange(after.scene().data, after.axes, axes)
    seen = _seen(before, making, result)
    shown = Output(before, result, axes, "removed", {"role": "difference"}, look={"gamma": 1})
    if used.spectra is None:
        return replace(shown, data=seen - result, contrast=colors.symmetric_range)
    if used.chosen is None:
        raise ValueError("An unfinished estimate has no residual. Let the run finish.")
    order = in_order(axes)
    response = (_like(each, result) for each in stated.response(before.scene(), used))
    image, abundances, *levels = (arrange(x, axes, order) for x in (seen, result, *response))
    residual = stated.residual(image, abundances, used, *levels)[..., None]
    return replace(
        shown, data=arrange(residual, order, axes), suffix="residual", names=(before.name,),
        look={"colormap": "inferno"},
    )  # fmt: skip


def _seen(before: Source, making: Making, result: Any) -> Any:
    used = making.settings
    run = Run(before, Settings(nodata=used.nodata), lambda: making.mask)
    if stated.corrects(used):
        return _like(run.as_stated(used, making.mask), result)
    job = run.prepare()
    if isinstance(result, np.ndarray):
        return job.to_user(np.stack([job.read(frame) for frame in range(job.frames)]))
    # Too large to hold, so the difference stays lazy.
    import dask.array as da

    seen = da.asarray(job.source)
    return da.where(seen == job.settings.nodata, np.nan, seen.astype(job.dtype))


def _like(scene: Scene, result: Any) -> Any:
    """The samples of a stated image, lazy if the result is."""
    if isinstance(result, np.ndarray):
        return np.asarray(scene.data)
    import dask.array as da

    chunks = [-1 if a == "C" else n for a, n in zip(scene.axes or "", result.chunks, strict=True)]
    meta = np.empty((0,) * result.ndim, scene.data.dtype)
    return da.from_array(scene.data, tuple(chunks), name=False, meta=meta)
