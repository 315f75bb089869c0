"""Simulated measurements."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_stnltv.core.arrays import check_number, real_array
from napari_stnltv.core.operators import Matrix, Operator
from napari_stnltv.core.operators.base import Identity
from napari_stnltv.evaluation.detector import add_line_defects, add_noise, with_shared_channels
from napari_stnltv.pipeline.request.axes import arrange, check_axes, in_order
from napari_stnltv.pipeline.request.forward import forward_model
from napari_stnltv.pipeline.request.noise_model import Noise
from napari_stnltv.pipeline.request.observation import Observation
from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.scene import Scene


def degrade(
    clean: ArrayLike | Scene,
    axes: str | None = None,
    *,
    psf: ArrayLike | None = None,
    missing: float = 0.0,
    sigma: ArrayLike = 0.0,
    seed: int | None = 0,
    photons: float | None = None,
    background: float = 0.0,
    laplacian: bool = False,
    correlation: float = 0.0,
    impulses: float = 0.0,
    downsample: int = 1,
    shifts: ArrayLike | None = None,
    measurements: float | None = None,
    spectra: ArrayLike | None = None,
    operator: Any = None,
    channel_correlation: float = 0.0,
    row_offsets: ArrayLike = 0.0,
    column_offsets: ArrayLike = 0.0,
    dead_lines: float = 0.0,
) -> Observation:
    """Simulate measurements: mix, warp, blur, downsample, project, add noise, and drop samples.

    Parameters
    ----------
    clean, axes
        The image and its axes, as for `restore`.
    psf
        The blur, as for `restore`.
    missing
        The share of pixels to drop; each channel loses a different set.
    sigma
        The standard deviation of additive noise: one number, or one for each channel.
    seed
        The same seed gives the same measurements.
    photons
        Add Poisson noise, with this many photons at the brightest sample. The units stay.
    background
        A level added before the photons are counted.
    laplacian
        Draw the additive noise from a Laplace distribution instead of a Gaussian.
    correlation
        Of the noise between adjacent pixels, from 0 to 0.95.
    impulses
        The share of samples to replace by the lowest or the highest value.
    downsample, shifts
        The `SuperResolution` model. With `shifts`, the frames make up a new first axis T.
    measurements
        Take a `RandomProjection` with this many measurements for each pixel.
    spectra
        (materials, bands): take the channels as abundances and `Mix` them.
    operator
        Instead of the models above: any `Operator`, or a matrix on the flattened image with its
        channels last.
    channel_correlation
        Of the additive noise between any two channels, from 0 to 1.
    row_offsets, column_offsets
        Stripes: the standard deviation of an offset for each line, or one for each channel.
    dead_lines
        The share of each channel's columns that record its lowest value throughout.
    """
    if isinstance(clean, Scene):
        clean, axes = clean.data, axes or clean.axes
    image = real_array(np.asanyarray(clean), "The image")
    axes = check_axes(axes, image.shape)
    if check_number(missing, "missing") >= 1:
        raise ValueError(f"missing must be a share below 1, such as 0.9, not {missing}.")
    if check_number(correlation, "correlation") > 0.95:
        raise ValueError(f"correlation can be at most 0.95, not {correlation}.")
    if "T" in axes and (shifts is not None or measurements is not None):
        raise ValueError("Frames and random projections need one time point. Select one.")
    spatial = in_order(axes).strip("TC")
    series = np.ascontiguousarray(arrange(image, axes, f"T{spatial}C"))
    shape = series.shape[1:]
    given: dict[str, Any] = {"psf": psf, "shifts": shifts, "spectra": spectra}
    settings = Settings(
        upscale=downsample,
        time="separate" if "T" in axes else None,
        sensing=None if measurements is None else (shape[:-1], measurements, seed or 0),
        **given,
    )
    seen_axes = ("T" if shifts is not None else "") + axes
    seen_axes += "C" if spectra is not None and "C" not in axes else ""
    if operator is not None and not isinstance(operator, Operator):
        operator = Matrix(operator, shape)
    channels = shape[-1] if settings.spectra is None else settings.spectra.shape[-1]
    model = forward_model(settings, seen_axes, spatial, channels, operator)
    exact = np.array([(model or Identity())(frame) for frame in series])

    rng = np.random.default_rng(seed)
    noise = Noise(np.asarray(sigma).tolist(), correlation=correlation, impulses=impulses)
    noise = with_shared_channels(noise, channel_correlation, exact.shape[-1])
    data, noise = add_noise(exact, noise, photons, background, laplacian, rng)
    add_line_defects(data, row_offsets, column_offsets, dead_lines, rng)
    columns = data.reshape(len(data), -1, data.shape[-1] if data.ndim > 2 else 1)
    kept = max(1, int((1 - missing) * columns.shape[1] + 1e-9))
    for frame, channel in np.ndindex(len(columns), columns.shape[2]) if missing else ():
        columns[frame, rng.permutation(columns.shape[1])[kept:], channel] = np.nan

    data = data if "T" in axes else data[0]
    order = in_order(seen_axes + "C")
    if data.ndim == len(order):
        data = np.ascontiguousarray(arrange(data, order, seen_axes))
    settings = replace(settings, axes=seen_axes, noise=noise)
    return Observation(data, seen_axes, model, noise, settings, operator)
