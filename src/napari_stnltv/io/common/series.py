"""Choose one image from a file that holds several."""

from collections.abc import Sequence
from pathlib import Path

from napari_stnltv.io.common.errors import FileFormatError, warn


def choose(path: Path, labels: Sequence[str], variable: str | None) -> int:
    """Return the number of the image that `variable` names or numbers; by default the first."""
    listing = "; ".join(f"{number}: {label}" for number, label in enumerate(labels[:12]))
    listing += "; …" if len(labels) > 12 else ""
    if variable is None:
        if len(labels) > 1:
            warn(path, f"read the first of {len(labels)} images; variable picks one ({listing}).")
        return 0
    if variable.isdecimal() and int(variable) < len(labels):
        return int(variable)
    if variable in labels:
        return labels.index(variable)
    raise FileFormatError(f"{path} has no image {variable!r}. Choose from {listing}.")
