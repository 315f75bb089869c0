"""What a run found, in plain words."""

from collections.abc import Sequence

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.optics.aberration import ASTIGMATISM, COMA, SPHERICAL, Aberration
from napari_stnltv.optics.microscope import MEDIA, Optics
from napari_stnltv.optics.pupil import main_pupil
from napari_stnltv.pipeline.request.chosen import Chosen
from napari_stnltv.pipeline.request.noise_model import Noise
from napari_stnltv.pipeline.request.settings import Settings

_MOST_LISTED = 4
# A spherical aberration that correlates this well with that of depth is told as a depth.
_LIKE_DEPTH = 0.97
_DIM_RIM = 0.9


def _figure(value: float) -> str:
    """Three digits, but counts in full: 4095, and not 4.1e+03."""
    return f"{value:.0f}" if 100 <= abs(value) < 1e6 else f"{value:.3g}"


def _sizes(values: Array) -> str:
    """Each channel's, or their range if there are many."""
    values = np.atleast_1d(values)
    if len(values) > _MOST_LISTED:
        return f"{_figure(values.min())} to {_figure(values.max())}"
    texts = [*map(_figure, values)]
    return texts[0] if len(set(texts)) == 1 else ", ".join(texts)


def in_channels(present: Array, names: Sequence[str] | None = None) -> str:
    """The channels that have something, unless all do."""
    if present.all():
        return ""
    if present.sum() > _MOST_LISTED:
        return f" in {present.sum()} of {len(present)} channels"
    if names is not None and len(names) == len(present):
        return " in " + ", ".join(names[c] for c in np.flatnonzero(present).tolist())
    return " in channel " + ", ".join(map(str, np.flatnonzero(present)))


def describe_noise(noise: Noise, names: Sequence[str] | None = None) -> list[str]:
    sigma, gain = np.broadcast_arrays(np.atleast_1d(noise.sigma), noise.gain)
    lines, photons = [], gain > 0
    if noise.curve is not None:
        sizes = np.array(noise.curve, ndmin=3)[:, 1]
        sigma = photons = np.zeros(1, bool)
        low, high = sizes[sizes.any(axis=1) | ~sizes.any()].min(), sizes.max()
        lines.append(
            f"The noise follows the brightness along a curve: σ {_sizes(low)} to {_sizes(high)}."
        )
    if photons.any():
        lines.append(
            f"Photon noise{in_channels(photons, names)}: one photon adds about "
            f"{_sizes(gain[photons])}, over a dark noise of σ {_sizes(sigma[photons])}."
        )
    if (even := ~photons & (sigma > 0)).any():
        lines.append(f"Even noise{in_channels(even, names)}: σ {_sizes(sigma[even])}.")
    if not lines:
        return ["No noise was found."]
    if (uneven := np.atleast_1d(noise.uneven)).any():
        lines.append(f"It differs from place to place{in_channels(uneven, names)}, and is mapped.")
    if (tails := np.atleast_1d(noise.tails) > 0).any():
        lines.append(f"Some pixels{in_channels(tails, names)} are far noisier than the rest.")
    if (correlation := float(np.max(noise.correlation))) >= 0.1:
        lines.append(f"Adjacent pixels share it, with a correlation of up to {correlation:.2f}.")
    if noise.plane_correlation:
        lines.append(
            f"Adjacent planes share it, with a correlation of {noise.plane_correlation:.2f}."
        )
    if noise.mixing is not None:
        lines.append("The channels share their noise.")
    if noise.impulses:
        lines.append(f"Impulses: {100 * noise.impulses:.2g} % of the samples.")
    return lines


def noise_in_short(noise: Noise, names: Sequence[str] | None = None) -> str:
    """What `describe_noise` says, as one sentence without figures."""
    sigma, gain = np.broadcast_arrays(np.atleast_1d(noise.sigma), noise.gain)
    photons, even = gain > 0, (gain == 0) & (sigma > 0)
    if noise.curve is not None:
        text = "The noise changes with the brightness"
    elif photons.any() and even.any():
        text = f"The noise grows with the brightness{in_channels(photons, names)}"
        text += ", but not in the other channels"
    elif photons.any():
        text = "The noise grows with the brightness, as photon noise does"
    elif even.any():
        text = "The noise is as strong in dark places as in bright ones"
    elif noise.impulses:
        return "Scattered pixels have wrong values."
    else:
        return "No noise was found."
    if np.any(noise.uneven):
        return f"{text}, and it differs across the image."
    return f"{text}{', and scattered pixels have wrong values' * bool(noise.impulses)}."


def describe_aberration(optics: Optics) -> str | None:
    """The faults of the objective as a phrase, such as "coma of 0.12 waves"; None without any."""
    each = (optics.channel(c) for c in range(optics.channels or 1))
    lit = [one for one in each if one.modality != "brightfield" and not one.missing]
    if (own := optics.aberration) is None or not lit:
        return None
    pupil, parts = main_pupil(lit[0]), []
    for name, group in (("coma", COMA), ("astigmatism", ASTIGMATISM)):
        if (waves := pupil.waves(group)) >= 0.005:
            parts.append(f"{name} of {waves:.2f} waves")
    if (waves := pupil.waves(SPHERICAL)) >= 0.005:
        depth, likeness = pupil.as_depth()
        media = (name for name, index in MEDIA.items() if abs(index - own.index) < 0.005)
        medium = next(media, f"a medium of index {own.index:.2f}")
        text = f"spherical aberration of {waves:.2f} waves"
        if likeness > _LIKE_DEPTH and 1 <= abs(depth) < 1000:
            text = f"spherical aberration as of {abs(depth):.0f} µm of {medium}"
        parts.append(text)
    if own.rim < _DIM_RIM:
        parts.append(f"a pupil that passes {own.rim**2:.0%} of the light at its rim")
    if not parts:
        return "a slightly different width" if own != Aberration(index=own.index) else None
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def describe_corrections(chosen: Chosen, names: Sequence[str] | None = None) -> list[str]:
    """What the instrument did, and was undone."""
    lines = []
    if chosen.references:
        unit = ", so the result is reflectance" if "white" in chosen.references else ""
        kinds = " and ".join(chosen.references) + " reference" + "s" * (len(chosen.references) > 1)
        lines.append(f"Corrected by the {kinds}{unit}.")
    if chosen.dead_pixels:
        lines.append(f"Dead pixels in the references: {chosen.dead_pixels}, which are filled in.")
    for kind in ("row", "column"):
        for name, factor, text in (("offsets", 1, "σ {}"), ("gains", 100, "gains of σ {} %")):
            sizes = np.array(getattr(chosen, f"{kind}_{name}") or ())
            if (striped := sizes > 0).any():
                size = text.format(_sizes(factor * sizes[striped]))
                lines.append(f"Stripes along {kind}s{in_channels(striped, names)}: {size}.")
    if chosen.shadows:
        lines.append(f"Shadows: at least {chosen.shadows}, which are lifted.")
    if chosen.dead_lines:
        lines.append(f"Dead lines: at least {chosen.dead_lines}, which are filled in.")
    if chosen.spikes:
        lines.append(f"Hot pixels and cosmic rays: at least {chosen.spikes}, which are replaced.")
    for period, angle, height in chosen.ripples:
        lines.append(
            f"A ripple of ±{height:.3g} was taken out: every {period:.3g} pixels, at {angle:.0f}°."
        )
    for kind, shift in (("rows", chosen.comb), ("columns", chosen.column_comb)):
        if shift is not None:
            lines.append(f"Odd {kind} lay {shift:+.2f} pixels from even ones, and are moved back.")
    if chosen.channel_shifts is not None:
        lengths = np.linalg.norm(chosen.channel_shifts, axis=1)
        left = np.isin(np.arange(len(lengths)), chosen.unaligned)
        if not left.all():
            lines.append(f"The channels are aligned, by up to {lengths.max():.2f} pixels.")
        if left.any():
            lines.append(f"No shared structure was found{in_channels(left, names)}, so no shift.")
    if chosen.gaps:
        lines.append(f"Not measured: {100 * chosen.gaps:.2g} % of the samples.")
    return lines


def describe(chosen: Chosen, names: Sequence[str] | None = None) -> list[str]:
    """Short lines in the image's units, without the caveat. `names` are the channels'."""
    return describe_noise(chosen.noise, names) + describe_others(chosen, names)


def describe_others(chosen: Chosen, names: Sequence[str] | None = None) -> list[str]:
    """All but the noise."""
    lines = []
    if chosen.optics is not None and (faults := describe_aberration(chosen.optics)):
        lines.append(f"The PSF has {faults}.")
    if chosen.enlargement:
        lines.append(f"The image seems enlarged or smoothed, about {chosen.enlargement} times.")
    lines += describe_corrections(chosen, names)
    limits = np.array(chosen.saturation or (), float)
    if (saturated := ~np.isnan(limits)).any():
        lines.append(f"Saturated{in_channels(saturated, names)} at {_sizes(limits[saturated])}.")
    return lines


def verdict(settings: Settings) -> str | None:
    """Whether to trust a result, in one sentence; None for one of a release that did not say."""
    chosen = settings.chosen
    if chosen is None or chosen.caveat is not None or chosen.route is None:
        return None if chosen is None else chosen.caveat
    if not chosen.checked:
        return "This kind of result is not checked automatically, so look at what was removed."
    if chosen.route == "deconvolution":
        return "Checked on a sample: nothing contradicts the PSF, though a wrong one can pass."
    at = "" if settings.strength == 1 else " at strength 1"
    return f"Checked on samples{at}: they show neither grain left nor structure removed."
