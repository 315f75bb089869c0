"""From an image of beads to the PSF that a restoration takes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_stnltv.core.arrays import check_number, real_array
from napari_stnltv.optics.beads import average_bead
from napari_stnltv.optics.kernels import stack_kernels
from napari_stnltv.scene import Scene


def psf_from_beads(
    image: Any, axes: str | None = None, *, spacing: Sequence[float] | None = None
) -> Scene:
    """Measure the point spread function on an image of beads smaller than the resolution.

    The beads are found; those that are saturated, clumped, crowded or cut by the edge are left
    out; and the rest are aligned to a fraction of a voxel, averaged and freed of the background.

    Parameters
    ----------
    image
        A `Scene`, which brings its axes and spacing, or an array. Each channel gets its own PSF.
    axes
        A letter of Z, C, Y, X for each axis. By default YX or ZYX.
    spacing
        The distance between samples along each of Z, Y and X, in µm and in the image's order.

    Returns
    -------
    A `Scene` with the axes (Z,) Y, X and, for several channels, C. `restore` takes it as `psf`,
    and resamples it to the image's voxels. ``extra["beads"]`` has the number of beads that were
    averaged in each channel.
    """
    scene = image if isinstance(image, Scene) else Scene(image)
    data = real_array(scene.data, "The image of beads", np.float32)
    axes = (axes or scene.axes or {2: "YX", 3: "ZYX"}.get(data.ndim, "")).upper()
    sizes = dict(zip(axes, data.shape, strict=False))
    long = [letter for letter in "CZYX" if sizes.get(letter, 1) > 1]
    if len(sizes) != data.ndim or long[-2:] != ["Y", "X"] or len(long) != data.squeeze().ndim:
        raise ValueError(
            f"Beads of shape {data.shape} do not go with axes={axes!r}. Give one time point, and "
            "a letter of Z, C, Y, X for each axis."
        )
    kept = [letter for letter in axes if letter in long]
    data = data.squeeze().transpose([kept.index(letter) for letter in long])
    averages = [average_bead(channel) for channel in (data if "C" in long else [data])]
    kernels, counts = zip(*averages, strict=True)

    letters = [letter for letter in axes if letter in "ZYX"]
    given = scene.spacing if spacing is None else spacing
    if given is not None and len(given) != len(letters):
        raise ValueError(f"spacing has {len(given)} entries. Give one for each of {letters}.")
    own = "".join(long).lstrip("C")
    steps = None if given is None else [given[letters.index(letter)] for letter in own]
    return Scene(
        (stack_kernels(kernels) if "C" in long else kernels[0]).astype(np.float32),
        own + "C" * ("C" in long),
        None if steps is None else tuple(check_number(v, "Each spacing", True) for v in steps),
        scene.unit if spacing is None else "µm",
        channel_names=scene.channel_names if "C" in long else None,
        optics=scene.optics,
        extra={"beads": counts},
    )
