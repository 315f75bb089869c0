"""The options that undo what the instrument did."""

import argparse
import re
from pathlib import Path

from napari_stnltv.cli.arguments import names_a_file, path
from napari_stnltv.pipeline.request.settings import NODATA_FILLS, STRIPE_MODES


def add_corrections(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the instrument")
    add, light = group.add_argument, group.add_mutually_exclusive_group().add_argument
    add("--dark", type=path, metavar="FILE", help="a dark frame, stack or lines, to subtract")
    light("--flat", type=path, metavar="FILE", help="a flat field, which evens the light out")
    light("--white", type=path, metavar="FILE", help="a white reference, which gives reflectance")
    add(
        "--channel-shifts",
        type=_shifts,
        metavar="SHIFTS",
        help="align the channels: auto; off; Y,X or Z,Y,X in pixels for each, as in 0,0:1.5,-2; "
        "or an earlier result, such as that of beads, or its settings file",
    )
    add("--stripes", choices=STRIPE_MODES, help="along rows or columns; by default found")
    for flag, fault in (
        ("--hot-pixels", "hot pixels and cosmic rays"),
        ("--ripple", "a periodic ripple"),
        ("--comb", "odd rows that lie beside the even ones"),
    ):
        summary = f"whether to look for {fault}; by default yes"
        add(flag, action=argparse.BooleanOptionalAction, help=summary)
    add("--fill-nodata", choices=NODATA_FILLS, help="by default holes, and not the scene's border")


def _shifts(text: str) -> str | Path | tuple[tuple[float, ...], ...]:
    if text in ("auto", "off"):
        return text
    if names_a_file(text):
        return path(text)
    try:
        channels = re.split("[:;]", text)
        shifts = tuple(tuple(map(float, each.split(","))) for each in channels)
    except ValueError:
        shifts = ()
    if {len(shift) for shift in shifts} not in ({2}, {3}):
        raise argparse.ArgumentTypeError(
            "expected auto, off, a file, or Y,X or Z,Y,X for each channel as in 0,0:1.5,-2, "
            f"not {text!r}"
        )
    return shifts
