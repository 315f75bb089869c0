"""How a batch tells the program that started it where it stands.

That program names a file in the environment, and the batch appends a line of JSON for each change.
Both ends are of one release, so the lines have no version.
"""

import json
import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, BinaryIO

from napari_stnltv.presentation.batch.rows import Row

VARIABLE = "STNLTV_BATCH_NEWS"


@dataclass(frozen=True)
class Standing:
    """A batch so far.

    Attributes
    ----------
    folder, table
        Of the results, and the file that holds their rows.
    rows
        By the name of the result.
    current, fraction
        The result that is being made, and how much of it is done.
    summary, error
        Of a batch that has ended, or could not go on.
    """

    folder: str = ""
    table: str = ""
    rows: Mapping[str, Row] = field(default_factory=dict)
    current: str = ""
    fraction: float = 0.0
    summary: str = ""
    error: str = ""


def tell(rows: Iterable[Row] = (), **changes: Any) -> None:
    """Send rows, and other fields of `Standing`, if anybody listens."""
    if file := os.environ.get(VARIABLE):
        line = json.dumps({"rows": [*map(asdict, rows)], **changes})
        # The listener may be gone, and the results are wanted all the same.
        with suppress(OSError), Path(file).open("ab") as news:
            news.write(f"{line}\n".encode())


def catch_up(standing: Standing, news: BinaryIO) -> Standing:
    """With the whole lines that have arrived; `standing` itself if there are none."""
    while (line := news.readline()).endswith(b"\n"):
        changes = json.loads(line)
        rows = {row["result"]: Row(**row) for row in changes.pop("rows")}
        merged = {**standing.rows, **rows} if rows else standing.rows
        standing = replace(standing, rows=merged, **changes)
    news.seek(-len(line), os.SEEK_CUR)
    return standing
