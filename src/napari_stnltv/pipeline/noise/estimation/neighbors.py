"""What the next plane or frame says of the noise: the scene repeats in it, and noise does not."""

from dataclasses import dataclass

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.pipeline.noise.estimation import quiet_blocks
from napari_stnltv.pipeline.noise.estimation.correlated import FEWEST_BLOCKS, levels_of
from napari_stnltv.pipeline.noise.estimation.quiet_blocks import FINE, FINEST, LOW, Levels

_BLOCKS = 600
# Of the fine grain, the share that must be new in the next plane for it to count as independent.
_INDEPENDENT = 0.75
# With less than this, the planes are copies.
_COPIES = 0.02


@dataclass(frozen=True, eq=False)
class Neighbors:
    """Planes, and their `differences` from the next ones, scaled to hold as much noise.

    `fresh` is the share of the planes' fine grain that the differences hold, and `white` whether
    that grain is white. `coarse` is the share that they hold of the coarser detail.
    """

    planes: list[Array]
    differences: list[Array]
    fresh: float
    white: bool
    coarse: float

    @classmethod
    def of(cls, stacks: list[Array]) -> "Neighbors | None":
        """Along the first axis of standardised (planes, ..., Y, X, channels)."""
        stacks = [stack for stack in stacks if stack.ndim > 3 and len(stack) > 1]
        if not stacks:
            return None
        planes = [stack[:-1] for stack in stacks]
        differences = [np.diff(stack, axis=0) / np.float32(2**0.5) for stack in stacks]
        own, level, _ = levels_of(planes, planes, _BLOCKS)
        changes, _, usable = levels_of(planes, differences, _BLOCKS)
        shares, slopes, coarse = [], [], []
        for c in np.flatnonzero(usable.sum(axis=1) >= FEWEST_BLOCKS):
            levels = Levels(own[c, usable[c]], level[c, usable[c]])
            changed = quiet_blocks.ring_energies(changes[c, usable[c]])
            ratios = changed.sum(axis=1) / (levels.energies.sum(axis=1) + 1e-20)
            shares.append(np.median(ratios[:, [levels.ring, FINEST]], axis=0).max())
            coarse.append(np.median(ratios[:, LOW]))
            slopes.append(np.median(levels.table[:, FINE] / levels.table[:, FINEST]))
        if not shares:
            return None
        fresh, slope, rest = np.median([shares, slopes, coarse], axis=1).tolist()
        return cls(planes, differences, fresh, slope < 1.35, rest)

    @property
    def cancels_scene(self) -> bool:
        """Whether the differences hold all of the noise, and clearly less of the scene."""
        return self.independent and self.coarse < _INDEPENDENT * min(self.fresh, 1)

    @property
    def independent(self) -> bool:
        return self.fresh > _INDEPENDENT

    @property
    def still_texture(self) -> bool:
        """Whether, along time, the fine grain is mostly the scene's."""
        return _COPIES < self.fresh <= _INDEPENDENT and not self.white
