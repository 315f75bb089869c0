"""Dark, flat and white references: as settings hold them, and as they fit an image."""

import base64
import hashlib
import itertools
import os
from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np

from napari_stnltv.core.arrays import Array, Shape, check_real
from napari_stnltv.pipeline.request.axes import arrange, check_axes
from napari_stnltv.scene import Scene

REFERENCES = ("dark", "flat", "white")
# The lines of a push-broom differ by less than this share. A frame of another size is shaded.
_ALIKE = 0.05
# With more lines than these and few channels, it is more likely a frame of another size.
_FEW_LINES = 16
_FEW_CHANNELS = 4


def tidy_reference(value: Any, name: str) -> Array | Scene:
    """A copy that cannot be written to. Of a scene only the mean frame and its axes are kept.

    A scene without data stands for a reference that a result's record left out.
    """
    if isinstance(value, Mapping):
        value = _unpacked(value, name)
    if not isinstance(value, Scene):
        return _frozen(value, name)
    if value.data is None:
        return value
    data = value.data if hasattr(value.data, "shape") else np.asarray(value.data)
    if value.axes is None:
        return _frozen(data, name, value.nodata)
    axes = check_axes(value.axes, tuple(data.shape))
    kept = "".join(letter for letter in axes if letter not in "TZ")
    if kept != axes:
        check_real(data.dtype, data.size, f"The {name} reference")
        return Scene(_frozen(_mean_frame(data, axes, value.nodata), name), kept)
    return Scene(_frozen(data, name, value.nodata), axes)


def _measured(values: Any, nodata: float | None) -> Array:
    raw = np.asanyarray(values)
    absent = np.ma.getmaskarray(raw) | ~np.isfinite(np.asarray(raw))
    absent = absent if nodata is None else absent | (np.asarray(raw) == nodata)
    return np.where(absent, np.float32(np.nan), np.asarray(raw, np.float32))


def _mean_frame(data: Any, axes: str, nodata: float | None) -> Array:
    """One frame or block at a time, so that a long stack is never held whole."""
    stacked = tuple(i for i, letter in enumerate(axes) if letter in "TZ")
    pieces = [(1,) * n if i in stacked else (n,) for i, n in enumerate(data.shape)]
    if hasattr(data, "to_delayed"):
        pieces = data.chunks  # Dask would read a block of many frames again for each of them.
    edges = (itertools.pairwise(itertools.accumulate(each, initial=0)) for each in pieces)
    sums, counts = np.zeros((2, *np.delete(data.shape, stacked)))
    for box in itertools.product(*(itertools.starmap(slice, each) for each in edges)):
        block = _measured(data[box], nodata)
        where = tuple(span for i, span in enumerate(box) if i not in stacked)
        sums[where] += np.nansum(block, stacked, float)
        counts[where] += np.count_nonzero(~np.isnan(block), stacked)
    return sums / np.where(counts > 0, counts, np.nan)


def _frozen(values: Any, name: str, nodata: float | None = None) -> Array:
    if isinstance(values, str | os.PathLike):
        raise ValueError(f"{name} is a file's name. Pass st.read({os.fspath(values)!r}) instead.")
    array = np.asanyarray(values)
    if type(array) is np.ndarray and _is_own(array) and nodata is None:
        return array
    check_real(array.dtype, array.size, f"The {name} reference")
    array = _measured(array, nodata)
    # An array on bytes can never be made writable, so later copies of the settings share it.
    return np.frombuffer(array.tobytes(), np.float32).reshape(array.shape)


def _is_own(array: Array) -> bool:
    base = getattr(array.base, "base", None)
    return isinstance(base, bytes) and array.dtype == np.float32 and len(base) == array.nbytes


def packed(reference: Array | Scene | None) -> dict[str, Any] | None:
    """For JSON: little-endian float32 in base 64, beside a digest that names it."""
    if reference is None:
        return None
    scene = reference if isinstance(reference, Scene) else Scene(reference)
    if scene.data is None:
        return dict(scene.extra)
    raw = scene.data.astype("<f4", copy=False).tobytes()
    return {
        "axes": scene.axes,
        "shape": list(scene.data.shape),
        "sha256": hashlib.sha256(raw).hexdigest(),
        "base64": base64.b64encode(raw).decode(),
    }


def _unpacked(stored: Mapping[str, Any], name: str) -> Scene:
    if "base64" not in stored:
        return Scene(
            None, stored["axes"], extra={k: stored[k] for k in ("axes", "shape", "sha256")}
        )
    try:
        raw = base64.b64decode(stored["base64"])
        if hashlib.sha256(raw).hexdigest() != stored["sha256"]:
            raise ValueError("its digest differs")
        shape = [int(length) for length in stored["shape"]]
        return Scene(np.frombuffer(raw, "<f4").reshape(shape), stored["axes"])
    except ValueError as error:
        raise ValueError(
            f"The stored {name} reference is damaged ({error}). Give it again."
        ) from None


def fit_reference(
    reference: Array | Scene, name: str, axes: str, sizes: Mapping[str, int]
) -> Scene:
    """With the axes YXC, each of the image's length or of length one."""
    scene = reference if isinstance(reference, Scene) else Scene(reference)
    if scene.data is None:
        raise ValueError(
            f"The {name} reference was too large to be kept with the result that these settings "
            f"come from. Give it again, as Settings({name}=…) or --{name}."
        )
    wanted = {letter: sizes.get(letter, 1) for letter in "YXC"}
    layout = scene.axes or guess_axes(scene.data.shape, axes, wanted)
    own = dict(zip(layout or "", scene.data.shape, strict=False))
    other = [letter for letter in "YXC" if own.get(letter, 1) not in (1, wanted[letter])]
    if layout is None or len(other) > 1 or other == ["C"]:
        _refuse(name, scene, axes, sizes)
    stacked = tuple(i for i, letter in enumerate(layout) if letter in "TZ")
    data = arrange(_mean(scene.data, stacked), layout, "YXC")
    if other:
        axis = "YX".index(other[0])
        few = (
            data.shape[axis] <= max(_FEW_LINES, wanted[other[0]] // 2)
            or wanted["C"] > _FEW_CHANNELS
        )
        if not (few and data.shape[1 - axis] > 1 and _are_alike(data, axis)):
            _refuse(name, scene, axes, sizes)
        data = _mean(data, (axis,))
    return Scene(data, "YXC")


def _mean(data: Array, axes: tuple[int, ...]) -> Array:
    if not axes:
        return data
    counts = np.count_nonzero(~np.isnan(data), axes, keepdims=True)
    return np.nansum(data, axes, float, keepdims=True) / np.where(counts > 0, counts, np.nan)


def _are_alike(data: Array, axis: int) -> bool:
    lines = _mean(data, (1 - axis, 2)).ravel()
    lines = lines[~np.isnan(lines)]
    if len(lines) < 3:
        return True
    thirds = [part.mean() for part in np.array_split(lines, 3)]
    return bool(np.ptp(thirds) <= _ALIKE * np.abs(thirds).max() + 4 * np.diff(lines).std())


def guess_axes(shape: Shape, axes: str, wanted: Mapping[str, int]) -> str | None:
    """The axes of a bare array: the image's own before any others, and exact fits before lines."""
    frame = "".join(letter for letter in axes if letter in "YXC")
    plane = frame.replace("C", "")
    framed = [axes, frame, plane, "T" + frame, "T" + plane, frame + "T"]
    lined = [frame.replace("Y", ""), frame.replace("X", ""), "Y" + frame.replace("Y", ""), "C", ""]
    fits = []
    for layout in (each for each in framed + lined if len(each) == len(shape)):
        own = zip(layout, shape, strict=True)
        other = "".join(a for a, n in own if a in wanted and n not in (1, wanted[a]))
        if not other or (other in ("Y", "X") and (layout == axes or "T" not in layout)):
            fits.append((len(other), layout))
    return min(fits, key=lambda fit: fit[0])[1] if fits else None


def _refuse(name: str, scene: Scene, axes: str, sizes: Mapping[str, int]) -> NoReturn:
    own = f" ({scene.axes})" if scene.axes else ""
    raise ValueError(
        f"The {name} reference has shape {scene.data.shape}{own}, and the image "
        f"{tuple(sizes.values())} ({axes}). Give a frame of the image's size, a stack of such "
        "frames, or a push-broom's lines, which are alike and have the image's width and bands."
    )
