"""The references that lie beside the file of a layer."""

from functools import lru_cache
from pathlib import Path
from typing import Any

from napari_stnltv.io.references import references_beside
from napari_stnltv.plugin.layers.catalog import record_of, scene_of


def file_of(layer: Any) -> Path | None:
    """None also for a layer that was only made from a file's image."""
    record = record_of(layer)
    file = None if "role" in record else record.get("file") or layer.source.path
    return Path(file) if file else None


def files_of(layer: Any) -> set[Path]:
    """With a cube's header, if it was opened by its data file, and the other way round."""
    if (file := file_of(layer)) is None:
        return set()
    others = getattr(scene_of(layer), "extra", {}).get("files", ())
    return {Path(each).absolute() for each in (file, *others)}


def beside(layer: Any) -> dict[str, Path]:
    """By kind. A result has none, or it would be corrected twice."""
    file = file_of(layer)
    if file is None or getattr(scene_of(layer), "settings", None):
        return {}
    try:
        return _listed(file.absolute(), file.parent.stat().st_mtime_ns)
    except OSError:
        return {}


@lru_cache(maxsize=256)
def _listed(file: Path, _modified: int) -> dict[str, Path]:
    return references_beside(file)
