"""The folder OUT.unfinished, in which a run of several tiles keeps its work.

It holds ``state.json``, which says what run this is and how it is cut up; ``image.zarr``, the
result so far; ``tiles.txt``, with a line for each tile that is safely in it (its number, and the
samples clipped); ``checksums.txt``, with each such tile's number and CRC-32; and ``owner``, the
process at work, which is how release 0.1 keeps runs apart. All but the last are a stored format.
"""

import itertools
import json
import os
import re
import zlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np
import psutil

from napari_stnltv import __version__, io
from napari_stnltv.cli.files import unfinished_folder
from napari_stnltv.cli.provenance import Provenance
from napari_stnltv.cli.runs.claim import Claim
from napari_stnltv.core.arrays import Array, Shape
from napari_stnltv.disk.moves import in_use, is_refusal, remove
from napari_stnltv.disk.names import check_name, draft_beside
from napari_stnltv.disk.staging import STORE_ROOM, publish, write_whole
from napari_stnltv.pipeline.request.job import Region
from napari_stnltv.pipeline.tiles.tiling import Layout
from napari_stnltv.scene import Scene

_FORMAT, _VERSION = "stnltv-unfinished", 1
# Earlier releases may have left state.partial and replaced.zarr.
_NAMES = {
    *("state.json", "state.partial", "tiles.txt", "checksums.txt", "owner"),
    *("image.zarr", "replaced.zarr"),
}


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

    def __init__(self, target: Path, claim: Claim | None = None) -> None:
        self.target, self.folder = target, unfinished_folder(target)
        self.clipped: dict[int, int] = {}
        self._claim = claim
        self._store, self._log = self.folder / "image.zarr", self.folder / "tiles.txt"
        self._sums_log = self.folder / "checksums.txt"
        self._held: dict[int, tuple[Region, int]] = {}
        self._array: Any = None

    def assert_own(self) -> None:
        """Stop if another run has taken the output over."""
        if self._claim is not None:
            self._claim.assert_own()

    def state(self) -> State | None:
        """That of an earlier run, if it left anything to go on from."""
        path = self.folder / "state.json"
        return State.load(path) if path.is_file() and self._store.is_dir() else None

    def begin(self, state: State, result: Scene, chunks: Shape, dtype: str) -> None:
        check_name(draft_beside(self._store), STORE_ROOM, self.target.name)
        self.discard()
        self.clipped, self._held, self._array = {}, {}, None
        self.folder.mkdir()
        self._sign()
        io.create_store(self._store, result, chunks=chunks, dtype=dtype)
        self._log.touch()
        # The state comes last, and whole: without it the folder counts as empty.
        write_whole(self.folder / "state.json", state.dumps().encode("ascii"))

    def resume(self) -> None:
        self._sign()
        self.clipped = _pairs(self._log)

    def verify(self, regions: Mapping[int, Region], axes: str) -> int:
        """Keep only the listed tiles that are in the store as they were put; count the others."""
        try:
            # The store is finished if the last run was stopped while it made the output.
            self._array = io.open_store(self._store, reopen=True)
        except io.FileFormatError:
            raise ValueError(f"{self._store} is damaged. Add --overwrite to start again.") from None
        sums, listed = _pairs(self._sums_log), len(self.clipped)
        order = io.store_order(axes)
        for number, region in regions.items():
            where = tuple(region[axis] for axis in order)
            if number in self.clipped and number in sums and self._holds(where, sums[number]):
                self._held[number] = where, sums[number]
            else:
                self._clear(where)
        self.clipped = {number: self.clipped[number] for number in self._held}
        return listed - len(self.clipped)

    def put(self, number: int, where: Region, block: Array, result: Scene) -> None:
        """Store a tile, which has the axes of `result`."""
        self.assert_own()
        if self._array is None:
            self._array = io.open_store(self._store)
        order = io.store_order(result.axes or "")
        stored, clipped = io.encode(block, self._array.dtype, result.nodata)
        where, stored = tuple(where[axis] for axis in order), stored.transpose(order)
        self._array[where] = stored
        self._held[number] = where, _checksum(stored)
        for path, value in ((self._sums_log, self._held[number][1]), (self._log, clipped)):
            with path.open("ab") as log:
                log.write(b"%d %d\n" % (number, value))
        self.clipped[number] = clipped

    def publish(self, result: Scene, dtype: str | None, overwrite: bool) -> io.WriteReport:
        """Turn the tiles into the output, and remove the folder."""
        self.assert_own()
        # A run takes days, in which scratch space may be purged.
        if not all(self._holds(*tile) for tile in self._held.values()):
            raise ValueError(
                f"Tiles in {self.folder} were lost or changed during the run. "
                "Run the same command again to redo them."
            )
        is_zarr = self.target.name.lower().endswith(".zarr")
        io.finish_store(self._store, result, reduce=is_zarr)
        data = io.read(self._store, lazy=True).data
        self.assert_own()
        if is_zarr:
            io.check_writable(self.target, result, dtype=dtype, overwrite=overwrite)
            self._rename()
            report = io.WriteReport((self.target,), "OME-Zarr", data.dtype.name, 0)
        else:
            # If another run starts the store afresh meanwhile, none of its blocks may get in.
            filled = replace(
                result,
                data=data.map_blocks(self._if_own, meta=data._meta, name=f"own-{uuid4().hex}"),
            )
            report = io.write(self.target, filled, dtype=dtype, overwrite=overwrite)
        self.discard()
        return replace(report, clipped=report.clipped + sum(self.clipped.values()))

    def _rename(self) -> None:
        try:
            publish([self._store], [self.target])
        except OSError as error:
            if not is_refusal(error):
                raise
            raise PermissionError(
                f"{in_use(self.target)} The finished result is kept in {self.folder}: close the "
                "old one, and run the same command again."
            ) from None

    def _if_own(self, block: Array) -> Array:
        self.assert_own()
        return block

    def _holds(self, where: Region, checksum: int) -> bool:
        try:
            return _checksum(self._array[where]) == checksum
        except (RuntimeError, ValueError, FileNotFoundError):
            return False

    def _clear(self, where: Region) -> None:
        """Remove a tile's chunks, as Zarr may read one before it writes to it."""
        spans = (range(n)[span] for n, span in zip(self._array.shape, where, strict=True))
        sides = zip(spans, self._array.chunks, strict=True)
        for cell in itertools.product(*(range(s[0] // n, s[-1] // n + 1) for s, n in sides)):
            self._store.joinpath("0", "c", *map(str, cell)).unlink(missing_ok=True)

    def discard_if_of(self, provenance: Provenance) -> None:
        """Remove what this very run left when it was stopped after making its output."""
        path = self.folder / "state.json"
        with suppress(OSError, ValueError):
            state = State.load(path)
            if (state.provenance, state.release) == (provenance, __version__):
                self.discard()

    def discard(self) -> None:
        self.assert_own()
        if not self.folder.exists():
            return
        if any(p.name not in _NAMES and p.name[0] != "." for p in self.folder.iterdir()):
            raise FileExistsError(f"{self.folder} holds files that are not stnltv's. Move it away.")
        self._check_owner()
        remove(self.folder / "state.json")
        remove(self.folder)

    def _sign(self) -> None:
        self.assert_own()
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


def _checksum(block: Array) -> int:
    return zlib.crc32(np.ascontiguousarray(block).data)


def _pairs(log: Path) -> dict[int, int]:
    """The sound lines of a log. A full disk may have cut the last short, and that is removed."""
    log.touch()
    lines = log.read_bytes().rpartition(b"\n")
    os.truncate(log, len(lines[0] + lines[1]))
    return {int(a): int(b) for a, b in re.findall(rb"(?m)^(\d+) (\d+)$", lines[0])}
