"""Decode text files as people save them, and make their text fit for a header."""

import codecs
import re
from pathlib import Path

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_lines(path: Path) -> list[str]:
    """Return the lines of a file in UTF-8, UTF-16, UTF-32 or a Western code page."""
    text = _decode(path.read_bytes()).replace("\ufeff", "").rstrip("\0\x1a")
    return re.split(r"\r*\n|\r", text)


def _decode(content: bytes) -> str:
    encodings = [name for mark, name in _MARKS if content.startswith(mark)]
    # Without a mark, UTF-16 shows in the zero byte of each ASCII character.
    start = content[:200]
    if start[1::2].count(0) > len(start) // 4:
        encodings.append("utf-16-le")
    if start[::2].count(0) > len(start) // 4:
        encodings.append("utf-16-be")
    for encoding in (*encodings, "utf-8", "cp1252"):
        try:
            return content.decode(encoding)
        except UnicodeDecodeError:
            continue
    return content.decode("latin-1")


def one_line(text: object) -> str:
    """With a space for each line break, control character or undecodable byte of a file's name."""
    return "".join(each if each.isprintable() else " " for each in str(text))
