"""Results kept on disk, so that an interrupted benchmark resumes."""

import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any


def remember(path: Path, compute: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    """The JSON at `path`, computed first if it is not there."""
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        text, partial = json.dumps(compute()), path.with_suffix(".part")
        partial.write_text(text)
        partial.replace(path)  # An interruption must not leave half a result.
        print(f"Finished {path.stem}", file=sys.stderr)
    return json.loads(path.read_text())
