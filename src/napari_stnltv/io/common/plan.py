"""Settle, before any work, whether and how a format can hold a scene."""

from dataclasses import replace

import numpy as np
from numpy.typing import DTypeLike

from napari_stnltv.io.common import envelope
from napari_stnltv.io.common.contract import Writer
from napari_stnltv.io.common.encode import stored_nodata
from napari_stnltv.io.common.layout import checked, sizes, without_echo
from napari_stnltv.scene import Scene


def plan(writer: Writer, scene: Scene, dtype: DTypeLike | None) -> tuple[Scene, np.dtype]:
    """Return the scene as it will be described in the file, and the stored type."""
    scene = checked(without_echo(scene))
    if writer.axes is not None:
        if scene.axes is None:
            raise ValueError(
                f"{writer.name} needs the axes of this array of shape {scene.data.shape}: "
                "give them, for example 'ZYX' or 'YXC', or write .npy."
            )
        beyond = [a for a, size in sizes(scene).items() if size > 1 and a not in writer.axes]
        if beyond:
            raise ValueError(
                f"{writer.name} cannot hold the {' and '.join(beyond)} of a {scene.axes} image: "
                "write .ome.tif or .ome.zarr."
            )
    stored = _stored_dtype(writer, scene, dtype)
    scene = replace(scene, nodata=stored_nodata(scene.nodata, stored))
    writer.check(scene, stored)
    envelope.dumps(scene)
    return scene, stored


def _stored_dtype(writer: Writer, scene: Scene, dtype: DTypeLike | None) -> np.dtype:
    if dtype is None:
        own = np.dtype(scene.data.dtype)
        holding = (name for name in writer.dtypes if np.can_cast(own, name))
        if own.name in writer.dtypes:
            return np.dtype(own.name)
        return np.dtype(next(holding, writer.default_dtype(scene)))
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = repr(dtype)
    if name not in writer.dtypes:
        raise ValueError(
            f"{writer.name} cannot hold {name}: choose one of {', '.join(writer.dtypes)}, "
            "or another format."
        )
    return np.dtype(name)
