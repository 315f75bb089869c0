"""The options that describe a blur."""

import argparse
from typing import Any

from napari_stnltv.cli.arguments import listed, path
from napari_stnltv.optics.microscope import DIRECTIONS, MEANINGS, PER_CHANNEL

_METAVARS = {"modality": "KIND", "direction": f"{{{','.join(DIRECTIONS)}}}"}


def add_blur(group: Any) -> None:
    add = group.add_mutually_exclusive_group().add_argument
    add("--psf", type=path, metavar="FILE", help="the blur, as the image of a bead or a kernel")
    add("--beads", type=path, metavar="FILE", help="the blur, measured on a field of beads")
    add(
        "--blur",
        type=listed(float, "1.5 or 2,1,1"),
        metavar="SIGMA",
        help="a Gaussian blur: its standard deviation in pixels, or Y,X or Z,Y,X",
    )
    add(
        "--optics",
        action="store_true",
        help="the blur of the optics that the file states; the next options complete or replace "
        "them, and imply this one",
    )
    _add_optics_from(add)
    _add_optics(group)


def add_psf_command(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("output", type=path, metavar="OUT", help="the file to write")
    add("--like", type=path, metavar="IMAGE", help="take the optics and the spacing from this file")
    _add_optics_from(add)
    add("--beads", type=path, metavar="FILE", help="measure the PSF on this field of beads instead")
    add(
        "--spacing",
        type=listed(float, "0.3,0.1,0.1"),
        metavar="Z,Y,X",
        help="in µm, or Y,X for the plane in focus; with --beads, that of their file",
    )
    add("--axes", help="of the file that is read, if it has none or is wrong")
    add("--overwrite", action="store_true", help="replace an existing file")
    _add_optics(parser.add_argument_group("optics"))


def add_fit(group: Any) -> None:
    group.add_argument(
        "--fit-psf",
        action=argparse.BooleanOptionalAction,
        help="whether optics get the aberration that a stack clearly shows; by default they do",
    )


def _add_optics_from(add: Any) -> None:
    add(
        "--optics-from",
        type=path,
        metavar="FILE",
        help="the optics as fitted in an earlier result, or in its settings file",
    )


def _add_optics(group: Any) -> None:
    for name, meaning in MEANINGS.items():
        each = name in PER_CHANNEL
        group.add_argument(
            f"--{name.replace('_', '-')}",
            type=_values if each else _value,
            metavar=_METAVARS.get(name, "VALUE"),
            help=meaning + "; or one for each channel, with commas" * each,
        )


def _value(text: str) -> float | str | None:
    """A number or a word, which `Optics` checks; None for a channel that is left out."""
    try:
        return float(text)
    except ValueError:
        return text.strip() or None


def _values(text: str) -> Any:
    return tuple(map(_value, text.split(","))) if "," in text else _value(text)
