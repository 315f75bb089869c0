"""The types of the options' values."""

import argparse
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from napari_stnltv.cli.patterns import expanded


def listed(kind: Callable[[str], Any], example: str, count: int | None = None) -> Any:
    def parse(text: str) -> Any:
        try:
            values = tuple(map(kind, text.replace("x", ",").split(",")))
        except ValueError:
            values = ()
        if not values or count not in (None, len(values)):
            raise argparse.ArgumentTypeError(f"expected numbers such as {example}, not {text!r}")
        return values[0] if len(values) == 1 else values

    return parse


def path(text: str) -> Path:
    return Path(text).expanduser()


def names_a_file(text: str) -> bool:
    """For an option that takes numbers too."""
    return os.path.lexists(expanded(path(text))[0])
