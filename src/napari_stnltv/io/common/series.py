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
    # The resolved paths of the files that hold its samples, if it is part of a set of files.
    files: tuple[Path, ...] = field(default=(), repr=False)


def choose(path: Path, entries: Sequence[ImageEntry], variable: str | None) -> int:
    """Return the place of the image that `variable` names or numbers; by default the first."""
    listing = "; ".join(_mention(entry) for entry in entries[:12])
    listing += "; …" if len(entries) > 12 else ""
    if variable is None:
        own = own_images(path, entries)
        if len(own) > 1:
            warn(path, f"read the first of {len(own)} images; variable picks one ({listing}).")
        return entries.index(own[0])
    for key in ("variable", "name"):
        matches = [n for n, entry in enumerate(entries) if getattr(entry, key) == variable]
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise FileFormatError(
                f"{path} has {len(matches)} images called {variable!r}. "
                f"Give one's number: {', '.join(map(str, matches))}."
            )
    if variable.isdecimal() and int(variable) < len(entries):
        return int(variable)
    raise FileFormatError(f"{path} has no image {variable!r}. Choose from {listing}.")


def own_images(path: Path, entries: Sequence[ImageEntry]) -> list[ImageEntry]:
    """Those that naming this file means: no labels, and none that lie wholly in other files."""
    if not entries:
        raise FileFormatError(f"{path} holds no image.")
    main = [entry for entry in entries if not entry.auxiliary] or list(entries)
    resolved = path.resolve()
    return [entry for entry in main if not entry.files or resolved in entry.files] or main


def _mention(entry: ImageEntry) -> str:
    layout = f"{entry.axes or ''} {entry.shape}".strip()
    return f"{entry.variable}: {layout if entry.name in ('', entry.variable) else entry.name}"
