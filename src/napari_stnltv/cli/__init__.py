"""The command ``stnltv``."""

import sys
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from napari_stnltv.cli import console, patterns
from napari_stnltv.cli.parser import make_parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    console.tolerate_any_encoding()
    args = make_parser().parse_args(argv)
    try:
        with console.tidy_warnings():
            patterns.expand(args)
            # A command is imported only now, so that help and usage errors need no Numba.
            if isinstance(getattr(args, "output", None), Path):
                from napari_stnltv.cli import files

                files.spare(files.named_files(args), [args.output])
            status: int = import_module(f"{__name__}.{args.module}").run(args)
    except KeyboardInterrupt:
        advice = " Run the same command to go on." if args.module == "runs.batch" else ""
        print(f"stnltv: interrupted.{advice}", file=sys.stderr)
        return 130
    except Exception as error:
        if args.debug:
            raise
        console.error(console.explain(error))
        return 1
    return status
