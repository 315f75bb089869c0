"""Warping and downsampling, and the super-resolution model made of them."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from napari_stnltv.core.arrays import Array, Shape, check_count, real_array
from napari_stnltv.core.fill import fill_missing
from napari_stnltv.core.operators.base import Operator, misfit
from napari_stnltv.core.operators.blur import Blur


def _cubic_taps(shift: float) -> Array:
    """Keys' cubic interpolation as a centred kernel that moves an image by `shift`."""
    reach = math.ceil(abs(shift)) + (shift != round(shift))
    d = np.abs(np.arange(-reach, reach + 1) - shift)
    near, far = (1.5 * d - 2.5) * d * d + 1, ((2.5 - 0.5 * d) * d - 4) * d + 2
    return np.where(d <= 1, near, np.where(d < 2, far, 0))


class Shift(Blur):
    """A translation by cubic interpolation, the image being mirrored at its border.

    Parameters
    ----------
    shift
        In pixels, for each of the last spatial axes. Content moves towards higher indices.
    """

    def __init__(self, shift: Sequence[float]) -> None:
        steps = real_array(shift, "shift", np.float64)
        if steps.ndim != 1 or len(steps) < 2:
            raise ValueError(f"shift must be (y, x) or (z, y, x), not {shift!r}.")
        super().__init__(reduce(np.multiply.outer, map(_cubic_taps, steps)))

    def _output_shape(self, shape: Shape) -> Shape:
        if self.psf.ndim >= len(shape):
            raise misfit("The shift", (self.psf.ndim,), shape)
        return shape


class Downsample(Operator):
    """The mean of each `factor` × `factor` block in Y and X, as a camera's larger pixels take it.

    Parameters
    ----------
    factor
        A whole number that divides the image's height and width.
    """

    def __init__(self, factor: int) -> None:
        self.factor = check_count(factor, "factor")

    def _forward(self, x: Array) -> Array:
        f = self.factor
        return sum(x[..., i::f, j::f, :] for i in range(f) for j in range(f)) / x.dtype.type(f * f)

    def _backward(self, y: Array, shape: Shape) -> Array:
        return self._enlarge(y / self.factor**2)

    def _enlarge(self, y: Array) -> Array:
        return y.repeat(self.factor, axis=-2).repeat(self.factor, axis=-3)

    def _norm(self, shape: Shape) -> float:
        return 1 / self.factor

    def _output_shape(self, shape: Shape) -> Shape:
        *rest, height, width, channels = shape
        if height % self.factor or width % self.factor:
            raise ValueError(
                f"An image of shape {shape} does not divide into blocks of shape "
                f"{(self.factor, self.factor)}. Crop it to a multiple of {self.factor}."
            )
        return (*rest, height // self.factor, width // self.factor, channels)

    def _input_shape(self, shape: Shape) -> Shape:
        return (*shape[:-3], *(n * self.factor for n in shape[-3:-1]), shape[-1])

    def _guess(self, y: Array, shape: Shape) -> Array:
        return ndimage.uniform_filter(
            self._enlarge(fill_missing(y)), self.factor | 1, axes=(-3, -2)
        )


class SuperResolution(Operator):
    """Warp, blur and downsample an image into one coarse frame or several.

    Parameters
    ----------
    factor
        How many fine pixels a coarse one spans, in Y and in X.
    shifts
        A (y, x) row for each frame: how far its content has moved, in coarse pixels (see
        `estimate_shifts`). The frames then make up a new first axis. None is a single frame.
    psf
        The blur on the fine grid, as for `Blur`, besides that of the coarse pixels' area.

    Notes
    -----
    Frame b is ``Downsample(factor) @ Blur(psf) @ Shift(factor * shifts[b])`` (Chierchia et al.
    2014, §2.1).
    """

    def __init__(
        self, factor: int, shifts: ArrayLike | None = None, psf: ArrayLike | None = None
    ) -> None:
        self._coarsen = Downsample(factor)
        self.factor = self._coarsen.factor
        self.shifts = None if shifts is None else real_array(shifts, "shifts", np.float64).copy()
        if self.shifts is not None and (self.shifts.ndim != 2 or self.shifts.shape[1] != 2):
            raise ValueError(f"shifts has shape {self.shifts.shape}. Give a (y, x) for each frame.")
        self.psf = None if psf is None else Blur(psf).psf
        camera = self._coarsen if psf is None else self._coarsen @ Blur(psf)
        self._frames = [camera]
        if self.shifts is not None:
            self._frames = [camera @ Shift(list(self.factor * shift)) for shift in self.shifts]

    @property
    def _least_output_axes(self) -> int:
        return 3 if self.shifts is None else 4

    def _forward(self, x: Array) -> Array:
        frames = [frame._forward(x) for frame in self._frames]
        return frames[0] if self.shifts is None else np.stack(frames)

    def _backward(self, y: Array, shape: Shape) -> Array:
        parts = zip(self._frames, [y] if self.shifts is None else y, strict=True)
        return reduce(np.add, (frame._backward(part, shape) for frame, part in parts))

    def _norm(self, shape: Shape) -> float:
        return math.hypot(*(frame._norm(shape) for frame in self._frames))

    def _output_shape(self, shape: Shape) -> Shape:
        frame = self._frames[0]._output_shape(shape)
        return frame if self.shifts is None else (len(self._frames), *frame)

    def _input_shape(self, shape: Shape) -> Shape:
        if self.shifts is not None and (len(shape) < 4 or shape[0] != len(self.shifts)):
            raise misfit("shifts, with a row for each frame,", self.shifts.shape, shape)
        return self._coarsen._input_shape(shape if self.shifts is None else shape[1:])

    def _guess(self, y: Array, shape: Shape) -> Array:
        if self.shifts is None:
            return self._frames[0]._guess(y, shape)
        aligned = (
            Shift(list(-self.factor * shift))._forward(operator._guess(frame, shape))
            for operator, shift, frame in zip(self._frames, self.shifts, y, strict=True)
        )
        return reduce(np.add, aligned) / len(y)
