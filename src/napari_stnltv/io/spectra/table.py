"""Find the table of numbers in a delimited text file."""

import csv
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from napari_stnltv.io.common.errors import FileFormatError, warn
from napari_stnltv.io.common.text import read_lines

_NUMBER = re.compile(r"[-+]?(\d{1,3}([ '’]\d{3})+|\d|[.,]\d)[\d.,]*(e[-+]?\d+)?", re.IGNORECASE)
_BLANKS = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "–", "—"}
_LENGTH = re.compile(r"nm|[µμu]m")
_UNIT_CELL = re.compile(r"[(\[].*[)\]]|nm|[µμu]m|a\.? ?u\.?|counts|[-–—%]?", re.IGNORECASE)
_OPEN_CELL = re.compile(r'(^|[\t;|,]) *"[^"]*$')
# A comma comes after the delimiters that allow decimal commas, and a space after them all.
_DELIMITERS = "\t;|, "

_Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Table:
    """A matrix with NaN for its empty cells, and the text above it and to its left.

    `corner` is the text above the row labels.
    """

    values: np.ndarray
    column_labels: tuple[str, ...] | None = None
    row_labels: tuple[str, ...] | None = None
    corner: str = ""


def read_table(path: Path) -> Table:
    """Read the one table in a file, passing over titles, notes, and empty rows and columns."""
    lines = _records(read_lines(path))
    splits = {delimiter: _drop_text(_split(lines, delimiter)) for delimiter in _DELIMITERS}
    delimiter = max(splits, key=lambda d: sum(len(c) > 1 and _is_data(c) for _, c in splits[d][0]))
    rows, dropped = splits[delimiter]
    found = [i for i, (_, cells) in enumerate(rows) if _is_data(cells)]
    no_table = FileFormatError(f"{path} holds no table of numbers: save it as CSV or TSV.")
    if not found:
        raise no_table
    # A title or a note such as "Gain,2" has a label and is narrower than the table.
    width = max(_width(rows[i][1]) for i in found)
    found = [
        i
        for i in found
        if _width(rows[i][1]) == width or not _is_note(rows[i][1], rows[found[-1]][1])
    ]
    first, last = found[0], found[-1]
    # A row that is mostly numbers is data with a mistake in it, and not a heading or a note.
    while first > 0 and _is_damaged(rows[first - 1][1]):
        first -= 1
    while last + 1 < len(rows) and _is_damaged(rows[last + 1][1]):
        last += 1
    heading = rows[first - 1][1] if first else None
    body = [row for row in rows[first : last + 1] if row[1] != heading]
    if len(body) > 1 and _is_text(body[0][1][0]) and not any(_is_text(c[0]) for _, c in body[1:]):
        # Only the first row has a label, so its numbers are names, as in "nm,488,561".
        if all(cells[0] for _, cells in body[1:]):
            heading, body = body[0][1], body[1:]
    elif first > 1 and heading and all(map(_UNIT_CELL.fullmatch, heading)):
        # A row of units lies under the names, and only that of the wavelengths matters.
        pairs = zip(rows[first - 2][1], heading, strict=False)
        heading = [f"{name} {unit}" if _LENGTH.search(unit) else name for name, unit in pairs]
    table = _assemble(path, heading, body, delimiter)
    if table.values.size < 2:
        raise no_table
    if dropped:
        warn(path, f"columns of text were left out: {', '.join(map(repr, dropped))}.")
    return table


def _records(lines: list[str]) -> list[tuple[int, str]]:
    """Number the lines, joining those that a quoted cell runs across."""
    records: list[tuple[int, str]] = []
    balanced = sum(line.count('"') for line in lines) % 2 == 0
    for number, line in enumerate(lines, 1):
        start, text = records[-1] if records else (0, "")
        if balanced and text.count('"') % 2 and _OPEN_CELL.search(text):
            records[-1] = start, f"{text} {line}"
        elif line.strip():
            records.append((number, line))
    return records


def _drop_text(rows: list[_Row]) -> tuple[list[_Row], list[str]]:
    """Remove the columns, after the first, that have text beside numbers but never a number."""
    numeric = {i for _, cells in rows for i, cell in enumerate(cells) if _NUMBER.fullmatch(cell)}
    beside = [cells for _, cells in rows if any(map(_NUMBER.fullmatch, cells))]
    texts = {i for cells in beside for i, cell in enumerate(cells) if i and _is_text(cell)}
    texts = {i for i in texts - numeric if 2 * sum(len(c) > i for c in beside) > len(beside)}
    tops = [next(c[i] for _, c in rows if len(c) > i and c[i]) for i in sorted(texts)]
    kept = [(n, [cell for i, cell in enumerate(cells) if i not in texts]) for n, cells in rows]
    return [row for row in kept if any(row[1])], tops


def _split(lines: list[tuple[int, str]], delimiter: str) -> list[_Row]:
    rows = []
    for number, line in lines:
        # NumPy writes its heading as a comment.
        comment = line.lstrip().startswith("#") and not line.upper().startswith("#N/A")
        line = line.lstrip("# ") if comment else line
        line = " ".join(line.split()) if delimiter == " " else line
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        cells = [_clean(cell) for cell in cells]
        if any(cells) and not (comment and any(map(_NUMBER.fullmatch, cells))):
            rows.append((number, cells))
    # Margins of empty columns would hide the labels.
    margin = min((next(i for i, c in enumerate(cells) if c) for _, cells in rows), default=0)
    return [(number, cells[margin:]) for number, cells in rows]


def _clean(cell: str) -> str:
    cell = " ".join(cell.replace("\u200b", "").replace("\0", "").split())
    plain = unicodedata.normalize("NFKC", cell).replace("−", "-")
    return plain if _NUMBER.fullmatch(plain) else unicodedata.normalize("NFC", cell)


def _is_text(cell: str) -> bool:
    return cell.lower() not in _BLANKS and not _NUMBER.fullmatch(cell)


def _width(cells: list[str]) -> int:
    return max(i for i, cell in enumerate(cells) if cell) + 1


def _is_data(cells: list[str]) -> bool:
    return any(map(_NUMBER.fullmatch, cells)) and not any(map(_is_text, cells[1:]))


def _is_note(cells: list[str], last: list[str]) -> bool:
    return _is_text(cells[0]) and (_width(cells) == 2 or not _is_text(last[0]))


def _is_damaged(cells: list[str]) -> bool:
    numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
    mostly = numbers > sum(map(_is_text, cells[1:])) or _NUMBER.fullmatch(cells[0])
    return bool(mostly) and not _is_data(cells)


def _assemble(path: Path, heading: list[str] | None, body: list[_Row], delimiter: str) -> Table:
    width = max(_width(cells) for _, cells in body)
    labelled = 2 * sum(_is_text(cells[0]) for _, cells in body) >= len(body) and width > 1
    mark = _decimal_mark(path, body, delimiter)
    values = np.full((len(body), width), np.nan)
    for row, (line, cells) in enumerate(body):
        if len(cells) < width:
            raise FileFormatError(
                f"Line {line} of {path} has {len(cells)} cells where others have {width}: "
                "complete it or remove it."
            )
        for column in range(labelled, width):
            values[row, column] = _parse(cells[column], mark, f"Line {line} of {path}")

    if heading is not None and labelled and len(heading) == width - 1:
        heading = ["", *heading]  # R leaves out the corner.
    if heading is not None and (len(heading) < width or (width > 2 and _width(heading) == 1)):
        heading = None
    used = [i for i in range(labelled, width) if not np.isnan(values[:, i]).all()]
    return Table(
        values[:, used],
        tuple(heading[i] for i in used) if heading else None,
        tuple(cells[0] for _, cells in body) if labelled else None,
        heading[0] if heading and labelled else "",
    )


def _decimal_mark(path: Path, body: list[_Row], delimiter: str) -> str:
    """Tell "." from ",", by the numbers in which a mark cannot be grouping thousands."""
    numbers = [(n, cell) for n, cells in body for cell in cells if _NUMBER.fullmatch(cell)]
    for _, cell in numbers:
        marks = re.findall("[.,]", cell)
        if len(set(marks)) == 2 or (marks and not _is_grouped(cell, marks[0])):
            return marks[-1]
    doubtful = next(((line, cell) for line, cell in numbers if "," in cell), None)
    if doubtful is None:
        return "."
    if delimiter == ";" and not any("." in cell for _, cell in numbers):
        return ","
    raise FileFormatError(
        f"Line {doubtful[0]} of {path} holds {doubtful[1]!r}, whose comma may mark decimals or "
        "thousands: save the numbers with decimal points and no thousands separators."
    )


def _is_grouped(digits: str, mark: str) -> bool:
    return bool(re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+", digits))


def _parse(cell: str, mark: str, where: str) -> float:
    if cell.lower() in _BLANKS:
        return np.nan
    whole, point, fraction = re.sub("[ '’]", "", cell).partition(mark)
    other = "," if mark == "." else "."
    whole = whole.replace(other, "") if _is_grouped(whole, other) else whole
    try:
        if _NUMBER.fullmatch(cell):
            return float(whole.replace(other, "?") + "." * len(point) + fraction)
    except ValueError:
        pass
    raise FileFormatError(
        f"{where} holds {cell!r}, which is not a number with {mark!r} as its decimal mark: "
        "correct it."
    )
