"""`restore` and `unmix`: the functions that need no tuning."""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

from numpy.typing import ArrayLike

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.kernels.pool import limit_threads
from napari_stnltv.optics.microscope import Optics
from napari_stnltv.pipeline.methods.deconvolution.glimpse import glimpse
from napari_stnltv.pipeline.methods.plan import Plan
from napari_stnltv.pipeline.request.job import Job, prepare
from napari_stnltv.pipeline.request.noise_model import Noise
from napari_stnltv.pipeline.request.progress import Progress, Steps, finish
from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.pipeline.run import run
from napari_stnltv.pipeline.tiles.budget import Allowance
from napari_stnltv.pipeline.tiles.canvas import Canvas, result_bytes, stays_in_memory
from napari_stnltv.pipeline.tiles.cluster import active_client
from napari_stnltv.pipeline.tiles.execute import declares_nan
from napari_stnltv.scene import Scene


@dataclass(frozen=True, eq=False)
class Result:
    """What `restore` and `unmix` return.

    Attributes
    ----------
    image
        In the input's axes and units: float64 for float64 input, and otherwise float32. It is a
        NumPy array, unless it is too large to hold (see `max_memory` of `restore`).
    axes
        The axes of `image`: the input's, without T if frames were fused.
    settings
        All that was given, and under ``settings.chosen`` all that was estimated or chosen. Pass
        it back, with the same mask or operator if there was one, to repeat the run.
    """

    image: Array
    axes: str
    settings: Settings


def restore(
    image: Any,
    axes: str | None = None,
    *,
    psf: ArrayLike | Optics | Scene | None = None,
    mask: ArrayLike | None = None,
    spacing: Sequence[float] | None = None,
    strength: float | None = None,
    method: str | None = None,
    noise: Noise | ArrayLike | None = None,
    nodata: float | None = None,
    value_range: tuple[float | None, float | None] | None = None,
    upscale: int | None = None,
    shifts: ArrayLike | None = None,
    operator: Any = None,
    settings: Settings | None = None,
    max_memory: float | str | None = None,
    threads: int | None = None,
    progress: Callable[[Progress], object] | None = None,
) -> Result:
    """Remove noise and blur from an image, and fill in what was not measured.

    Parameters
    ----------
    image
        An array, with NaN where nothing was measured; a `Scene`, which brings its axes, spacing
        and nodata value; or an `Observation`, which brings its axes, operator and noise.
    axes
        A letter of T, Z, C, Y, X for each axis, in either case. A 2-D array needs none.
    psf
        The blur, centred at index ``size // 2``; it is scaled to sum to one. Its axes are Y and
        X, or Z, Y and X, or the spatial axes and C for one PSF a channel, in the image's order.
        Or `Optics`, from which it is computed; or a `Scene`, which is centred on its peak and
        resampled to the image's voxels. The image of a bead loses its background.
    mask
        False where a sample was not measured; of the image's shape, or of its spatial axes'.
    spacing
        The distance between samples along each of Z, Y and X, in the image's order. In µm, if
        `psf` is `Optics` or a `Scene`.
    strength
        Multiplies the strength chosen from the data. Above 1, the default, smooths more.
    method
        "auto", the default and the best; or the paper's models "st-nltv" and "st-tv".
    noise
        A `Noise`, or the standard deviation of Gaussian noise. By default it is estimated.
    nodata
        A value that marks samples as not measured. Pixels that have it in every channel, and
        are joined to the image's edge by others that do, lie outside the scene and become NaN.
        Thin stripes through the scene are filled all the same. See `Settings.fill_nodata`.
    value_range
        (low, high) for the result; None leaves a side open.
    upscale, shifts
        Restore onto a grid `upscale` times finer in Y and X. Frames along T are fused into one
        image, with `shifts` as for `SuperResolution`, or estimated.
    operator
        Instead of `psf` and `upscale`: any operator that `solve` takes, for an image with its
        channels last. Measurements that do not form an image come as the operator gives them,
        and `axes` then describes the result.
    settings
        `Settings` for anything else; the arguments above take precedence.
    max_memory
        In bytes, or as in "2GB"; by default half of what is free. An image that needs more is
        restored in tiles, on the cluster of an active `distributed.Client` if there is one. If a
        Dask, Zarr or memory-mapped image's result would fill over half of it, the result is a
        Dask array, kept in a temporary folder for as long as it is in use.
    threads
        The most threads to use; by default one for each core. It never changes the result.
    progress
        Called with a `Progress` many times a second. An exception from it ends the run.
    """
    given = {
        "axes": axes, "psf": psf, "spacing": spacing, "strength": strength, "method": method,
        "noise": noise, "nodata": nodata, "value_range": value_range, "upscale": upscale,
        "shifts": shifts,
    }  # fmt: skip
    job = prepare(image, _overridden(settings, given), mask, operator)
    steps = restore_steps(job, max_memory, declares_nan(image, nodata))
    with limit_threads(threads), closing(steps):
        return finish(steps, progress)


def unmix(
    image: Any,
    spectra: ArrayLike | None = None,
    axes: str | None = None,
    *,
    sum_to_one: bool | None = None,
    mask: ArrayLike | None = None,
    strength: float | None = None,
    noise: Noise | ArrayLike | None = None,
    settings: Settings | None = None,
    max_memory: float | str | None = None,
    threads: int | None = None,
    progress: Callable[[Progress], object] | None = None,
) -> Result:
    """Find how much of each known spectrum every pixel holds. No abundance is negative.

    The result has the image's axes, with a channel for each spectrum. Parameters that are not
    described here mean the same as in `restore`.

    Parameters
    ----------
    spectra
        (materials, bands), in the image's units, or what `read_spectra` returns. An
        `Observation` brings its own.
    sum_to_one
        Make the abundances of each pixel sum to one. The default is not to.
    """
    given = {
        "axes": axes, "spectra": getattr(spectra, "values", spectra), "sum_to_one": sum_to_one,
        "strength": strength, "noise": noise,
    }  # fmt: skip
    job = prepare(image, _overridden(settings, given), mask)
    if job.settings.spectra is None:
        raise ValueError("Unmixing needs spectra. Pass an array of shape (materials, bands).")
    steps = restore_steps(job, max_memory, declares_nan(image, None))
    with limit_threads(threads), closing(steps):
        return finish(steps, progress)


def restore_steps(
    job: Job,
    max_memory: float | str | None = None,
    nan_is_nodata: bool = False,
    plan: Plan | None = None,
) -> Steps[Result]:
    """The whole restoration as a generator, which a caller cancels by closing it.

    A `plan` that was calibrated for this job already is not made again.
    """
    allowance = Allowance(max_memory, active_client())
    small = 2 * result_bytes(job) <= allowance.budget
    if small:
        allowance = replace(allowance, held=result_bytes(job))
    canvas = Canvas(job, on_disk=not (small or stays_in_memory(job)))
    if plan is None and (first := glimpse(job, allowance.budget)):
        yield Progress("Estimating the noise", 0.0, None, first)
    settings = yield from run(job, canvas, allowance, nan_is_nodata, plan)
    yield Progress("Done", 1.0)
    return Result(canvas.image, job.result_axes, settings)


def _overridden(settings: Settings | None, given: dict[str, Any]) -> Settings:
    if settings is not None and not isinstance(settings, Settings):
        raise ValueError("settings must be a Settings. For a file, pass Settings.load(path).")
    return replace(settings or Settings(), **{k: v for k, v in given.items() if v is not None})
