"""The destination of a run whose result is a file."""

import math
from collections.abc import Container
from dataclasses import dataclass, field, replace

import numpy as np

from napari_stnltv import __version__, io
from napari_stnltv.cli import files
from napari_stnltv.cli.provenance import Provenance
from napari_stnltv.cli.runs.unfinished import State, Unfinished
from napari_stnltv.core.arrays import Array
from napari_stnltv.core.memory import describe_size
from napari_stnltv.notices import warn
from napari_stnltv.pipeline.methods.route import Footprint
from napari_stnltv.pipeline.request.job import Job
from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.pipeline.tiles.budget import Allowance, tile_bytes
from napari_stnltv.pipeline.tiles.tiling import Layout, Tile, chunk_shape, place, samples_under
from napari_stnltv.scene import Scene


@dataclass(eq=False)
class OutputFile:
    """One tile is held in memory, and several are kept in `work` until all are there.

    An earlier run that cannot be taken up is refused at once, unless it may be overwritten.
    """

    job: Job
    result: Scene
    work: Unfinished
    provenance: Provenance
    allowance: Allowance
    dtype: str | None
    overwrite: bool
    view: None = None
    _earlier: State | None = None
    _layout: Layout = field(init=False)
    _whole: Array | None = None
    _kept: int = 0

    def __post_init__(self) -> None:
        try:
            if (state := self.work.state()) is not None:
                if state.release != __version__:
                    self._refuse(f"release {state.release}")
                if difference := state.provenance.difference(self.provenance):
                    self._refuse(difference)
            self._earlier = state
        except ValueError:
            if not self.overwrite:
                raise

    @property
    def done(self) -> Container[int]:
        return self.work.clipped if len(self._layout.tiles) > 1 else ()

    def resume(self, footprint: Footprint) -> Layout | None:
        if self._earlier is None:
            return None
        job, work, layout = self.job, self.work, self._earlier.layout
        try:
            if (needed := tile_bytes(job, footprint, layout)) > self.allowance.limit:
                self._refuse(f"tiles that need {describe_size(needed)} of memory")
            work.resume()
            regions = {tile.number: place(job, tile) for tile in layout.tiles}
            if lost := work.verify(regions, job.result_axes):
                warn(f"{work.folder}: {lost} of its tiles are lost or damaged, and are redone.")
        except ValueError:
            if self.overwrite:
                return None
            raise
        self._layout, self._kept = layout, len(work.clipped)
        return layout

    def begin(self, layout: Layout) -> None:
        self._layout = layout
        self.work.assert_own()
        if len(layout.tiles) > 1:
            chunks, dtype = chunk_shape(self.job, layout), self.dtype or self.job.dtype.name
            self.work.begin(State(self.provenance, layout), self.result, chunks, dtype)

    def put(self, tile: Tile, core: Array) -> None:
        job, nodata = self.job, self.result.nodata
        if nodata is not None and math.isfinite(nodata):
            # A restored value that falls on nodata, as a clipped 0 may, must not be read as a gap.
            marker = core.dtype.type(nodata)
            core[core == marker] = np.nextafter(marker, np.inf, dtype=core.dtype)
        if job.bad_channels and job.settings.spectra is None:
            bad, factor = list(job.bad_channels), job.settings.upscale
            given = samples_under(job, tile)[0][..., bad]
            if job.settings.white is not None:
                # Counts have no place among reflectances.
                given = np.where(np.isnan(given) | (given == job.settings.nodata), np.nan, 0)
            core[..., bad] = given.repeat(factor, -2).repeat(factor, -3)
        block = job.to_user(core[None])
        if len(self._layout.tiles) > 1:
            self.work.put(tile.number, place(job, tile), block, self.result)
        else:
            self._whole = block

    def publish(self, used: Settings) -> str:
        """Make the file, and say what it is."""
        work, layout = self.work, self._layout
        restored = replace(self.result, settings=used.to_dict())
        if self._whole is None:
            report = work.publish(restored, self.dtype, self.overwrite)
        else:
            work.assert_own()
            restored = replace(restored, data=self._whole)
            report = io.write(work.target, restored, dtype=self.dtype, overwrite=self.overwrite)
            work.discard()
        files.report_clipping(work.target, report, self.result.data.size)
        words = [report.format, report.dtype]
        if len(layout.tiles) > 1:
            words.append(f"{len(layout.tiles)} {'tiles' if layout.split else 'time points'}")
        if self._kept:
            words.append(f"{self._kept} of them from an earlier run")
        return ", ".join(words)

    def _refuse(self, difference: str) -> None:
        raise ValueError(
            f"{self.work.folder} holds a run that was begun with {difference}. "
            "Repeat that run, or add --overwrite to start again."
        )
