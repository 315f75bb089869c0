"""Stored samples as measurements: CF's marks for missing values, and its packing."""

import math
from typing import Any

import numpy as np

from napari_stnltv.io.common.blocks import Box, Source
from napari_stnltv.io.common.errors import warn
from napari_stnltv.io.formats.hdf.attributes import numbers, word
from napari_stnltv.io.formats.hdf.contents import Variable

_MARKS = ("_FillValue", "missing_value", "MissingValue", "Data_Ignore_Value")
# Unpacked samples take half the memory in float32, if it splits a stored step this many times.
_FEWEST_SUBSTEPS = 16
# Samples decoded at a time, which bounds the memory for float64 on the way.
_PIECE = 2**20
# This many samples are searched for a default fill in a moment. More are taken to hold one.
_MOST_SEARCHED = 2**24


class Values(Source):
    """A variable, unpacked, with `nodata` in place of every sample that is marked as missing."""

    def __init__(self, variable: Variable, precise: bool = False):
        stored = self.stored = variable.source
        self.packed_type = _packed_type(variable)
        self.scale, self.offset = _packing(variable)
        self.packed = (self.scale, self.offset) != (1, 0)
        self.low, self.high = self._valid_range(variable)
        stated = [m for key in _MARKS for m in self._marks(numbers(variable.attributes, key))]
        implied = [] if variable.unwritten is None else self._marks(np.ravel(variable.unwritten))
        if implied and not stated and math.prod(stored.shape) <= _MOST_SEARCHED:
            # A nodata value that nobody stated or used would only keep narrower types from use.
            samples = stored[()].view(self.packed_type)
            implied = [mark for mark in implied if (samples == mark).any()]
        self.marks = list(dict.fromkeys(stated + implied))

        dtype = self.packed_type
        if self.packed or precise:
            dtype = np.dtype(np.float64) if precise else self._unpacked_type()
        super().__init__(stored.path, stored.shape, dtype, stored.grain)
        self.nodata: float | None = None
        if self.marks or (self.low, self.high) != (None, None):
            as_stored = not (self.packed or precise) and (stated or dtype.kind != "f")
            self.nodata = self._marker() if as_stored else math.nan

    def read(self, box: Box) -> np.ndarray:
        raw = np.require(self.stored[box], requirements=["C", "W"]).view(self.packed_type)
        if not self.packed and self.nodata is None:
            return raw
        values = raw if raw.dtype == self.dtype else np.empty(raw.shape, self.dtype)
        for start in range(0, raw.size, _PIECE):
            given, out = (each.reshape(-1)[start : start + _PIECE] for each in (raw, values))
            missing = np.isin(given, np.array(self.marks, given.dtype))
            if self.low is not None:
                missing |= given < self.low
            if self.high is not None:
                missing |= given > self.high
            if self.packed or values is not raw:
                with np.errstate(over="ignore"):  # A fill may be near the largest float.
                    out[:] = given.astype(np.float64) * self.scale + self.offset
            if self.nodata is not None:
                out[missing] = self.nodata
        return values

    def _wrapped(self, value: Any) -> Any:
        """An attribute may have the bits of a sample, in the type of the other signedness."""
        span = 2 ** (8 * self.packed_type.itemsize)
        if self.packed_type.kind == "u":
            return value + span if -span // 2 <= value < 0 else value
        return value - span if span // 2 <= value < span else value

    def _holds(self, value: float) -> bool:
        limits = np.iinfo(self.packed_type)
        return limits.min <= value <= limits.max and value == int(value)

    def _marks(self, given: np.ndarray) -> list[Any]:
        """Those that a stored sample can equal."""
        if self.packed_type.kind == "b":
            return []
        if self.packed_type.kind == "f":
            # The attribute or the samples may have been float32 on the way, and so lost digits.
            with np.errstate(over="ignore"):
                forms = [given, given.astype(str).astype(float), given.astype(np.float32)]
                return np.concatenate([form.astype(self.packed_type) for form in forms]).tolist()
        marks = given.tolist()
        same_bits = given.dtype.kind != "f" and given.dtype.itemsize == self.packed_type.itemsize
        if same_bits or self.stored.dtype != self.packed_type:
            marks = [self._wrapped(mark) for mark in marks]
        if self.packed and given.dtype.kind == "f":
            # One that cannot be a stored value is meant as an unpacked one.
            marks = [mark if self._holds(mark) else self._pack(mark) for mark in marks]
        return [int(mark) for mark in marks if self._holds(mark)]

    def _pack(self, value: float) -> float:
        return float(np.rint((value - self.offset) / self.scale))

    def _valid_range(self, variable: Variable) -> tuple[Any, Any]:
        """The least and the greatest valid sample as it is stored, if any is beyond them."""
        ends = _stated_range(variable)
        low, high = (
            end[0].item() if end.size and not np.isnan(end[0]) else default
            for end, default in zip(ends, (-math.inf, math.inf), strict=True)
        )
        kind = self.packed_type
        if kind.kind == "b" or (low, high) == (-math.inf, math.inf):
            return None, None
        floats = any(end.size and end.dtype.kind == "f" for end in ends)
        if self.packed and kind.kind != "f" and floats and self._is_unpacked(variable, low, high):
            low, high = (self._pack(end) for end in (low, high)[:: 1 if self.scale > 0 else -1])
        elif self.stored.dtype != kind:
            low, high = self._wrapped(low), self._wrapped(high)
        if low > high:
            warn(self.stored.path, f"the valid range of {variable.name} is empty, and was ignored.")
            return None, None
        if kind.kind == "f":
            with np.errstate(over="ignore"):
                return kind.type(low), kind.type(high)
        limits = np.iinfo(kind)
        return (
            math.ceil(min(low, limits.max)) if low > limits.min else None,
            math.floor(max(high, limits.min)) if high < limits.max else None,
        )

    def _is_unpacked(self, variable: Variable, low: float, high: float) -> bool:
        """A range in floats is of the unpacked values, unless only the stored ones can reach it."""
        ends = [end for end in (low, high) if math.isfinite(end)]
        if not all(map(self._holds, ends)) or self._holds(self._pack(ends[-1])):
            return True
        warn(self.stored.path, f"the valid range of {variable.name} was taken as packed.")
        return False

    def _unpacked_type(self) -> np.dtype:
        dtype = np.promote_types(self.packed_type, np.float32)
        coarse = abs(self.offset) * np.finfo(dtype).eps * _FEWEST_SUBSTEPS > abs(self.scale)
        return np.dtype(np.float64) if coarse and self.packed_type.kind != "f" else dtype

    def _marker(self) -> float:
        """A value of the stored type that is no measurement."""
        if self.packed_type.kind == "f":
            return self.marks[0]
        limits = np.iinfo(self.packed_type)
        marker = float(next(iter(self.marks), limits.min if self.high is None else limits.max))
        # The float nearest to a mark of 64 bits may be too large for them.
        return marker if self._holds(marker) else math.nextafter(marker, 0)


def _stated_range(variable: Variable) -> tuple[np.ndarray, np.ndarray]:
    both = numbers(variable.attributes, "valid_range")
    if both.size == 2:
        return both[:1], both[1:]
    return numbers(variable.attributes, "valid_min"), numbers(variable.attributes, "valid_max")


def _packed_type(variable: Variable) -> np.dtype:
    """Classic NetCDF has signed integers only, so attributes say when they are not."""
    dtype, stated = variable.source.dtype, word(variable.attributes, "_Unsigned")
    if dtype == np.int8 and not stated:
        low, high = _stated_range(variable)
        stated = "true" if (*low, *high) == (0, 255) and high.dtype.kind != "f" else ""
    if dtype.kind in "iu" and stated in ("true", "false"):
        return np.dtype(f"{'u' if stated == 'true' else 'i'}{dtype.itemsize}")
    return dtype


def _packing(variable: Variable) -> tuple[float, float]:
    scale, offset = (
        np.unique(numbers(variable.attributes, key)).tolist()
        for key in ("scale_factor", "add_offset")
    )
    if max(len(scale), len(offset)) > 1 or not all(map(math.isfinite, scale + offset)):
        warn(
            variable.source.path,
            f"{variable.name} was left packed: its scale_factor or add_offset is not one number.",
        )
        return 1, 0
    return sum(scale) or 1, sum(offset)
