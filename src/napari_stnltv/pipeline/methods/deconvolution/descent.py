"""Accelerated Richardson–Lucy steps with a prior, for one channel on one grid.

The unknown is the root of the light above the background. In it, Richardson–Lucy is plain
gradient descent, photon noise is about the same everywhere, and no light is ever negative. The
prior is the size of the root's second differences along five directions, each pooled over a few
voxels; it is met by reweighting, so smoothing runs along filaments and membranes and not across.
"""

import math
from functools import partial

import numpy as np

from napari_stnltv.core.arrays import Array, flat_steps
from napari_stnltv.core.kernels import deblurring, pool
from napari_stnltv.core.kernels.pointwise import spread
from napari_stnltv.pipeline.methods.deconvolution.convolution import Convolution
from napari_stnltv.pipeline.methods.deconvolution.counts import Counts

DIRECTIONS = np.array([(1, 0, 0), (0, 1, 0), (0, 0, 1), (0, 1, 1), (0, 1, -1)])
# Of the step that cannot overshoot. With momentum, four thirds diverges.
_STEP = 1.2
# Second differences with less energy than this are smoothed alike. Lower favours flat areas.
FLAT = 3e-4
# A higher limit on a weight smooths flat areas more, and slows the iteration there.
STIFFEST = 40.0
# Averages that pool the energies, as (axis, share of each neighbour). Wider pooling is steadier
# in noise, and narrower follows fine structure.
_POOLING = ((0, 0.2), (1, 0.33), (2, 0.33), (1, 0.15), (2, 0.15))
# Where the image holds less than this share of a voxel's light, the voxel is left to the prior.
_UNSEEN = 1e-3
_LEAST_ROOT = 1e-3
# A new anchor sets the momentum back to that of this step. Later is faster, and overshoots more.
_RESTART = 3


class Descent:
    """The iteration from `root`, on the domain of `blur`. `haze` is light from beyond it.

    Steps are longer where the image holds less of a voxel's light, which weakens the prior there.
    That is made up for, up to `edges` times what the voxel that is seen best needs.
    """

    def __init__(
        self, counts: Counts, blur: Convolution, edges: float, root: Array, haze: Array | None
    ) -> None:
        self.counts, self.blur, self._haze = counts, blur, haze
        self.used = [
            d for d, way in enumerate(DIRECTIONS) if min(np.array(root.shape)[way != 0]) > 2
        ]
        self._strides = flat_steps(root.shape) * (np.array(root.shape) > 2)
        self._offsets = DIRECTIONS[self.used] @ self._strides
        # The fields have zeros before and after them, so that no stencil needs a test.
        self._guard = 2 * int(self._offsets.max(initial=0))
        self._pieces = [
            (self._guard + part.start, self._guard + part.stop) for part in pool.pieces(root.size)
        ]
        size = root.size + 2 * self._guard
        self._root, self._ahead, self._pull, self._reach, self._step = np.zeros((5, size), "f4")
        self.weights = np.zeros((len(self.used), size), np.float32)
        self.root[...] = self.field(self._ahead)[...] = np.maximum(root, _LEAST_ROOT)
        self._steps = 0
        self._anchor: tuple[Array, Array] | None = None

        reach, self._curvature = self.field(self._reach), np.empty(root.shape, np.float32)
        blur.backward(counts.weights, reach)
        np.reciprocal(np.maximum(reach, _UNSEEN), out=reach)
        self._firmest = np.float32(edges * reach.min())
        # Where the background outweighs the light, steps may be longer than Richardson–Lucy's.
        light = np.maximum(counts.data, self.fitted()) + np.float32(math.sqrt(counts.least))
        blur.backward(counts.weights * light / counts.variance(light), self._curvature)
        self._curvature = 4 * np.maximum(self._curvature * reach, 0) + np.float32(0.05)
        self._set_step(self._curvature)

    def field(self, flat: Array) -> Array:
        """A view of a flat array with the domain's shape."""
        return flat[self._guard : len(flat) - self._guard].reshape(self.blur.domain)

    @property
    def root(self) -> Array:
        return self.field(self._root)

    @property
    def light(self) -> Array:
        """The estimate within the image."""
        return np.square(self.root[self.blur.inside])

    def fitted(self, root: Array | None = None) -> Array:
        """The image that the estimate would give."""
        image = self.blur.forward(self.root if root is None else root)
        if self._haze is not None:
            image += self._haze
        return image

    def measure(self) -> None:
        """Fill `weights` with the pooled energies of the second differences."""
        passes = [(int(self._strides[a]), np.float32(s)) for a, s in _POOLING if self._strides[a]]
        for row, offset, way in zip(
            self.weights, self._offsets, DIRECTIONS[self.used], strict=True
        ):
            source, out = (self._pull, row) if len(passes) % 2 else (row, self._pull)
            self._each(partial(deblurring.square_bends, self._ahead, offset, source))
            self._clear_edges(source, way)
            for stride, side in passes:
                self._each(partial(deblurring.average, source, stride, side, out))
                source, out = out, source

    def reweigh(self, strengths: Array) -> None:
        """Turn the energies into weights, with a strength for each direction that is used."""
        for row, strength, way in zip(self.weights, strengths, DIRECTIONS[self.used], strict=True):
            spread(deblurring.weigh_bends, (self.field(row),), strength, FLAT, STIFFEST)
            self._clear_edges(row, way)
        self.weights *= np.minimum(self._reach, self._firmest)
        self._set_step(self._curvature)

    def anchor(self, target: Array, stiffness: Array) -> None:
        """Add ½ stiffness · (light − target)² within the image, and start the momentum again."""
        wide = [(m, m) for m in self.blur.margins]
        self._set_step(
            self._curvature + np.pad(6 * np.maximum(target, self.light) * stiffness, wide)
        )
        self._anchor = np.pad(target, wide), np.pad(stiffness, wide) / self.field(self._reach)
        self._ahead[:], self._steps = self._root, _RESTART

    def _set_step(self, curvature: Array) -> None:
        step = self.field(self._step)
        self._each(partial(deblurring.bound_curvature, self.weights, self._offsets, self._step))
        step += curvature
        np.divide(np.float32(_STEP), step, out=step)

    def advance(self) -> None:
        counts, momentum = self.counts, np.float32(self._steps / (self._steps + 3))
        residual = self.fitted(self.field(self._ahead))
        arrays = residual, counts.data, counts.weights
        spread(deblurring.weigh_residual, arrays, counts.dark, counts.gain, counts.least)
        self.blur.backward(residual, self.field(self._pull))
        if self._anchor is not None:
            moving = self.field(self._pull), self.field(self._ahead)
            spread(deblurring.pull_towards, (*moving, *self._anchor))
        fields = self._root, self._ahead, self._pull, self._reach, self._step, self.weights
        least = np.float32(_LEAST_ROOT)
        self._each(partial(deblurring.descend, *fields, self._offsets, momentum, least))
        self._ahead, self._pull = self._pull, self._ahead
        self._steps += 1

    def _each(self, kernel: partial[None]) -> None:
        pool.run(lambda piece: kernel(*piece), self._pieces)

    def _clear_edges(self, flat: Array, way: Array) -> None:
        for axis in np.flatnonzero(way):
            np.moveaxis(self.field(flat), axis, 0)[[0, -1]] = 0
