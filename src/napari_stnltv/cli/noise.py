"""``stnltv noise``."""

import argparse
from pathlib import Path

import numpy as np

from napari_stnltv import io
from napari_stnltv.cli import files
from napari_stnltv.core.arrays import Array
from napari_stnltv.core.memory import require_memory
from napari_stnltv.pipeline.region import estimate_noise
from napari_stnltv.pipeline.request.axes import arrange
from napari_stnltv.pipeline.request.findings import describe_noise
from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.scene import Scene


def run(args: argparse.Namespace) -> int:
    scene = files.open_image(args.input, args)
    axes = files.require_axes(scene, args.input)
    if args.output is not None:
        files.check_single(args.output, args.overwrite)
    region = None if args.region is None else _mask(args.region, scene, axes)
    noise = estimate_noise(scene, region=region)
    print(*describe_noise(noise, scene.channel_names), sep="\n")
    if args.output is not None:
        Settings(noise=noise).save(args.output)
        print(f"To use it: stnltv restore IN OUT --settings {args.output}")
    return 0


def _mask(region: Path | tuple[slice, slice], scene: Scene, axes: str) -> Array:
    if isinstance(region, Path):
        marked = io.read(region)
        mask = np.asarray(marked.data) != 0
        own = marked.axes or "ZYX"[-mask.ndim :]
        if "C" in own:
            mask = mask.any(axis=own.index("C"), keepdims=True)
        return arrange(mask, own, axes)
    rows, columns = (scene.data.shape[axes.index(letter)] for letter in "YX")
    require_memory(rows * columns, f"A mask of {rows} x {columns}", "Use a part of the image.")
    mask = np.zeros((rows, columns), bool)
    if any((span.stop or 0) > length for span, length in zip(region, mask.shape, strict=True)):
        raise ValueError(
            f"The region reaches beyond the image's {len(mask)} rows and {mask.shape[1]} columns."
        )
    mask[region] = True
    return arrange(mask, "YX", axes)
