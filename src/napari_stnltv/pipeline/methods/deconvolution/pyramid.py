"""Deconvolution from coarse pixels to fine ones.

Which plane a haze belongs to, and how much of it comes from beyond the stack, takes hundreds of
iterations to settle. It is a question about coarse structure, so it is settled on binned pixels,
where an iteration costs next to nothing. The full grid then only has to sharpen.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_stnltv.core.arrays import Array, Shape
from napari_stnltv.core.fill import double, fill_missing
from napari_stnltv.pipeline.methods.deconvolution.convolution import convolution
from napari_stnltv.pipeline.methods.deconvolution.counts import Counts
from napari_stnltv.pipeline.methods.deconvolution.descent import Descent
from napari_stnltv.pipeline.methods.deconvolution.evidence import Evidence, balance
from napari_stnltv.pipeline.methods.deconvolution.grids import NEAR, Grid, is_hazy
from napari_stnltv.pipeline.request.progress import Progress, Steps

# From the finest grid on. More get nearer to the optimum, and fit more of an error in the PSF.
_ITERATIONS = (60, 80, 300, 60)
# The powers of the patience that cut them. Most of such an error is drawn on the coarse grids.
_HASTE = (0.3, 0.6, 1.0, 0.3)
# For a PSF so compact that it has no coarser grid.
_ALONE = 40
# The strength settles long before the image does.
_LEARNING = (41, 61, 121, 121)
# Reweighting more often follows the estimate better, and takes longer.
_REWEIGH_EVERY = 10
# How firm the prior is where the image sees little: see `Descent`. More calms the image's edges,
# and makes what lies beyond them settle more slowly. Under a hazy PSF that is left free
# until two coarser grids have settled it.
_EDGES, _HAZY_EDGES = 50.0, 4.0
# The width of the smoothing that makes the first estimate of the data, in samples.
_START = 2.0
# How that estimate fades beyond the stack. More suits a specimen that ends there, less a thick one.
_FADE = 0.8


class Search(NamedTuple):
    """Asks for the strengths to be found on the way: `caution` times those of the evidence.

    `determined` (grids, channels) takes the number of parameters that the data determine.
    """

    caution: float
    determined: Array


def _refit(root: Array, margins: Shape, wanted: Shape, shape: Shape) -> Array:
    """Cut or continued, from `margins` before an image of `shape` to `wanted` around it."""
    for axis, (has, needs, size) in enumerate(zip(margins, wanted, shape, strict=True)):
        root = root.take(np.arange(has - needs, has + size + needs), axis, mode="clip")
    return root


def first_root(counts: Counts, margins: Shape, hazy: bool) -> Array:
    data = fill_missing(np.where(counts.weights > 0, counts.data, np.nan)[..., None])[..., 0]
    light = np.maximum(ndimage.gaussian_filter(data, _START), 0.3 * counts.least**0.5)
    if not hazy:
        return _refit(np.sqrt(light), (0, 0, 0), margins, data.shape)
    # The data cannot say how a broad haze is shared among the planes, so that stays as it starts.
    # A start like the data would keep the stack's own dimming towards its ends.
    root = _refit(np.sqrt(light.mean(axis=0, keepdims=True)), (0, 0, 0), margins, data.shape)
    beyond = np.pad(np.zeros(len(data), np.float32), margins[0], "linear_ramp", end_values=1)
    return root * np.exp(-_FADE * beyond**2)[:, None, None]


def _refined(
    coarse: Descent, margins: Shape, shape: Shape, binned: Array | None, mirrored: bool
) -> tuple[Array, Array | None]:
    """The root on the next grid, and the light from what that leaves out.

    `binned` is the part of the coarse PSF that the next grid has, if it has not all.
    """
    blur = coarse.blur
    kept = (margins[0], *(m // 2 for m in margins[1:]))
    haze = None
    if binned is not None or any(k < m - 1 for k, m in zip(kept, blur.margins, strict=True)):
        near = np.zeros_like(coarse.root)
        spans = zip(blur.inside, kept, strict=True)
        box = tuple(slice(max(span.start - k, 0), span.stop + k) for span, k in spans)
        near[box] = coarse.root[box]
        edges = None if mirrored else blur.margins
        own = blur if binned is None else convolution(binned, blur.shape, edges)
        haze = double((coarse.fitted() - own.forward(near))[..., None], shape, 1)[..., 0] / 4
    planes, rows, columns = blur.domain
    root = double(coarse.root[..., None], (planes, 2 * rows, 2 * columns), 1)[..., 0] / 2
    before = (blur.margins[0], *(2 * m for m in blur.margins[1:]))
    return _refit(root, before, margins, shape), haze


def _descents(
    grid: Grid, channels: list[Counts], coarser: list[Descent], last: bool, hazy: bool, edges: float
) -> list[Descent]:
    """Started from the descents of the `coarser` grid, which are used up, or from the data."""
    shape, margins = channels[0].data.shape, grid.margins or (0, 0, 0)
    if coarser and last:
        margins = tuple(map(min, margins, NEAR))
    descents = []
    for c, (counts, psf) in enumerate(zip(channels, grid.psfs, strict=True)):
        binned = grid.binned[c] if grid.binned else None
        start = (
            _refined(coarser.pop(0), margins, shape, binned, grid.margins is None)
            if coarser
            else (first_root(counts, margins, hazy), None)
        )
        descents.append(
            Descent(counts, convolution(psf, shape, grid.margins and margins), edges, *start)
        )
    return descents


def solve(
    channels: list[Counts],
    grids: list[Grid],
    strengths: Array,
    search: Search | None = None,
    effort: float = 1.0,
    patience: Array | None = None,
) -> Steps[list[Descent]]:
    """Each channel's descent at its end, with the `strengths` (grids, channels, directions).

    A `search` improves `strengths` in place. A channel's `patience` is its share of the usual
    iterations, which counts for less on the finest grid.
    """
    ladder = [channels]
    for _ in grids[1:]:
        ladder.append([counts.binned(2) for counts in ladder[-1]])
    counts = list(_ITERATIONS[: len(grids)]) if len(grids) > 1 else [_ALONE]
    counts[0] = round(effort * counts[0])
    if search is not None:
        counts = [min(count, most) for count, most in zip(counts, _LEARNING, strict=False)]
    total, done = sum(count / 4**level for level, count in enumerate(counts)), 0.0
    descents: list[Descent] = []
    hazy = is_hazy(grids[0].psfs)
    for level in reversed(range(len(grids))):
        edges = _EDGES if not hazy else _HAZY_EDGES if level == 0 and len(grids) > 2 else 1
        descents = _descents(grids[level], ladder[level], descents, level == 0, hazy, edges)
        judges = [] if search is None else list(map(Evidence, descents, grids[level].psfs))
        used, own = descents[0].used, strengths[level]
        shares = np.ones(len(channels)) if patience is None else patience ** _HASTE[level]
        estimate = partial(
            _estimate, descents, [counts.data.shape for counts, *_ in ladder[:level]]
        )
        for iteration in range(math.ceil(counts[level] * shares.max())):
            if iteration % _REWEIGH_EVERY == 0 and used:
                for c, descent in enumerate(descents):
                    descent.measure()
                    if search is not None and iteration and descent.counts.weights.any():
                        determined, penalties = judges[c].weigh(own[c, used])
                        own[c, used] = balance(search.caution * determined, penalties)
                        search.determined[level, c] = determined + 1e-9
                    descent.reweigh(own[c, used])
            for descent, share in zip(descents, shares, strict=True):
                if iteration < counts[level] * share:
                    descent.advance()
                done += 1 / 4**level / len(descents)
                yield Progress("Sharpening", min(done / total, 1), None, estimate)
    return descents


def _estimate(descents: list[Descent], finer: list[Shape]) -> Array:
    """(Z, Y, X, channels) on the finest grid, given the shapes of the `finer` ones."""
    image = np.stack([descent.light for descent in descents], axis=-1)
    for shape in reversed(finer):
        image = double(image, shape, 1) / 4
    return image
