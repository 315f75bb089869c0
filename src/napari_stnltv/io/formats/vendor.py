"""Microscope makers' formats (Nikon ND2, Zeiss CZI, Leica LIF), through BioIO."""

from pathlib import Path

from napari_stnltv.io.common.contract import Reader, Request
from napari_stnltv.io.common.errors import FileFormatError, require
from napari_stnltv.io.common.layout import arrange, with_spacing
from napari_stnltv.io.common.series import choose
from napari_stnltv.scene import Scene

_PLUGINS = {".nd2": "bioio_nd2", ".czi": "bioio_czi", ".lif": "bioio_lif"}


def _read(path: Path, request: Request) -> Scene:
    suffix = path.suffix.lower()
    bioio = require("bioio", f"Reading {suffix}", "bioio")
    plugin = require(_PLUGINS[suffix], f"Reading {suffix}", "bioio")
    image = bioio.BioImage(path, reader=plugin.Reader)
    image.set_scene(choose(path, list(image.scenes), request.variable))

    order = image.dims.order
    # The CZI plugin's Dask array is wrong for colour images, so those are loaded.
    data = image.dask_data if request.lazy and "S" not in order else image.data
    size = dict(zip(order, data.shape, strict=True))
    names = tuple(str(name) for name in image.channel_names or ())
    if size.get("S", 1) > 1:
        # The colours of a camera become channels, and CZI stores them as blue, green, red.
        order, data = "TZYXC", arrange(data, order, "TZYXCS")
        data = data[..., ::-1] if suffix == ".czi" and size["S"] == 3 else data
        data = data.reshape(*data.shape[:4], -1)
        size, names = dict(zip(order, data.shape, strict=True)), ()
    axes = "".join(axis for axis in order if size[axis] > 1 or axis in "YX")
    if not set(axes) <= set("TZCYX"):
        raise FileFormatError(
            f"{path} has the axes {axes}, but only T, Z, C, Y, X are read: export a part of it."
        )
    scene = Scene(
        arrange(data, order, axes).astype(data.dtype.newbyteorder("="), copy=False),
        axes,
        channel_names=names if len(names) == size.get("C", 1) else None,
    )
    steps = image.physical_pixel_sizes
    return with_spacing(scene, {axis: abs(getattr(steps, axis) or 0) for axis in "ZYX"}, "µm")


READER = Reader("ND2, CZI or LIF", tuple(_PLUGINS), _read, ("variable",))
