"""The commands and their options."""

import argparse
import re
from typing import Any, NoReturn

from napari_stnltv import __version__
from napari_stnltv.cli.arguments import listed, path
from napari_stnltv.cli.blur_options import add_blur, add_fit, add_psf_command
from napari_stnltv.cli.correction_options import add_corrections
from napari_stnltv.cli.noise_options import add_degradation, add_noise_command
from napari_stnltv.cli.report import add_report
from napari_stnltv.pipeline.request.settings import METHODS, TIME_MODES


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        # Before Python 3.14, a value such as -1,2 or -3e38 would be taken for an option.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"stnltv: error: {message}. See {self.prog} --help.\n")


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="stnltv",
        description="Restore multichannel images from noise, blur and missing samples.",
        epilog="For a command's options: stnltv COMMAND --help",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, module, summary, fill in (
        ("restore", "runs.batch", "remove noise and blur, and fill in what is missing", _restore),
        ("unmix", "runs.batch", "find how much of each known spectrum every pixel holds", _unmix),
        (
            "psf",
            "psf",
            "write a PSF, computed from the optics or measured on beads",
            add_psf_command,
        ),
        ("noise", "noise", "measure an image's noise, in an empty area if one is given", _noise),
        ("degrade", "degrade", "simulate blur, noise and missing samples", _degrade),
        ("compare", "compare", "measure how close images are to a reference", _compare),
        ("report", "report", "write a page on which a result can be checked", _report),
        ("info", "info", "show what is understood of a file", _info),
        ("demo", "demo", "try it on a sample image", _demo),
    ):
        command = commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            allow_abbrev=False,
        )
        fill(command)
        command.add_argument("--debug", action="store_true", help="show an error's traceback")
        command.set_defaults(module=module)
    return parser


def _reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading").add_argument
    add("--axes", help="a letter of T, Z, C, Y, X for each axis, if the file has none or is wrong")
    add("--variable", metavar="NAME", help="one image of a file, by the name or number in info")
    add(
        "--shape",
        type=listed(int, "100,100", 2),
        metavar="ROWS,COLUMNS",
        help="of the image in a .mat file's matrix of bands and pixels",
    )
    add("--nodata", type=float, metavar="VALUE", help="marks samples that were not measured")


def _writing(parser: argparse.ArgumentParser) -> Any:
    add = parser.add_argument_group("writing").add_argument
    add("--dtype", metavar="TYPE", help='"same" as the input, or such as uint16; by default float')
    add("--overwrite", action="store_true", help="replace existing files")
    return add


def _batch(parser: argparse.ArgumentParser) -> Any:
    """Add what restoring and unmixing share, and return the group for the model's options."""
    parser.add_argument(
        "inputs", nargs="+", metavar="IN", help="images, or folders of them or of one's planes"
    )
    parser.add_argument("output", metavar="OUT", help="a file; for several images, a folder")
    model = parser.add_argument_group("model")
    add = model.add_argument
    add("--settings", type=path, metavar="FILE", help="a settings file; options override it")
    add("--strength", type=float, metavar="S", help="above 1, the default, smooths more")
    add("--method", choices=METHODS, help="auto, the default, or one of the paper's models")
    add(
        "--noise",
        type=listed(float, "10 or 10,12,8"),
        metavar="SIGMA",
        help="its standard deviation, or one for each channel; by default estimated",
    )
    add(
        "--spacing",
        type=listed(float, "0.3,0.1,0.1"),
        metavar="Z,Y,X",
        help="the distance between samples, in the image's order of axes",
    )
    add("--time", choices=TIME_MODES, help="how to treat time points; by default separate")
    add_blur(model)
    add_fit(model)
    add_corrections(parser)
    _reading(parser)
    _writing(parser)("--format", metavar="EXT", help="of the files in a folder, such as ome.zarr")
    add = parser.add_argument_group("running").add_argument
    add("--max-memory", metavar="SIZE", help="such as 2GB; by default half of what is free")
    add("--threads", type=int, metavar="N", help="by default one for each core")
    add("--scheduler", metavar="ADDRESS", help="of a Dask cluster, such as tcp://host:8786")
    add("--quiet", action="store_true", help="print only warnings and errors")
    # For the widget: the axes of --settings are a guess, and yield to those that a file states.
    add("--guessed-axes", action="store_true", help=argparse.SUPPRESS)
    return model


def _restore(parser: argparse.ArgumentParser) -> None:
    add = _batch(parser).add_argument
    add("--upscale", type=int, metavar="N", help="onto a grid N times finer; frames are fused")
    add(
        "--range",
        dest="value_range",
        type=listed(lambda end: float(end) if end else None, "0,255 or 0,", 2),
        metavar="LOW,HIGH",
        help="keep the result within these; either may be left empty",
    )


def _unmix(parser: argparse.ArgumentParser) -> None:
    add = _batch(parser).add_argument
    add("--spectra", type=path, metavar="FILE", help="a table, an ENVI library, .npy or .mat")
    add("--spectra-variable", metavar="NAME", help="their variable in a .mat file")
    add(
        "--spectra-scale",
        type=float,
        default=1.0,
        metavar="FACTOR",
        help="brings them to the image's units",
    )
    add("--sum-to-one", action="store_true", default=None, help="each pixel's shares sum to one")


def _noise(parser: argparse.ArgumentParser) -> None:
    add_noise_command(parser)
    _reading(parser)


def _degrade(parser: argparse.ArgumentParser) -> None:
    add_degradation(parser)
    _reading(parser)
    _writing(parser)


def _compare(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("reference", type=path, metavar="REFERENCE")
    parser.add_argument("estimates", type=path, nargs="+", metavar="ESTIMATE")
    add = (
        parser.add_argument_group(
            "without a truth", "REFERENCE is then the noisy image that the estimates were made from"
        )
        .add_mutually_exclusive_group()
        .add_argument
    )
    add("--repeat", type=path, metavar="FILE", help="a second exposure of the same field")
    add("--next-frame", action="store_true", help="score each frame of a still series by the next")
    _reading(parser)


def _report(parser: argparse.ArgumentParser) -> None:
    add_report(parser)
    _reading(parser)


def _info(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", type=path, nargs="+", metavar="FILE", help="images or spectra")
    parser.add_argument(
        "--settings", action="store_true", help="print only a result's settings, as a settings file"
    )
    _reading(parser)


def _demo(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "sample",
        nargs="?",
        default="astronaut",
        metavar="SAMPLE",
        help="astronaut (the default), coffee, chelsea, phantom or indian-pines",
    )
    add("--no-gui", action="store_true", help="write a picture even if napari could open")
    add("--output", type=path, metavar="FILE", help="that picture; by default stnltv-demo.png")
    add("--overwrite", action="store_true", help="replace a file that is not an earlier demo")
