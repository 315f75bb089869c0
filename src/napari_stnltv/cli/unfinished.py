"""The folder OUT.unfinished, in which a run of several tiles keeps its work.

It holds ``state.json``, which says what run this is and how it is cut up; ``image.zarr``, the
result so far; ``tiles.txt``, with a line for each tile that is safely in it (its number, and the
samples clipped); and ``owner``, the process at work. The first three are a stored format.
"""

import json
import os
import shutil
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import psutil

from napari_stnltv import __version__, io
from napari_stnltv.cli.provenance import Provenance
from napari_stnltv.core.arrays import Array, Shape
from napari_stnltv.pipeline.request.job import Region
from napari_stnltv.pipeline.tiles.tiling import Layout
from napari_stnltv.scene import Scene

_FORMAT, _VERSION = "stnltv-unfinished", 1
_NAMES = {"state.json", "state.partial", "image.zarr", "tiles.txt", "owner", "replaced.zarr"}


@dataclass(frozen=True)
class State:
    """What must be the same for a run to go on from another."""

    provenance: Provenance
    layout: Layout
    release: str = __version__

    def dumps(self) -> str:
        return json.dumps({"format": _FORMAT, "version": _VERSION, **asdict(self)}, indent=2) + "\n"

    @classmethod
    def load(cls, path: Path) -> "State":
        try:
            stored = json.loads(path.read_bytes())
            if (stored["format"], stored["version"]) == (_FORMAT, _VERSION):
                cuts = {name: tuple(stored["layout"][name]) for name in ("shape", "core", "halo")}
                layout = Layout(**stored["layout"] | cuts)
                return cls(Provenance(**stored["provenance"]), layout, stored["release"])
        except (ValueError, KeyError, TypeError):
            raise ValueError(f"{path} is damaged. Add --overwrite to start again.") from None
        raise ValueError(
            f"{path} has format version {stored['version']}, and this release reads version "
            f"{_VERSION}. Upgrade napari-stnltv, or add --overwrite to start again."
        )


class Unfinished:
    """The work towards one output. The output's own name is not touched until all is there."""

    def __init__(self, target: Path) -> None:
        self.target = target
        self.folder = target.with_name(f"{target.name}.unfinished")
        self.clipped: dict[int, int] = {}
        self._store, self._log = self.folder / "image.zarr", self.folder / "tiles.txt"
        self._array: Any = None

    def state(self) -> State | None:
        """That of an earlier run, if it left anything to go on from."""
        path = self.folder / "state.json"
        return State.load(path) if path.is_file() and self._store.is_dir() else None

    def begin(self, state: State, result: Scene, chunks: Shape, dtype: str) -> None:
        self.discard()
        self.folder.mkdir()
        self._claim()
        io.create_store(self._store, result, chunks=chunks, dtype=dtype)
        self._log.touch()
        # The state comes last, and whole: without it the folder counts as empty.
        draft = self.folder / "state.partial"
        draft.write_text(state.dumps(), encoding="ascii")
        draft.replace(self.folder / "state.json")

    def resume(self) -> None:
        self._claim()
        # A full disk may have cut the last line short.
        lines = self._log.read_bytes().rpartition(b"\n")
        os.truncate(self._log, len(lines[0] + lines[1]))
        pairs = (map(int, line.split()) for line in lines[0].splitlines())
        self.clipped = {number: clipped for number, clipped in pairs}  # noqa: C416

    def put(self, number: int, where: Region, block: Array, result: Scene) -> None:
        """Store a tile, which has the axes of `result`."""
        if self._array is None:
            self._array = io.open_store(self._store)
        order = io.store_order(result.axes or "")
        stored, clipped = io.encode(block, self._array.dtype, result.nodata)
        self._array[tuple(where[axis] for axis in order)] = stored.transpose(order)
        with self._log.open("ab") as log:
            log.write(b"%d %d\n" % (number, clipped))
        self.clipped[number] = clipped

    def publish(self, result: Scene, dtype: str | None, overwrite: bool) -> io.WriteReport:
        """Turn the tiles into the output, and remove the folder."""
        # The store is finished already if the last run was stopped in this very step.
        with suppress(io.FileFormatError):
            io.finish_store(self._store, result)
        data = io.read(self._store, lazy=True).data
        if self.target.name.lower().endswith(".zarr"):
            io.check_writable(self.target, result, dtype=dtype, overwrite=overwrite)
            if os.path.lexists(self.target):
                self.target.replace(self.folder / "replaced.zarr")
            self._store.replace(self.target)
            report = io.WriteReport((self.target,), "OME-Zarr", data.dtype.name, 0)
        else:
            filled = replace(result, data=data)
            report = io.write(self.target, filled, dtype=dtype, overwrite=overwrite)
        self.discard()
        return replace(report, clipped=report.clipped + sum(self.clipped.values()))

    def discard(self) -> None:
        if not self.folder.exists():
            return
        if any(p.name not in _NAMES and p.name[0] != "." for p in self.folder.iterdir()):
            raise FileExistsError(f"{self.folder} holds files that are not stnltv's. Move it away.")
        self._check_owner()
        (self.folder / "state.json").unlink(missing_ok=True)
        shutil.rmtree(self.folder)

    def _claim(self) -> None:
        self._check_owner()
        (self.folder / "owner").write_text(f"{os.getpid()} {psutil.Process().create_time()}")

    def _check_owner(self) -> None:
        try:
            pid, born = (self.folder / "owner").read_text().split()
            owner = psutil.Process(int(pid))
            alive = abs(owner.create_time() - float(born)) < 2 and owner.status() != "zombie"
        except (OSError, ValueError, psutil.Error):
            return
        if alive and owner.pid != os.getpid():
            raise FileExistsError(f"Process {pid} is still writing {self.target}. Let it finish.")
