"""What ScanImage's header says of a recording, under the names of releases 3 to 2023."""

import json
import math
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_stnltv.io.common.instrument import number

# The prefixes of release 3, of releases 4 to 2015, and of all later ones.
_PREFIX = r"(?:state|(?:scanimage\.)?SI\d?)\."
_SETTING = re.compile(rf"(?:^|(?<=[\r\n])){_PREFIX}([\w.]+) *= *([^\r\n]*)")


class UnknownLayoutError(Exception):
    """The header does not settle where each frame belongs. The message says why."""


@dataclass(frozen=True)
class Cycle:
    """The stored frames of one volume: `repeats` of each plane in turn, then the `flyback`."""

    planes: int = 1
    repeats: int = 1
    flyback: int = 0
    fast: bool = False

    @property
    def length(self) -> int:
        return self.planes * self.repeats + self.flyback


def has_header(page: Any) -> bool:
    """Tell whether a page has ScanImage's settings; tifffile misses those that are padded."""
    return any(_SETTING.search(text) for text in (page.software, page.description))


class Header:
    """The settings, without their prefix, and the regions that were scanned."""

    def __init__(self, tif: Any):
        import tifffile

        page = tif.pages.first
        self._texts = dict(_SETTING.findall(f"{page.description}\n{page.software}"))
        self._parsed: dict[str, Any] = {}
        groups = {}
        with suppress(ValueError, TypeError):
            groups = json.loads(page.tags.valueof("Artist"))
        with suppress(ValueError, TypeError, AttributeError):
            settings, listed, _ = tifffile.read_scanimage_metadata(tif.filehandle)
            groups = listed or groups
            self._parsed = {re.sub(f"^{_PREFIX}", "", key): settings[key] for key in settings}
        self.rois: list[dict[str, Any]] = []
        with suppress(KeyError, TypeError):
            rois = as_list(groups["RoiGroups"]["imagingRoiGroup"]["rois"])
            self.rois = [roi for roi in rois if roi.get("scanfields") and roi.get("enable", 1)]

    def get(self, *names: str) -> Any:
        """The first of these settings that is there."""
        import tifffile

        for name in names:
            if name in self._parsed:
                return self._parsed[name]
            # One at a time, as a single value that tifffile cannot parse would lose them all.
            with suppress(KeyError, ValueError, IndexError):
                return tifffile.matlabstr2py(self._texts[name])
        return None

    def numbers(self, *names: str) -> list[float]:
        """A setting as a flat list, which is empty unless it holds numbers alone."""
        with suppress(ValueError, TypeError):
            return np.array(as_list(self.get(*names)), float).ravel().tolist()
        return []

    def count(self, *names: str) -> int | None:
        """A setting that is a positive whole number."""
        value = number(self.get(*names))
        return int(value) if value and value >= 1 else None

    def channels(self, saved: bool) -> list[int]:
        """The numbers, from 1, of the channels that were saved or of those that were active."""
        old = "acq.savingChannel" if saved else "acq.acquiringChannel"
        names = ("hChannels.channelSave", "channelsSave")
        listed = self.numbers(*(names if saved else ("hChannels.channelsActive", "channelsActive")))
        return [int(n) for n in listed] or [n for n in range(1, 5) if self.get(f"{old}{n}")]

    @property
    def averaged(self) -> int:
        """How many scanned frames make one that is stored."""
        names = ("hScan2D.logAverageFactor", "acqNumAveragedFrames", "acq.numAvgFramesSave")
        # Before 3.7 a switch averaged all the frames of a slice.
        whole = self.get("acq.averaging") and self.count("acq.numberOfFrames")
        return self.count(*names) or whole or 1

    @property
    def frame_period(self) -> float | None:
        """In seconds, from one stored frame to the next."""
        period = number(self.get("hRoiManager.scanFramePeriod", "scanFramePeriod"))
        rate = number(self.get("hRoiManager.scanFrameRate", "scanFrameRate", "acq.frameRate"))
        period = period or (rate and 1 / rate)
        return period * self.averaged if period else None

    def cycle(self) -> Cycle:
        """The order of the frames. A stack that is switched off keeps its other settings."""
        planes = self.count("hStackManager.actualNumSlices") or self.count(
            "hStackManager.numSlices", "stackNumSlices", "acq.numberOfZSlices"
        )
        planes = planes or len(set(self.numbers("hStackManager.zs")))
        if not planes or self.get("hStackManager.enable") in (False, 0):
            return Cycle()
        mode = self.get("hStackManager.stackMode")
        fast = mode == "fast" if mode else bool(self.get("hFastZ.enable", "fastZEnable"))
        if planes == 1 and not fast:
            return Cycle()
        repeats = self.count("hStackManager.framesPerSlice", "acqNumFrames", "acq.numberOfFrames")
        flyback = 0
        if fast:
            # Until the stack had a mode, fast Z took one frame of each plane whatever was set.
            imaged = self.count("hStackManager.numFramesPerVolume")
            imaged = imaged or planes * ((mode and repeats) or 1)
            repeats, flyback = imaged // planes, self._flyback(imaged)
            if imaged % planes or flyback < 0:
                raise UnknownLayoutError(f"its frames per volume do not fit its {planes} planes")
        if repeats is None:
            raise UnknownLayoutError(f"it does not say how many frames each of {planes} planes has")
        if repeats % self.averaged or flyback % self.averaged:
            raise UnknownLayoutError(f"its averages of {self.averaged} frames run across planes")
        return Cycle(planes, repeats // self.averaged, flyback // self.averaged, fast)

    def _flyback(self, imaged: int) -> int:
        """The frames that are scanned, and stored, while the focus returns."""
        if whole := self.count("hStackManager.numFramesPerVolumeWithFlyback"):
            return whole - imaged
        if self.get("hFastZ.discardFlybackFrames", "fastZDiscardFlybackFrames") in (False, 0):
            return 0
        if discarded := self.count("hFastZ.numDiscardFlybackFrames", "fastZNumDiscardFrames"):
            return discarded
        return (self.count("hFastZ.numFramesPerVolume") or imaged) - imaged

    def depths(self, cycle: Cycle) -> list[float] | None:
        """Of each plane, in µm. The header may list one for each frame."""
        listed = self.numbers("hStackManager.zs")
        for each in (1, cycle.repeats * self.averaged):
            if len(listed) == cycle.planes * each:
                return listed[::each]
        names = ("hStackManager.stackZStepSize", "stackZStepSize", "acq.zStepSize")
        step = number(self.get("hStackManager.actualStackZStepSize")) or number(self.get(*names))
        if listed or not step or self.get("hStackManager.stackDefinition") == "arbitrary":
            return None
        return [plane * step for plane in range(cycle.planes)]

    def field_of_view(self) -> tuple[float, float] | None:
        """The height and width of a frame in µm, from its corners."""
        corners = np.array(self.numbers("hRoiManager.imagingFovUm"))
        if corners.size != 8:
            return None
        first, second, third, _ = corners.reshape(4, 2)
        return math.dist(second, third), math.dist(first, second)


def as_list(value: Any) -> list[Any]:
    """MATLAB writes a list of one item as that item."""
    return value if isinstance(value, list) else [] if value is None else [value]
