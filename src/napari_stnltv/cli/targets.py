"""Which images IN names, and where each one's result goes."""

import glob
import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from napari_stnltv import io

# Formats that hold floats, and so can stay what they are.
_KEPT = (".ome.tif", ".ome.tiff", ".tif", ".tiff", ".ome.zarr", ".zarr", ".hdr", ".img", ".npy")


def is_folder(path: Path) -> bool:
    """Whether this is a folder of files, as opposed to one Zarr image."""
    stores = (path / name for name in ("zarr.json", ".zgroup", ".zarray"))
    return path.is_dir() and not io.is_image(path) and not any(map(Path.is_file, stores))


def is_batch(inputs: Sequence[str], output: str) -> bool:
    first, target = Path(inputs[0]).expanduser(), Path(output).expanduser()
    many = len(inputs) > 1 or is_folder(first) or _is_pattern(first)
    # A shell completes the name of a Zarr store with a slash, too.
    slash = output.endswith(("/", os.sep)) and target.suffix.lower() != ".zarr"
    return many or is_folder(target) or slash


def pair_up(inputs: Sequence[str], folder: Path, extension: str | None) -> dict[Path, Path]:
    """The output in `folder` for each image."""
    if not is_folder(folder) and (folder.exists() or _suffix(folder, io.READ_SUFFIXES)):
        raise ValueError(f"With several images OUT must be a folder, and {folder} names a file.")
    if extension is not None:
        extension = f".{extension.lstrip('.')}"
        io.output_files(f"result{extension}")  # Refuses an extension that is not known.
    sources = _images(inputs)

    def name(source: Path, keep_suffix: bool = False) -> str:
        own = _suffix(source, (*_KEPT, *io.READ_SUFFIXES))
        stem = source.name if keep_suffix else source.name.removesuffix(own)
        return stem + (extension or (own if own.lower() in _KEPT else ".tif"))

    # Many file systems do not tell names apart by their case.
    taken = Counter(name(source).lower() for source in sources)
    pairs = {source: folder / name(source, taken[name(source).lower()] > 1) for source in sources}
    owners: dict[str, Path] = {}
    for source, target in pairs.items():
        if (other := owners.setdefault(target.name.lower(), source)) != source:
            raise ValueError(f"{other} and {source} have one name. Restore them into two folders.")
    inside = {source.resolve() for source in sources}
    if clash := next((target for target in pairs.values() if target.resolve() in inside), None):
        raise ValueError(f"A result would replace the input {clash}. Choose another folder.")
    return pairs


def _is_pattern(path: Path) -> bool:
    return not path.exists() and any(sign in str(path) for sign in "*?[")


def _images(inputs: Sequence[str]) -> list[Path]:
    found: list[Path] = []
    for path in (Path(given).expanduser() for given in inputs):
        if is_folder(path) or _is_pattern(path):
            # Windows shells leave patterns to the program.
            entries = path.iterdir() if path.exists() else map(Path, glob.glob(str(path)))  # noqa: PTH207
            images = sorted(filter(io.is_image, entries))
            if not images:
                raise ValueError(f"There are no images in {path}.")
            found += images
        else:
            found.append(path)
    named = set(found)

    def comes_with_another(path: Path) -> bool:
        if path.suffix == ".json":
            return path.with_suffix("") in named
        headers = {path.parent / f"{stem}.hdr" for stem in (path.stem, path.name)} - {path}
        return not io.is_image(path) and bool(headers & named)

    return [path for path in dict.fromkeys(found) if not comes_with_another(path)]


def _suffix(path: Path, known: Sequence[str]) -> str:
    """The longest of `known` that ends the name, as it is spelled there."""
    length = max((len(each) for each in known if path.name.lower().endswith(each)), default=0)
    return path.name[len(path.name) - length :]
