"""Restoring a part of an image just as the full run would."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from napari_stnltv.pipeline.request.progress import Progress, Steps, within
from napari_stnltv.plugin.layers.catalog import samples_of
from napari_stnltv.plugin.layers.grid import mapping
from napari_stnltv.plugin.layers.output import Output
from napari_stnltv.plugin.work.runs import Run

# (start, stop) along each axis of a layer but C.
Window = dict[str, tuple[int, int]]

# Of a larger view only the middle is restored, so that the preview keeps up with the slider.
_MOST_PIXELS = 320 * 320


def window(viewer: Any, layer: Any, axes: str, shapes: Any = None) -> Window:
    """What is on the screen of `layer`, or what the last shape of the layer `shapes` spans."""
    shape = np.array(samples_of(layer).shape[: layer.ndim])
    low = np.array(in_view(viewer, layer))
    high = low + 1
    shown = [d - viewer.dims.ndim + layer.ndim for d in viewer.dims.displayed]
    shown = [d for d in shown if d >= 0]
    if shapes is not None:
        if not shapes.data:
            raise ValueError(f"Draw a rectangle in {shapes.name} to preview.")
        matrix, offset = mapping(shapes, layer)
        corners = shapes.data[-1][:, -len(offset) :] @ matrix.T + offset
        low[-len(offset) :] = np.rint(corners.min(axis=0))
        high[-len(offset) :] = np.rint(corners.max(axis=0)) + 1
    elif viewer.dims.ndisplay == 3 or not layer.corner_pixels.any():
        low[shown], high[shown] = 0, shape[shown]
    else:
        factor = layer.downsample_factors[layer.data_level] if layer.multiscale else 1
        low[shown] = (layer.corner_pixels[0] * factor)[shown]
        high[shown] = ((layer.corner_pixels[1] + 1) * factor)[shown]
    low, high = np.clip(low, 0, shape), np.clip(high, 0, shape)
    spans = {a: (int(i), int(j)) for a, i, j in zip(axes, low, high, strict=False) if a != "C"}
    if any(start >= stop for start, stop in spans.values()):
        raise ValueError("The region to preview lies outside the image.")
    return spans if shapes is not None else _middle(spans)


def in_view(viewer: Any, layer: Any) -> list[int]:
    """The index of the sample nearest to where the sliders stand."""
    last = np.array(samples_of(layer).shape[: layer.ndim]) - 1
    return np.clip(np.rint(layer.world_to_data(viewer.dims.point)), 0, last).astype(int).tolist()


def _middle(spans: Window) -> Window:
    lengths = {letter: stop - start for letter, (start, stop) in spans.items()}
    while math.prod(lengths.values()) > _MOST_PIXELS:
        longest = max(lengths, key=lengths.__getitem__)
        lengths[longest] = lengths[longest] * 15 // 16
    starts = {letter: (sum(spans[letter]) - length) // 2 for letter, length in lengths.items()}
    return {letter: (start, start + lengths[letter]) for letter, start in starts.items()}


class Preview:
    """Keeps what was chosen for the whole image, so that only the window is ever done again."""

    def __init__(self, run: Run) -> None:
        self.run = run

    def steps(self, spans: Window, strength: float) -> Steps[Output]:
        from napari_stnltv.pipeline.methods.plan import restore_block
        from napari_stnltv.pipeline.methods.route import ALIGNMENT

        yield Progress("Reading the image", 0.0)
        job = self.run.job or self.run.prepare()
        if not job.local or job.settings.eta is not None:
            raise ValueError(
                "Upscaling, fusing, random projections and a bound η need the whole image, so "
                "they have no preview. Press Run."
            )
        plan = yield from within(self.run.plan(strength), 0, 0.3)

        padded, inner, halo = [], [], plan.route.footprint(job).reach
        for letter, reach, size in zip(job.spatial, halo, job.shape, strict=False):
            start, stop = spans[letter]
            first = max(start - reach, 0) // ALIGNMENT * ALIGNMENT
            padded.append(slice(first, min(stop + reach, size)))
            inner.append(slice(start - first, stop - first))
        frame = spans["T"][0] if job.time == "separate" and "T" in spans else 0
        data = plan.instrument.read(job, frame, tuple(padded))
        block = plan.instrument.finish(
            (yield from within(restore_block(plan, data), 0.3, 1)), tuple(padded)
        )
        output = self.run.output(job.to_user(block[tuple(inner)][None]))
        return replace(output, suffix="preview", corner={a: span[0] for a, span in spans.items()})
