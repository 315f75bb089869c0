"""``stnltv report``."""

import argparse

from napari_stnltv.cli.arguments import path


def add_report(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", type=path, metavar="IN", help="the image that was restored")
    add("result", type=path, metavar="RESULT", help="what restore or unmix made of it")
    add("output", type=path, metavar="OUT", help="the page, as .html or .pdf")
    add("--title", help="the heading; by default the name of IN")
    add("--overwrite", action="store_true", help="replace an existing page")


def run(args: argparse.Namespace) -> int:
    # The parser imports this module, and help must not wait for these.
    from napari_stnltv import io
    from napari_stnltv.cli import files
    from napari_stnltv.io.cropping import input_of
    from napari_stnltv.presentation.report import report

    files.check_single(args.output, args.overwrite)
    image, result = files.open_image(args.input, args), io.read(args.result, lazy=True)
    image = input_of(result, image)
    title = args.title or args.input.name
    print(report(args.output, image, result, title=title, overwrite=args.overwrite))
    return 0
