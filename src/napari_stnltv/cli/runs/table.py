"""The table in a folder of results, which every batch into that folder adds to.

It has the first of its names that is free. While a spreadsheet holds it, the next name has all the
rows, and the two become one again as soon as they can.
"""

import itertools
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from napari_stnltv.cli import console
from napari_stnltv.disk.locks import locked
from napari_stnltv.disk.moves import is_refusal, tidy
from napari_stnltv.disk.staging import write_whole
from napari_stnltv.notices import warn
from napari_stnltv.presentation.batch.rows import WAITING, Row, decode, encode

_STEM = "stnltv-batch"
_NAME = re.compile(rf"{_STEM}(\.\d+)?\.csv")
# A batch holds the lock only while it writes. One that takes longer than this is suspended.
_LOCK_SECONDS = 30

_Rows = dict[tuple[str, str], Row]


def is_table_name(name: str) -> bool:
    return bool(_NAME.fullmatch(name))


class Table:
    """No trouble with it ends a batch: the rows are kept, and written with the next.

    Attributes
    ----------
    path
        The file that holds all the rows; None if it could not be written.
    """

    def __init__(self, folder: Path) -> None:
        self.path: Path | None = None
        self._folder = folder
        self._own: _Rows = {}
        self._unwritten: list[tuple[Row, bool]] = []
        self._absent: set[tuple[str, str]] = set()
        self._held: set[Path] = set()
        self._trouble = ""

    @property
    def location(self) -> str:
        return str(self.path.absolute()) if self.path else ""

    def expect(self, rows: Iterable[Row]) -> None:
        """List the images that are to come, so that a batch that is killed shows what it left."""
        self._own = {_key(row): row for row in rows}
        self._absent = {key for key in self._own if not os.path.lexists(self._folder / key[1])}
        self._update()

    def put(self, row: Row, new: bool) -> Row:
        """Return the row as it stands in the table. It is `new` if its result was just made."""
        self._own[_key(row)] = row
        self._unwritten.append((row, new))
        self._update()
        return self._own[_key(row)]

    def finish(self) -> None:
        self._held.clear()
        self._update()
        if self.path is None:
            warn(f"The table was not written. {self._trouble} Run the same command again for it.")
        elif self._held:
            held = min(self._held).name
            warn(f"{held} is open in a program, or write-protected. {self.path.name} has all rows.")

    def _update(self) -> None:
        try:
            busy = partial(TimeoutError, "Another batch keeps it locked.")
            with locked(self._folder / f".{_STEM}.lock", _LOCK_SECONDS, busy):
                tables = self._tables()
                rows = self._with_own(_united(tables.values()))
                self.path = self._write(encode(rows.values()), tables)
            self._unwritten.clear()
            self._absent.clear()
        except (OSError, ValueError) as problem:
            self.path, self._trouble = None, console.explain(problem)

    def _tables(self) -> dict[Path, list[Row]]:
        """The oldest first. Any other file with such a name is the user's."""
        tables = []
        for path in self._folder.glob(f"{_STEM}*.csv"):
            with suppress(OSError):
                ours = is_table_name(path.name) and not path.is_symlink()
                if ours and (rows := decode(path.read_bytes())) is not None:
                    tables.append((path.stat().st_mtime_ns, path, rows))
        return {path: rows for _, path, rows in sorted(tables)}

    def _with_own(self, rows: _Rows) -> _Rows:
        # A result that was deleted is to be made again.
        rows = {key: row for key, row in rows.items() if not (row.made and key in self._absent)}
        for row, new in self._unwritten:
            olds = [old for old in rows.values() if _replaces(row, old)]
            if not new and (same := next((old for old in olds if _repeats(row, old)), None)):
                row = replace(same, input=row.input, path=row.path, variable=row.variable)
            for old in olds:
                del rows[_key(old)]
            rows[_key(row)] = self._own[_key(row)] = row
        # This also brings back rows that were lost, as where locks do not reach another host.
        made = {row.result for row in rows.values() if row.made}
        for key, row in self._own.items():
            lacking = key not in rows or rows[key].status == WAITING
            if lacking and row.result not in made:
                rows[key] = row
        return rows

    def _write(self, content: bytes, tables: dict[Path, list[Row]]) -> Path:
        for number in itertools.count(1):
            path = self._folder / (f"{_STEM}.{number}.csv" if number > 1 else f"{_STEM}.csv")
            ours = path in tables
            if path in self._held or (os.path.lexists(path) and not ours):
                continue
            try:
                if not ours or path.read_bytes() != content:
                    write_whole(path, content, overwrite=ours)
                break
            except OSError as error:
                if not (ours and is_refusal(error)):
                    raise
                # Each try waits for seconds, so the next is at the end of the batch.
                self._held.add(path)
        for other in tables.keys() - self._held - {path}:
            tidy(other)
            if other.exists():
                self._held.add(other)
        return path


def _key(row: Row) -> tuple[str, str]:
    return row.path, row.result


def _replaces(row: Row, old: Row) -> bool:
    """A result has one row, and so has an image that has no result."""
    if old.made:
        return old.result == row.result and (row.made or old.path == row.path)
    # A file that could not be read has one row, however many images it turns out to hold.
    same_image = old.input in (row.input, Path(row.path).name) or old.result == row.result
    return old.path == row.path and same_image


def _repeats(row: Row, old: Row) -> bool:
    """Whether `old` says all that `row` does. It may know more, such as the time taken."""
    same = all(getattr(row, n) == getattr(old, n) for n in ("result", "verdict", "route", "found"))
    return same and set(row.warnings.splitlines()) <= set(old.warnings.splitlines())


def _united(tables: Iterable[list[Row]]) -> _Rows:
    """Of tables in the order of their age. Each was written with all that was known by then."""
    rows: _Rows = {}
    for table in tables:
        listed = {_key(row): row for row in table}
        for old in (row for key, row in rows.items() if key not in listed):
            if not any(_replaces(row, old) for row in table):
                listed[_key(old)] = old
        later = {
            k: old for k, old in rows.items() if k in listed and old.finished > listed[k].finished
        }
        rows = listed | later
    return rows
