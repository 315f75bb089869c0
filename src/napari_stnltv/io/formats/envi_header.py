"""The text of an ENVI header.

The parsers in `spectral` and GDAL refuse some of the headers that instruments and people write.
"""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path

from napari_stnltv.io.common.errors import FileFormatError, warn
from napari_stnltv.io.common.text import one_line, read_lines

# A longer list gets a line for each item.
_SHORT_LINE = 200
# GDAL refuses lines of 10,000 bytes, and the time that `spectral` takes grows with their number.
_LONGEST_LINE_BYTES = 8000


class Header:
    """The fields of a header, with their keys in lower case and the empty ones left out."""

    def __init__(self, path: Path):
        self.path = path
        self.fields: dict[str, str] = {}
        stripped = (line.strip() for line in read_lines(path))
        text = "\n".join(line for line in stripped if line and not line.startswith(";"))
        lines = iter(text.replace("=\n{", "= {").split("\n"))
        if not next(lines, "").upper().startswith("ENVI"):
            raise FileFormatError(f"{path} is not an ENVI header: it does not start with ENVI.")
        for line in lines:
            key, _, value = line.partition("=")
            key, value = " ".join(key.lower().split()), value.strip()
            if value.startswith("{"):
                parts, depth = [value], value.count("{") - value.count("}")
                while depth > 0:
                    if (part := next(lines, None)) is None:
                        raise self.error(key, "opens a brace that never closes; is it truncated?")
                    parts.append(part)
                    depth += part.count("{") - part.count("}")
                value = " ".join(parts)
                value = value[: value.rindex("}") + 1]
            else:
                value = value.partition(";")[0].strip()
            if value.strip("{} "):
                self.fields[key] = value

    def error(self, key: str, problem: str) -> FileFormatError:
        """Make the error for a bad field."""
        return FileFormatError(f"In {self.path}, '{key}' {problem} Correct the header.")

    def text(self, key: str) -> str | None:
        """Return a field without its braces."""
        value = self.fields.get(key)
        return value[1:-1].strip() if value and value.startswith("{") else value

    def number(self, key: str) -> float | None:
        """Return a field that is one number."""
        text = self.text(key)
        return None if text is None else self._float(key, text)

    def integer(self, key: str, default: int | None = None, least: int = 0) -> int:
        """Return a field that is a whole number. Without a default, it must be there."""
        value = self.number(key)
        if value is None:
            if default is None:
                raise self.error(key, "is missing.")
            return default
        if not value.is_integer() or value < least:
            raise self.error(key, f"must be a whole number, at least {least}; it is {value:g}.")
        return int(value)

    def items(self, key: str, count: int | None = None) -> tuple[str, ...] | None:
        """Return a list; one that does not have `count` entries is ignored with a warning."""
        text = self.text(key)
        if text is None:
            return None
        items = tuple(item.strip() for item in text.split(","))
        if not items[-1] and len(items) != count:
            items = items[:-1]
        if count is not None and len(items) != count:
            warn(self.path, f"'{key}' was ignored: it has {len(items)} entries, not {count}.")
            return None
        return items

    def numbers(self, key: str, count: int) -> tuple[float, ...] | None:
        """Return a list of `count` numbers."""
        items = self.items(key, count)
        return None if items is None else tuple(self._float(key, item) for item in items)

    def _float(self, key: str, text: str) -> float:
        try:
            return float(text)
        except ValueError:
            raise self.error(key, f"holds {text!r}, which is not a number.") from None


def braced(items: Iterable[object]) -> str:
    """Format a list, whose commas are those between its items."""
    return "{" + ", ".join(re.sub("[,;]", "-", str(item)) for item in items) + "}"


def write_header(path: Path, fields: Mapping[str, object]) -> None:
    """Write the fields that are not None. Whatever a value holds, it stays one field."""
    lines = (f"{key} = {_value(each)}" for key, each in fields.items() if each is not None)
    path.write_bytes("\n".join(["ENVI", *lines, ""]).encode())


def _value(value: object) -> str:
    """ENVI has no escapes, so what would end a value or begin another is replaced."""
    text = one_line(value).strip()
    enclosed = text.startswith("{") and text.endswith("}")
    text = (text[1:-1] if enclosed else text).replace("{", "(").replace("}", ")")
    if len(text) <= _SHORT_LINE:
        return f"{{{text}}}" if enclosed else text
    # GDAL joins lines without a space, so each begins with one. A semicolon would begin a comment.
    lines = [part for line in re.split("(?<=,) ", text) for part in _cut(line)]
    return "{" + "\n ".join(re.sub("^ *;", "-", line) for line in lines) + "}"


def _cut(line: str) -> list[str]:
    if len(line.encode()) <= _LONGEST_LINE_BYTES:
        return [line]
    width = _LONGEST_LINE_BYTES // 4  # The most bytes that a character takes.
    return [line[at : at + width] for at in range(0, len(line), width)]
