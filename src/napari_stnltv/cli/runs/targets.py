"""Which images IN names, and where each one's result goes."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from napari_stnltv import io
from napari_stnltv.cli.files import is_unfinished, spare
from napari_stnltv.cli.patterns import is_pattern, matches
from napari_stnltv.cli.provenance import earlier_result
from napari_stnltv.cli.runs.table import is_table_name
from napari_stnltv.disk.names import check_name
from napari_stnltv.disk.staging import is_store
from napari_stnltv.io.common.series import own_images
from napari_stnltv.io.references import without_references

# Formats that hold floats, and so can stay what they are.
_KEPT = (".ome.tif", ".ome.tiff", ".tif", ".tiff", ".ome.zarr", ".zarr", ".hdr", ".img", ".npy")


@dataclass(frozen=True)
class Source:
    """A file, or one of its several images, which `label` then names."""

    path: Path
    variable: str | None = None
    label: str = ""

    @property
    def name(self) -> str:
        return f"{self.path.name} ({self.label})" if self.label else self.path.name

    @property
    def location(self) -> str:
        """The same from any working folder. A link keeps its name, by which it is read."""
        return str(self.path.parent.resolve() / self.path.name)


def is_folder(path: Path) -> bool:
    """Whether this is a folder of files, as opposed to one Zarr image."""
    return path.is_dir() and not io.is_image(path) and not is_store(path)


def is_batch(inputs: Sequence[str], output: str) -> bool:
    first, target = Path(inputs[0]).expanduser(), Path(output).expanduser()
    # A shell completes the name of a Zarr store with a slash, too.
    slash = output.endswith(("/", os.sep)) and target.suffix.lower() != ".zarr"
    if len(inputs) > 1 or is_folder(target) or slash:
        return True
    if is_pattern(first):
        return not _suffix(target, io.WRITE_SUFFIXES) or len(_listed(first)) != 1
    if is_folder(first):
        # Into one file, a folder is restored as the planes of one image.
        return not _suffix(target, io.WRITE_SUFFIXES)
    return not target.suffix and len(_entries(first)) > 1


def only_input(given: str) -> Path:
    """The file of a run that is no batch."""
    path = Path(given).expanduser()
    return _listed(path)[0] if is_pattern(path) else path


def pair_up(
    inputs: Sequence[str],
    folder: Path,
    extension: str | None,
    others: Sequence[Path] = (),
    *,
    request: str = "",
    whole_files: bool = False,
    axes: str | None = None,
    references: Iterable[Path] | None = None,
) -> dict[Source, Path]:
    """The output in `folder` for each image. None harms an input, or one of the `others` read.

    With `whole_files`, or `axes` that name a file's positions too, each file is one image.
    If a run has `references`, even without files, no reference is an image to restore. Nor is a
    result in `folder`, unless there is nothing else and it was not made by this `request`.
    """
    check_name(folder)
    if not is_folder(folder) and (folder.exists() or _suffix(folder, io.READ_SUFFIXES)):
        raise ValueError(f"With several images OUT must be a folder, and {folder} names a file.")
    if extension is not None:
        extension = f".{extension.lstrip('.')}"
        io.output_files(f"result{extension}")  # Refuses an extension that is not known.
    paths, read = _files(inputs, folder, request)
    if references is not None:
        paths = without_references(paths, (f for each in references for f in io.input_files(each)))
    if not paths:
        raise ValueError("IN holds nothing but the references. Name the images to restore.")
    sources = [*map(Source, paths)] if whole_files else [*_images(paths, axes)]

    def name(source: Source, keep_suffix: bool = False) -> str:
        own = _suffix(source.path, (*_KEPT, *io.READ_SUFFIXES))
        stem = source.path.name if keep_suffix else source.path.name.removesuffix(own)
        stem += f"_{source.label}" if source.label else ""
        return stem + (extension or (own if own.lower() in _KEPT else ".tif"))

    # Many file systems do not tell names apart by their case.
    taken = Counter(name(source).lower() for source in sources)
    pairs = {source: folder / name(source, taken[name(source).lower()] > 1) for source in sources}
    owners: dict[str, Source] = {}
    for source, target in pairs.items():
        for file in io.output_files(target):
            if (other := owners.setdefault(file.name.lower(), source)) != source:
                raise ValueError(
                    f"{other.path} and {source.path} have one name. Restore them into two folders."
                )
    spare([*read, *others], pairs.values())
    return pairs


def _listed(path: Path) -> list[Path]:
    """The images in a folder, or those that match a pattern."""
    return sorted(filter(io.is_image, matches(path) if is_pattern(path) else path.iterdir()))


def _without_results(found: list[Path], folder: Path, request: str) -> list[Path]:
    """What is left when the work of earlier runs into `folder` is set aside."""
    home = folder.resolve()
    made = {
        path: earlier.provenance.request
        for path in filter(io.is_image, found)
        if path.parent.resolve() == home and (earlier := earlier_result(path))
    }
    for results in (made, [path for path in made if made[path] == request]):
        parts = {file.resolve() for path in results for file in io.input_files(path)}
        if rest := [path for path in found if path.resolve() not in parts]:
            return rest
    raise ValueError("IN holds nothing but the results of this run. Name the images to restore.")


def _files(inputs: Sequence[str], folder: Path, request: str) -> tuple[list[Path], set[Path]]:
    """The files to restore, and all that is read along with them."""
    found: list[Path] = []
    for path in (Path(given).expanduser() for given in inputs):
        if len(inputs) > 1 and (is_unfinished(path) or is_table_name(path.name)):
            continue  # A shell's * brings it along.
        if is_folder(path) or is_pattern(path):
            if not (images := _listed(path)) and (len(inputs) == 1 or path != folder):
                raise ValueError(f"There are no images in {path}.")
            found += images
        else:
            found.append(path)
    found = _without_results(list(dict.fromkeys(found)), folder, request)
    read: set[Path] = set()
    brought: set[Path] = set()
    # Images go first, so that a shell's * does not make images of their data files and sidecars.
    for path in sorted(found, key=lambda path: not io.is_image(path)):
        if path.resolve() not in read:
            read.update(file.resolve() for file in io.input_files(path))
        elif not io.is_image(path):
            brought.add(path)
    return [path for path in found if path not in brought], read


def _entries(path: Path) -> Sequence[io.ImageEntry]:
    try:
        return io.several_images(path)
    except (OSError, ValueError):
        return ()  # What is wrong with it is reported when its turn comes.


def _images(paths: Sequence[Path], axes: str | None) -> Iterator[Source]:
    """Each position, scene or well once, however many of the files it is spread over."""
    sets: dict[Path, Sequence[io.ImageEntry]] = {}
    seen = set()
    for path in paths:
        entries = sets.get(path.resolve()) or _entries(path)
        sets.update({file: entries for entry in entries for file in entry.files})
        own = own_images(path, entries) if entries else []
        if not own or (axes and len(axes) > max(len(entry.shape) for entry in own)):
            yield Source(path)
            continue
        for entry, label in zip(own, _labels(own), strict=True):
            key = (entry.files if len(entry.files) > 1 else path, entry.variable)
            if key not in seen:
                seen.add(key)
                yield Source(path, entry.variable, label) if len(own) > 1 else Source(path)


def _labels(entries: Sequence[io.ImageEntry]) -> list[str]:
    """Their names as parts of file names, with their numbers if that is what tells them apart."""
    names = [re.sub(r"[^\w+-]+", "_", entry.name).strip("_")[:80] for entry in entries]
    if all(names) and len({name.lower() for name in names}) == len(names):
        return names
    return [f"{number}_{name}".rstrip("_") for number, name in enumerate(names)]


def _suffix(path: Path, known: Sequence[str]) -> str:
    """The longest of `known` that ends the name, as it is spelled there."""
    length = max((len(each) for each in known if path.name.lower().endswith(each)), default=0)
    return path.name[len(path.name) - length :]
