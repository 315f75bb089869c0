"""Choose one image from a file that holds several."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from napari_stnltv.io.common.errors import FileFormatError, warn


@dataclass(frozen=True)
class ImageEntry:
    """One of the images in a file, as `list_images` gives it.

    Attributes
    ----------
    variable
        What `read` takes as `variable` to open it; None if the format holds only one image.
    name
        Its position, scene, well or variable, as the file names it.
    axes, shape
        Those of the scene that `read` returns.
    auxiliary
        It accompanies the data, as a slide's label or a cube's map of classes does. A batch
        passes it over.
    """

    variable: str | None
    name: str
    axes: str | None
    shape: tuple[int, ...]
    auxiliary: bool = False
    # The files that hold its samples, if it is part of a set of files.
    files: tuple[Path, ...] = field(default=(), repr=False)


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
