"""The account that a result gives of its run."""

from dataclasses import dataclass

from napari_stnltv.optics.microscope import Optics
from napari_stnltv.pipeline.request.noise_model import Noise


@dataclass(frozen=True)
class Chosen:
    """What a run estimated or chose.

    Attributes
    ----------
    noise
        As given, or as estimated.
    weight
        The prior's weight, in the method's own units, before `strength`; None if it has none.
    components
        How many combinations of the channels were restored together.
    shifts
        Of the frames that were fused.
    saturation
        For each channel, the value at which it is saturated, or None.
    row_offsets, column_offsets
        For each channel, the root mean square of the stripes that were found; None if there were
        none.
    dead_lines
        How many constant rows and columns were found in the samples examined, counted in each
        channel. They are filled in.
    caveat
        What is wrong with the result, where, and what to do about it; None if nothing was found.
    route
        How the image was restored: "denoising", "joint denoising", "deconvolution", "inversion",
        "st-tv" or "st-nltv"; "smoothing" if the run fell back on a plain blur; or "unchanged" if
        the image was blank. None in results of releases before 0.3.
    checked
        Whether restored samples were examined: for grain left and for structure removed, or in
        deconvolution for what the PSF leaves unexplained. Under any other blur or operator, in
        unmixing and with a stated weight or range, they are not.
    enlargement
        About how many times the image seems to have been enlarged, if it does.
    optics
        The `Optics` that were used, with an `aberration` if one was fitted; None for another PSF.
        Pass them as `psf`, with `fit_psf=False`, for the rest of an experiment.
    references
        Which of "dark", "flat" and "white" were applied. `noise` and `saturation` are then in
        the detector's counts, before any of them.
    dead_pixels
        How many pixels the references show to be dead, counted in each channel. They are filled in.
    spikes
        How many hot pixels and cosmic rays were replaced in the samples examined.
    row_gains, column_gains
        For each channel, the root mean square of the stripes that multiply, as a share of the
        light; None if there were none.
    shadows
        How many shadows along rows or columns were lifted in the planes examined.
    ripples
        For each periodic ripple that was taken out: its period in pixels, the direction across
        its crests in degrees from X towards Y, and its amplitude in the channel that has most.
    comb, column_comb
        How many pixels the odd rows, or columns, lay beside the even ones; None if in line.
        Where the channels differ, each is moved by its own, and this is the largest.
    channel_shifts
        For each channel, the (y, x) or (z, y, x) in pixels by which its content had moved, as
        given or found; None unless asked. Pass them on as `Settings(channel_shifts=…)`.
    unaligned
        The channels that share too little structure with the others to be aligned.
    gaps
        The share of the samples examined that was not measured.
    """

    noise: Noise
    weight: float | None = None
    components: int | None = None
    shifts: tuple[tuple[float, float], ...] | None = None
    saturation: tuple[float | None, ...] | None = None
    row_offsets: tuple[float, ...] | None = None
    column_offsets: tuple[float, ...] | None = None
    dead_lines: int = 0
    caveat: str | None = None
    route: str | None = None
    checked: bool = False
    enlargement: int | None = None
    optics: Optics | None = None
    references: tuple[str, ...] = ()
    dead_pixels: int = 0
    spikes: int = 0
    row_gains: tuple[float, ...] | None = None
    column_gains: tuple[float, ...] | None = None
    shadows: int = 0
    ripples: tuple[tuple[float, float, float], ...] = ()
    comb: float | None = None
    column_comb: float | None = None
    channel_shifts: tuple[tuple[float, ...], ...] | None = None
    unaligned: tuple[int, ...] = ()
    gaps: float = 0.0
