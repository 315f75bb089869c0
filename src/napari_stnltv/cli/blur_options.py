"""The options that describe a blur."""

from typing import Any

from napari_stnltv.cli.arguments import listed, path


def add_blur(group: Any) -> None:
    add = group.add_mutually_exclusive_group().add_argument
    add("--psf", type=path, metavar="FILE", help="the blur, as the image of a bead or a kernel")
    add(
        "--blur",
        type=listed(float, "1.5 or 2,1,1"),
        metavar="SIGMA",
        help="a Gaussian blur: its standard deviation in pixels, or Y,X or Z,Y,X",
    )
