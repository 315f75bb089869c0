"""napari's reader and writer, for all that `read` and `write` know."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from napari_stnltv import io
from napari_stnltv.plugin import plain
from napari_stnltv.plugin.arrival import ask_for_shape, welcome
from napari_stnltv.plugin.layers.catalog import KEY, guess_axes, propose_axes, record_of
from napari_stnltv.plugin.layers.metadata import laid_out
from napari_stnltv.plugin.layers.scenes import LayerData, layer_data, scene_to_save
from napari_stnltv.plugin.messages import collected, explanation, notify
from napari_stnltv.plugin.opening import open_image
from napari_stnltv.plugin.work.saving import check_target

# napari writes these too, and asks for no axes.
_ALSO_NAPARIS = (".tif", ".tiff", ".png", ".npy")
# The library's warnings about a guess, which speak of an argument and of the file's order.
_OF_A_GUESS = (" axes", "do not say what they count", "as tifffile does unasked")
# Pictures cannot be read in parts, so a longer stack of them is left to napari, which waits.
_MOST_BYTES_STACKED = 1 << 28


def get_reader(path: str | list[str]) -> Callable[[Any], list[LayerData]] | None:
    if "://" in str(path[0] if isinstance(path, list) else path):
        return plain.napari_reader(path)
    return read_layers if all(map(_is_ours, _paths(path))) else None


def read_layers(path: str | list[str]) -> list[LayerData]:
    """Of a file with several images the first, with a list of the others beside it."""
    paths, entries = _paths(path), ()
    try:
        with collected() as notes:
            if len(paths) > 1:
                layers = _stacked(paths)
            else:
                entries = io.list_images(paths[0])  # type: ignore[assignment]
                layers = open_image(paths[0], _first(entries), entries)
            better = plain.as_napari_would(paths, entries, layers)
    except (ValueError, OSError) as error:
        # A matrix of bands and pixels does not say how many rows its image has.
        if entries and paths[0].suffix.lower() == ".mat" and ask_for_shape(paths[0], entries):
            notify(explanation(error))
            return [(None,)]
        if (better := plain.handed_over(paths)) is None:
            raise ValueError(explanation(error)) from error
        if paths[0].is_file() or any(paths[0].glob("*.[tT][iI][fF]*")):
            notify(f"napari's own reader opened {paths[0].name}. Ours says: {explanation(error)}")
        return better
    for note in _worth_saying(notes, layers[0], shown=better is None):
        notify(note)
    if better is None:
        welcome(layers, paths[0], entries)
    return better or layers


def _worth_saying(notes: list[str], layer: LayerData, shown: bool) -> list[str]:
    """A guess is told only if it has moved an axis. Otherwise the widgets say it soon enough."""
    data, options, _ = layer
    record = options.get("metadata", {}).get(KEY, {})
    if not shown:
        notes = [note for note in notes if "only the first frame" not in note]
    if not (axes := record.get("guessed")):
        return notes
    notes = [note for note in notes if not any(words in note for words in _OF_A_GUESS)]
    if shown and axes not in record["file_axes"]:
        shape = (data[0] if options.get("multiscale") else data).shape
        sizes = " × ".join(f"{letter} {n}" for letter, n in zip(axes, shape, strict=True))
        notes.append(f"Axes guessed as {sizes}. Correct them in the Restore widget if need be.")
    return notes


def write_layers(path: str, layers: list[LayerData]) -> list[str]:
    """Save the layers as the channels of one image, with their metadata and settings."""
    kept = [layer for layer in map(_layer, layers) if record_of(layer).get("role") != "passing"]
    if not kept:
        raise ValueError("A preview or a view is not saved. Select the result, or press Run.")
    kept.sort(key=lambda layer: record_of(layer).get("channel", 0))
    if len({record_of(layer).get("image") for layer in kept} - {None}) > 1:
        kept.sort(key=lambda layer: record_of(layer).get("name", ""))
    axes, guessed = propose_axes(tuple(kept))
    if guessed and "image" not in record_of(kept[0]) and not path.lower().endswith(_ALSO_NAPARIS):
        raise ValueError(
            f"The axes of {kept[0].name} are not known. Type them under Axes in the Restore "
            "widget, and save again."
        )
    try:
        with collected() as notes:
            scene = scene_to_save(tuple(kept), axes)
            if "role" in record_of(kept[0]):
                check_target(Path(path), scene)
            if guessed:
                scene = replace(scene, extra={**scene.extra, "axes_guessed": True})
                notes.append(f"{Path(path).name} has the axes {scene.axes}, which are a guess.")
            # napari's dialog has asked about this name, but not about an ENVI data file beside it.
            report = io.write(path, scene, overwrite=Path(path).exists())
    except (ValueError, OSError) as error:
        raise ValueError(explanation(error)) from error
    if report.clipped:
        notes.append(f"{report.clipped:,} samples were clipped to fit {report.dtype}.")
    for note in notes:
        notify(note)
    return [str(file) for file in report.files]


def _is_ours(path: Path) -> bool:
    """Radiance pictures and Analyze volumes also end in .hdr, and raw samples in anything."""
    name = path.name.lower()
    if path.is_dir() or (
        not name.endswith(".hdr") and (name.endswith(io.READ_SUFFIXES) or io.is_image(path))
    ):
        return True
    headers = (path.with_suffix(".hdr"), path.with_suffix(".HDR"), Path(f"{path}.hdr"))
    for header in filter(Path.is_file, headers):
        with header.open("rb") as file:
            if b"ENVI" in file.read(16).upper():
                return True
    return False


def _first(entries: Any) -> Any:
    return next((entry for entry in entries if not entry.auxiliary), next(iter(entries), None))


def _stacked(paths: list[Path]) -> list[LayerData]:
    """File ▸ Open Files as Stack, which does not say whether they are planes or time points."""
    import dask.array as da

    first = io.read(paths[0], lazy=True)
    loaded = not isinstance(first.data, da.Array)
    if loaded and first.data.nbytes * len(paths) > _MOST_BYTES_STACKED:
        theirs = plain.handed_over(paths)
        # napari cuts 16-bit colour to 8 bits.
        if theirs is not None and theirs[0][0].dtype == first.data.dtype:
            return theirs
    others = [io.read(path, lazy=True) for path in paths[1:]]
    axes = first.axes or guess_axes(first.data.shape)
    free = [letter for letter in "ZTC" if letter not in axes]
    if not free or any(other.data.shape != first.data.shape for other in others):
        raise ValueError("These files do not form a stack. Open them one by one.")
    data = da.stack([da.asarray(scene.data) for scene in (first, *others)])
    about = laid_out(replace(first, axes=axes), free[0] + axes)
    guessed = {"axes_guessed": True} if "C" not in axes else {}
    scene = replace(about, data=data, extra={**about.extra, **guessed})
    return layer_data(scene, f"{paths[0].stem} …")


def _layer(parts: LayerData) -> Any:
    """The viewer's own layer, if it can be found: only that knows which file it came from."""
    import napari

    data, options, kind = parts
    for layer in getattr(napari.current_viewer(), "layers", ()):
        if layer.data is data and layer.name == options.get("name"):
            return layer
    return napari.layers.Layer.create(data, options, kind)


def _paths(path: str | list[str]) -> list[Path]:
    return [Path(each) for each in (path if isinstance(path, list) else [path])]
