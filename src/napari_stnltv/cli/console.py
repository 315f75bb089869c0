"""What the commands say: errors, warnings and progress on stderr, results on stdout."""

import codecs
import io
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

from tqdm import tqdm

if TYPE_CHECKING:
    from napari_stnltv.pipeline.request.progress import Progress

_LOG_SECONDS = 30
_SPELLINGS = str.maketrans(
    dict(zip("µμ×−–—⁻¹’", "uux----1'", strict=True))
    | {"σ": "sigma", "λ": "lambda", "±": "+/-", "≤": "<=", "…": "...", "°": "deg"}
)


def tolerate_any_encoding() -> None:
    """Keep a µ or an accent from ending a run whose output goes to a legacy code page."""
    codecs.register_error("stnltv", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="stnltv")


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    signs = error.object[error.start : error.end].translate(_SPELLINGS)
    return signs.encode("ascii", "backslashreplace").decode(), error.end


def _tell(kind: str, message: object) -> None:
    lines = (line.strip() for line in str(message).splitlines())
    tqdm.write(f"stnltv: {kind}: {' '.join(lines)}", sys.stderr)


def error(message: object) -> None:
    _tell("error", message)


def explain(problem: Exception) -> str:
    """The cause of a failure, in words."""
    if isinstance(problem, OSError) and problem.strerror:
        where = f"{problem.filename}: " if problem.filename else ""
        return f"{where}{problem.strerror}."
    if isinstance(problem, ValueError | OSError):
        return str(problem)
    if isinstance(problem, MemoryError):
        return "The memory ran out. Give a lower --max-memory."
    return f"Unexpected {type(problem).__name__}: {problem}. Add --debug to see where."


@contextmanager
def tidy_warnings() -> Iterator[None]:
    """Show each warning inside the block once, on one line."""
    seen = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            _tell("warning", message)

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


@contextmanager
def progress_bar(name: str, quiet: bool) -> Iterator[Callable[["Progress"], None]]:
    """Yield a listener that draws a bar on a terminal, and adds a line now and then to a log."""
    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
    logged = time.monotonic()
    with tqdm(
        desc=name, total=1000, bar_format=layout, leave=False, miniters=0, disable=quiet or None
    ) as bar:

        def listen(report: "Progress") -> None:
            nonlocal logged
            if not bar.disable:
                bar.set_postfix_str(report.stage, refresh=False)
                bar.update(max(0, min(int(1000 * report.fraction), 1000) - bar.n))
            elif not quiet and time.monotonic() - logged > _LOG_SECONDS:
                logged = time.monotonic()
                print(f"{name} {report.fraction:.0%}, {report.stage}", file=sys.stderr)

        yield listen


def table(rows: Sequence[Sequence[str]]) -> None:
    """Print rows with their columns aligned."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(map(str.ljust, row, widths)).rstrip())
