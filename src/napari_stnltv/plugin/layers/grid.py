"""Where a layer's samples lie in the world."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_stnltv.core.arrays import Array


@dataclass(frozen=True, eq=False)
class Grid:
    """A copy of a layer's transform, with a letter of `axes` for each of its dimensions."""

    axes: str
    scale: Array
    translate: Array
    rotate: Array
    shear: Array
    affine: Array
    units: tuple[Any, ...]
    axis_labels: tuple[str, ...]

    @classmethod
    def of(cls, layer: Any, axes: str) -> "Grid":
        shear = np.array(layer.shear)
        if shear.ndim == 1:
            shear = np.eye(layer.ndim)
            shear[np.triu_indices(layer.ndim, 1)] = layer.shear
        return cls(
            axes[: layer.ndim],
            np.array(layer.scale, float),
            np.array(layer.translate, float),
            np.array(layer.rotate),
            shear,
            np.array(layer.affine.affine_matrix),
            tuple(layer.units),
            tuple(layer.axis_labels),
        )

    @classmethod
    def blank(cls, axes: str) -> "Grid":
        n = len(axes)
        matrices = np.eye(n), np.eye(n), np.eye(n + 1)
        return cls(axes, np.ones(n), np.zeros(n), *matrices, ("pixel",) * n, tuple(axes))

    def resampled(self, zoom: float, corner: Mapping[str, float]) -> "Grid":
        """The grid that starts at the sample `corner` and is `zoom` times finer in Y and X."""
        step = np.array([1 / zoom if letter in "YX" else 1 for letter in self.axes])
        # A coordinate is a pixel's centre, and it is the pixels' outer edges that must stay.
        first = np.array([corner.get(letter, 0) for letter in self.axes]) + (step - 1) / 2
        moved = self.rotate @ self.shear @ (self.scale * first)
        return replace(self, scale=self.scale * step, translate=self.translate + moved)

    def spanning(self, lengths: Mapping[str, int]) -> "Grid":
        """The grid on which one sample covers so many along these axes, at any slider position."""
        count = np.array([lengths.get(letter, 1) for letter in self.axes])
        moved = self.rotate @ self.shear @ (self.scale * (count - 1) / 2)
        return replace(self, scale=self.scale * count, translate=self.translate + moved)

    def indices(self, world: Array) -> Array:
        """The fractional indices of points, whose last coordinates count, as they do in napari."""
        linear = self.affine[:-1, :-1] @ self.rotate @ self.shear * self.scale
        origin = self.affine[:-1, :-1] @ self.translate + self.affine[:-1, -1]
        lacking = max(len(origin) - world.shape[-1], 0)
        world = np.pad(world, [(0, 0)] * (world.ndim - 1) + [(lacking, 0)])
        return (world[..., -len(origin) :] - origin) @ np.linalg.inv(linear).T

    def layer_options(self, axes: str) -> dict[str, Any]:
        """The arguments for a layer with the dimensions `axes`, which may be fewer or more."""
        old = [self.axes.find(letter) for letter in axes]

        def each(values: Any, default: Any) -> list[Any]:
            return [values[i] if i >= 0 else default for i in old]

        def square(matrix: Array, index: list[int]) -> Array:
            known = np.array(index) >= 0
            return np.where(
                np.outer(known, known), matrix[np.ix_(index, index)], np.eye(len(index))
            )

        return {
            "scale": each(self.scale, 1.0),
            "translate": each(self.translate, 0.0),
            "rotate": square(self.rotate, old),
            "shear": square(self.shear, old),
            "affine": square(self.affine, [*old, len(self.axes)]),
            "units": each(self.units, "pixel"),
            "axis_labels": [
                self.axis_labels[i] if i >= 0 else letter
                for i, letter in zip(old, axes, strict=True)
            ],
        }


def mapping(source: Any, target: Any) -> tuple[Array, Array]:
    """(matrix, offset) from one layer's indices to another's, over the last axes that both have."""
    shared = min(source.ndim, target.ndim)
    corners = np.vstack([np.zeros(source.ndim), np.eye(source.ndim)[-shared:]])
    seen = np.array([target.world_to_data(source.data_to_world(c)) for c in corners])[:, -shared:]
    return (seen[1:] - seen[0]).T, seen[0]
