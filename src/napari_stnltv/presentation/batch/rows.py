"""A batch's row for each image, and the CSV format that holds the rows."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from io import StringIO

from napari_stnltv.pipeline.request.findings import describe, verdict
from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.presentation.batch.remarks import is_remark

# The most urgent first. A doubtful result can mislead, and a file that failed cannot.
STATUSES = DOUBTFUL, FAILED, WAITING, NOTED, UNCHECKED, PASSED = (
    "doubtful", "failed", "not done", "noted", "unchecked", "passed",
)  # fmt: skip
_FORMAT = "stnltv-batch 1"
_COLUMNS = (
    *("input", "result", "status", "verdict", "warnings", "route", "found"),
    *("seconds", "finished", "path"),
)
_HEADER = [*(name.capitalize() for name in _COLUMNS), "Format"]
# Excel holds no more characters in a cell.
_LONGEST_CELL = 32_000
# Where a spreadsheet may begin a cell: in much of Europe it splits lines at semicolons.
_START = r"(^|[;\t\r\n])"
_FORMULA = re.compile(_START + r"""(?=[\s"]*[-=+@'\uff0d\uff1d\uff0b\uff20])""")
_GUARD = re.compile(_START + "'")


@dataclass(frozen=True)
class Row:
    """One image of a batch.

    Attributes
    ----------
    input, path, variable
        The image's name, its file's full path, and which of the file's images it is. The table
        does not store the last.
    result
        The name of its result in the batch's folder, whether or not that was made.
    verdict
        The check's sentence, or the error.
    warnings
        A line for each: the check's caveat, then other doubts, then mere remarks.
    seconds
        None where the row was rebuilt from a result.
    """

    input: str
    result: str
    path: str
    status: str = WAITING
    verdict: str = ""
    warnings: str = ""
    route: str = ""
    found: str = ""
    seconds: float | None = None
    finished: str = ""
    variable: str | None = field(default=None, compare=False)

    @property
    def made(self) -> bool:
        return self.status not in (FAILED, WAITING)

    @property
    def reason(self) -> str:
        """Why it needs a look, if it does."""
        first = self.warnings.partition("\n")[0]
        return self.verdict if self.status == FAILED else first

    def failed(self, cause: str, warnings: Iterable[str]) -> "Row":
        return replace(self, status=FAILED, verdict=cause, warnings=_lines(warnings))

    def restored(
        self, used: Settings, channels: Sequence[str] | None, warnings: Iterable[str]
    ) -> "Row":
        chosen = used.chosen
        caveat = chosen.caveat if chosen else None
        texts = [*filter(None, [caveat]), *sorted(warnings, key=is_remark)]
        status = PASSED if chosen and chosen.checked else UNCHECKED
        if texts:
            status = DOUBTFUL if caveat or not is_remark(texts[0]) else NOTED
        said = verdict(used) or "The release that made this result gave no verdict."
        return replace(
            self,
            status=status,
            verdict=said,
            warnings=_lines(texts),
            route=(chosen and chosen.route) or "",
            found=" ".join(describe(chosen, channels)) if chosen else "",
        )

    def timed(self, end: float, seconds: float | None) -> "Row":
        finished = datetime.fromtimestamp(end).isoformat(" ", "seconds")
        return replace(self, finished=finished, seconds=seconds and round(seconds, 1))


def _lines(texts: Iterable[str]) -> str:
    return "\n".join(dict.fromkeys(" ".join(text.split()) for text in texts))


def by_urgency(rows: Iterable[Row]) -> list[Row]:
    """Within a status the rare reasons come first, or one that most files share would bury them."""
    kinds = [(row, re.sub(r"[\d.]+", "", row.reason.replace(row.input, ""))) for row in rows]
    counts = Counter((row.status, kind) for row, kind in kinds)

    def place(row: Row, kind: str) -> tuple[int, int, str, str]:
        return STATUSES.index(row.status), counts[row.status, kind], row.result, row.path

    return [row for row, _ in sorted(kinds, key=lambda pair: place(*pair))]


def count_doubtful(rows: Iterable[Row]) -> str:
    """As in "2 of 5 results are doubtful."."""
    made = [row.status for row in rows if row.made]
    if not made:
        return "There are no results."
    count, results = made.count(DOUBTFUL), "result" + "s" * (len(made) > 1)
    return (
        f"{count} of {len(made)} {results} {'is' if 1 in (count, len(made)) else 'are'} doubtful."
    )


def encode(rows: Iterable[Row]) -> bytes:
    writer = csv.writer(text := StringIO())
    writer.writerow(_HEADER)
    for row in by_urgency(rows):
        cells = ("" if (v := getattr(row, name)) is None else str(v) for name in _COLUMNS)
        writer.writerow([*(_FORMULA.sub(r"\1'", cell[:_LONGEST_CELL]) for cell in cells), _FORMAT])
    # With the byte-order mark, spreadsheets read the file as UTF-8.
    return text.getvalue().encode("utf-8-sig", "surrogateescape")


def decode(content: bytes) -> list[Row] | None:
    """None for anything but a table in this format, such as one that has been given a column."""
    try:
        text = content.decode("utf-8-sig", "surrogateescape")
        header, *lines = csv.reader(StringIO(text, newline=""))
        return [*map(_row, lines)] if header == _HEADER else None
    except (ValueError, csv.Error):
        return None


def _row(line: list[str]) -> Row:
    *cells, kind = (_GUARD.sub(r"\1", cell) for cell in line)
    values = dict(zip(_COLUMNS, cells, strict=True))
    if kind != _FORMAT or values["status"] not in STATUSES:
        raise ValueError("This is no row of a batch.")
    if values["finished"]:
        datetime.fromisoformat(values["finished"])
    seconds = values.pop("seconds")
    return Row(**values, seconds=float(seconds) if seconds else None)
