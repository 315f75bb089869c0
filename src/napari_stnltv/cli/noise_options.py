"""The options that simulate noise, and those that measure it."""

import argparse
import re
from pathlib import Path

from napari_stnltv.cli.arguments import listed, names_a_file, path
from napari_stnltv.cli.blur_options import add_blur


def add_degradation(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", type=path, metavar="IN", help="a clean image")
    parser.add_argument("output", type=path, metavar="OUT", help="the measurements")
    model = parser.add_argument_group("model")
    add_blur(model)
    add = model.add_argument
    add(
        "--sigma",
        "--noise",
        type=listed(float, "10 or 10,12,8"),
        default=0.0,
        help="the standard deviation of Gaussian noise, or one for each channel",
    )
    add("--photons", type=float, metavar="N", help="Poisson noise, with N at the brightest sample")
    add("--correlation", type=float, default=0.0, metavar="R", help="between adjacent pixels")
    add("--channel-correlation", type=float, default=0.0, metavar="R", help="between channels")
    for lines in ("row", "column"):
        summary = f"the standard deviation of stripes along {lines}s"
        add(f"--{lines}-offsets", type=float, default=0.0, metavar="SIGMA", help=summary)
    add("--dead-lines", type=float, default=0.0, metavar="SHARE", help="of columns made dead")
    add("--impulses", type=float, default=0.0, metavar="SHARE", help="of samples made wrong")
    add("--missing", type=float, default=0.0, metavar="SHARE", help="of samples dropped, as 0.9")
    add("--downsample", type=int, default=1, metavar="N", help="average N by N pixels into one")
    add("--seed", type=int, default=0, help="the same seed gives the same measurements")


def add_noise_command(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", type=path, metavar="IN", help="an image")
    add(
        "--region",
        type=_region,
        metavar="AREA",
        help="where there is nothing but noise: rows and columns as in 0:64,100:200, or an image "
        "that is not zero there",
    )
    add("--output", type=path, metavar="FILE", help="a settings file, for restore --settings")
    add("--overwrite", action="store_true", help="replace that file")


def _region(text: str) -> Path | tuple[slice, slice]:
    if found := re.fullmatch(r"(\d*):(\d*), *(\d*):(\d*)", text):
        top, bottom, left, right = (int(end) if end else None for end in found.groups())
        return slice(top, bottom), slice(left, right)
    if not names_a_file(text):
        raise argparse.ArgumentTypeError(
            f"expected rows and columns such as 0:64,100:200, or a file, not {text!r}"
        )
    return path(text)
