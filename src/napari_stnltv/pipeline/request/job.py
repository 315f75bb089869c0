"""A user's input, checked, and read piece by piece in the pipeline's order of axes."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from napari_stnltv.core.arrays import Array, Shape, check_real, real_array, working_dtype
from napari_stnltv.core.memory import require_memory
from napari_stnltv.core.operators import Matrix, Operator
from napari_stnltv.core.operators.base import Identity
from napari_stnltv.core.solve import guess_image_shape
from napari_stnltv.optics.kernels import profiles
from napari_stnltv.optics.microscope import Optics
from napari_stnltv.pipeline.request import fill_values
from napari_stnltv.pipeline.request.axes import arrange, check_axes, in_order
from napari_stnltv.pipeline.request.forward import forward_model
from napari_stnltv.pipeline.request.observation import Observation
from napari_stnltv.pipeline.request.psf import kernel_of, prepare_psf
from napari_stnltv.pipeline.request.references import REFERENCES, fit_reference
from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.pipeline.request.strips import by_strips
from napari_stnltv.scene import Scene

Region = tuple[slice, ...]

# For each pair of channels: the covariance, its eigenvectors and LAPACK's workspace.
_PAIR_BYTES = 24
# Up to here that is too little to ask the system about.
_FEW_CHANNELS = 2048


@dataclass(frozen=True, eq=False)
class Job:
    """One restoration, before any sample has been read.

    The pipeline sees `frames` independent images of `shape`: the axes `spatial`, then channels.

    Attributes
    ----------
    source, mask
        Anything that can be sliced, with the axes `axes`.
    operator
        The user's own, if any.
    time
        How T is treated; "separate" also where there is no T.
    data_shape
        The shape of one frame's measurements.
    optics
        As stated. For a stack of one plane, the settings have only their PSF.
    """

    source: Any
    mask: Any
    settings: Settings
    operator: Operator | None
    axes: str
    time: str
    spatial: str
    frames: int
    shape: Shape
    data_shape: Shape
    bad_channels: tuple[int, ...] = ()
    optics: Optics | None = None

    @property
    def dtype(self) -> np.dtype[Any]:
        return working_dtype(self.source.dtype)

    @property
    def channels(self) -> int:
        """Of the image or of the data, whichever has more."""
        return max(self.shape[-1], self.data_shape[-1])

    @property
    def local(self) -> bool:
        """Whether measurements and image share one grid, so that a region can be restored alone."""
        settings = self.settings
        plain = self.operator is None and settings.sensing is None and settings.upscale == 1
        return plain and self.time != "fuse"

    @property
    def result_axes(self) -> str:
        return self.axes.replace("T", "") if self.time == "fuse" else self.axes

    @property
    def spacing(self) -> tuple[float, ...]:
        """For each of `spatial`, on the result's grid; a time step counts as the finest."""
        letters = [letter for letter in self.axes if letter in "ZYX"]
        steps = dict(zip(letters, self.settings.spacing or [1.0] * len(letters), strict=True))
        for letter in "YX":
            steps[letter] /= self.settings.upscale
        return tuple(steps.get(letter, min(steps.values())) for letter in self.spatial)

    @cached_property
    def blur_widths(self) -> Array:
        """The standard deviation of the PSF along each spatial axis, in pixels."""
        widths = np.zeros(len(self.spatial))
        if self.settings.psf is None:
            return widths
        psf = kernel_of(self.settings, self.axes, self.spatial, self.data_shape[-1])
        for axis, profile in enumerate(profiles(np.abs(psf))[: len(widths)]):
            places = np.arange(len(profile)) - len(profile) // 2
            widths[axis] = math.sqrt(np.average(places**2, weights=profile))
        return widths

    def read(self, frame: int = 0, region: Region | None = None) -> Array:
        """A new array of one frame's measurements, NaN where there is none.

        `region` has a slice for each spatial axis, and needs a `local` job.
        """
        on_grid = self.source.ndim == len(self.axes) and self.settings.sensing is None
        where = dict(zip(self.spatial, region or (), strict=False))
        if self.time == "separate":
            where["T"] = slice(frame, frame + 1)
        index = tuple(where.get(letter, slice(None)) for letter in self.axes) if on_grid else ...
        raw = np.asanyarray(self.source[index])
        absent, raw, nodata = np.ma.getmask(raw), np.asarray(raw), self.settings.nodata
        if self.mask is not None:
            # An axis along which the mask is the same has length one.
            sizes = self.mask.shape
            part = (
                [i if n > 1 else slice(None) for i, n in zip(index, sizes, strict=True)]
                if index is not ...
                else [...]
            )
            absent = absent | ~np.asarray(self.mask[tuple(part)], bool)
        order = ("T" if self.time == "fuse" else "") + self.spatial + "C"
        raw, absent = (
            arrange(each, self.axes, order) if on_grid else each.reshape(self.data_shape)
            for each in (raw, np.broadcast_to(absent, raw.shape))
        )
        sizes_seen = [0.0]

        def converted(raw: Array, absent: Array) -> Array:
            data = np.array(raw, self.dtype, order="C")
            data[absent] = np.nan
            if nodata is not None:
                data[fill_values.is_nodata(raw, nodata)] = np.nan
            data[..., list(self.bad_channels)] = np.nan
            sizes_seen.append(fill_values.largest_size(data))
            return real_array(data, "The image", allow_nan=True)

        data = by_strips(converted, raw, absent) if on_grid else converted(raw, absent)
        if max(sizes_seen) >= fill_values.HUGE:
            fill_values.refuse_swamping(data, raw)
        return data

    def to_user(self, series: Array) -> Array:
        """A view of (frames, *spatial, channels) with the axes `result_axes`."""
        if self.time == "joint":
            return arrange(series[0], self.spatial + "C", self.result_axes)
        return arrange(series, f"T{self.spatial}C", self.result_axes)


def prepare(
    image: Any, settings: Settings | None = None, mask: Any = None, operator: Any = None
) -> Job:
    """Check the input, and complete the settings from what a scene or an observation brings."""
    settings = replace(settings or Settings(), chosen=None)
    bad_channels: tuple[int, ...] = ()
    simulated = isinstance(image, Observation) and settings.psf is None
    if isinstance(image, Observation):
        if image.settings.psf is not None:
            settings = _complete(settings, {"border": "mirror"})
        brought = ("axes", "psf", "noise", "upscale", "shifts", "time", "sensing", "spectra")
        settings = _complete(settings, {name: getattr(image.settings, name) for name in brought})
        image, operator = image.data, image._own_operator if operator is None else operator
    elif isinstance(image, Scene):
        # The scene's spacing belongs to the scene's axes.
        same = settings.axes is None or sorted(settings.axes) == sorted(image.axes or "")
        spacing = image.spacing if same else None
        settings = _complete(
            settings, {"axes": image.axes, "spacing": spacing, "nodata": image.nodata}
        )
        if isinstance(settings.psf, Optics | Scene):
            own = image.unit if settings.spacing == tuple(spacing or ()) else None
            settings = _complete(settings, {"unit": own})
        image, bad_channels = image.data, image.bad_channels if same else ()
    if not all(hasattr(image, name) for name in ("shape", "dtype", "ndim", "__getitem__")):
        image = np.asarray(image)
    check_real(image.dtype, math.prod(image.shape), "The image")

    free_form = operator is not None or settings.sensing is not None
    if (
        free_form
        and settings.axes is not None
        and (settings.sensing or image.ndim != len(settings.axes))
    ):
        axes, sizes = settings.axes, {}
    else:
        axes = check_axes(settings.axes, tuple(image.shape))
        sizes = dict(zip(axes, image.shape, strict=True))
    _check_channels(sizes.get("C", 1))
    settings = replace(settings, axes=axes)
    time = _time_mode(settings, sizes)
    spatial = in_order(axes).strip("C" if time == "joint" else "TC")
    _check_spacing(settings, axes)
    optics = settings.psf if isinstance(settings.psf, Optics) else None
    if settings.psf is not None and not simulated:
        settings = replace(settings, psf=prepare_psf(settings, axes, sizes))
    settings = _with_corrections(settings, axes, sizes)
    order = ("T" if time == "fuse" else "") + spatial + "C"
    data_shape = tuple(sizes.get(letter, 1) for letter in order) if sizes else tuple(image.shape)

    if operator is not None and not isinstance(operator, Operator):
        operator = Matrix(operator, guess_image_shape(operator, data_shape), data_shape)
    if settings.spectra is not None and "C" not in axes:
        raise ValueError(f"Unmixing needs a channel axis, and axes={axes!r} has none. Add C.")
    # Until shifts are estimated, any will do to find the shapes.
    shifts = settings.shifts or (((0.0, 0.0),) * sizes["T"] if time == "fuse" else None)
    model = forward_model(replace(settings, shifts=shifts), axes, spatial, data_shape[-1], operator)
    fitted, shape, _ = (model or Identity())._fit(np.broadcast_to(0, data_shape), None)
    if len(shape) != len(spatial) + 1 or ("C" not in axes and shape[-1] > 1):
        raise ValueError(
            f"The operator's image has shape {shape}, which does not fit axes={axes!r}."
        )
    frames = sizes.get("T", 1) if time == "separate" else 1
    mask = _fit_mask(mask, tuple(image.shape), axes)
    return Job(
        image,
        mask,
        settings,
        operator,
        axes,
        time,
        spatial,
        frames,
        shape,
        fitted.shape,
        bad_channels,
        optics,
    )


def _check_channels(count: int) -> None:
    if count > _FEW_CHANNELS:
        what = f"Comparing {count:,} channels with one another"
        require_memory(_PAIR_BYTES * count**2, what, "Bin the channels, or take a part of them.")


def _complete(settings: Settings, brought: dict[str, Any]) -> Settings:
    def unset(name: str) -> bool:
        return getattr(settings, name) is None or (name == "upscale" and settings.upscale == 1)

    return replace(settings, **{name: value for name, value in brought.items() if unset(name)})


def _with_corrections(settings: Settings, axes: str, sizes: dict[str, int]) -> Settings:
    """With the references fitted to the image, and the channels' shifts checked against it."""
    given = {name: r for name in REFERENCES if (r := getattr(settings, name)) is not None}
    shifts, channels = settings.channel_shifts, sizes.get("C", 1)
    if not sizes and (given or shifts is not None):
        raise ValueError(
            "References and channel_shifts need measurements that form an image. Leave them out."
        )
    if isinstance(shifts, tuple):
        if len(shifts) != channels:
            raise ValueError(
                f"channel_shifts has {len(shifts)} shifts, and the image {channels} channels. "
                "Give one for each channel."
            )
        if (np.abs(shifts)[:, -2:] > np.array([sizes["Y"], sizes["X"]]) / 2).any():
            raise ValueError(
                f"channel_shifts {shifts} reach over half of the image. Give them in pixels."
            )
    fitted: dict[str, Any] = {n: fit_reference(r, n, axes, sizes) for n, r in given.items()}
    return replace(settings, **fitted)


def _time_mode(settings: Settings, sizes: dict[str, int]) -> str:
    fusing = settings.upscale > 1 or settings.shifts is not None
    time = (settings.time or ("fuse" if fusing else "separate")) if "T" in sizes else "separate"
    if settings.shifts is not None and time != "fuse":
        raise ValueError("shifts belong to frames that are fused. Put the frames on a T axis.")
    return time


def _check_spacing(settings: Settings, axes: str) -> None:
    letters = "".join(letter for letter in axes if letter in "ZYX")
    if settings.spacing is not None and len(settings.spacing) != len(letters):
        raise ValueError(
            f"spacing has {len(settings.spacing)} entries. Give one for each of {letters}."
        )


def _fit_mask(mask: Any, shape: Shape, axes: str) -> Any:
    """The mask with the image's number of axes."""
    if mask is None:
        return None
    mask = mask if hasattr(mask, "shape") else np.asarray(mask)
    for letters in (axes, axes.replace("C", ""), axes.strip("TC"), *("ZYX", "YX")):
        kept = (
            [letter in letters for letter in axes]
            if len(axes) == len(shape)
            else [True] * len(shape)
        )
        sizes = [n for n, keep in zip(shape, kept, strict=True) if keep]
        if len(sizes) == mask.ndim and all(
            m in (1, n) for m, n in zip(mask.shape, sizes, strict=True)
        ):
            return (
                mask if all(kept) else mask[tuple(slice(None) if keep else None for keep in kept)]
            )
    raise ValueError(
        f"The mask has shape {mask.shape} and the image {shape}. Give the mask the image's shape, "
        "or that of its spatial axes."
    )
