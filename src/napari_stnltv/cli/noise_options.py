"""The options that simulate noise, and those that measure it."""

import argparse

from napari_stnltv.cli.arguments import listed, path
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
    add("--impulses", type=float, default=0.0, metavar="SHARE", help="of samples made wrong")
    add("--missing", type=float, default=0.0, metavar="SHARE", help="of samples dropped, as 0.9")
    add("--downsample", type=int, default=1, metavar="N", help="average N by N pixels into one")
    add("--seed", type=int, default=0, help="the same seed gives the same measurements")
