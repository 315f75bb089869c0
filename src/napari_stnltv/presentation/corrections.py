"""What was undone of the instrument's faults, in the words of a paper's methods section."""

from collections.abc import Sequence

import numpy as np

from napari_stnltv.pipeline.request.chosen import Chosen
from napari_stnltv.pipeline.request.findings import in_channels
from napari_stnltv.pipeline.request.noise_model import Noise
from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.presentation.wording import joined

_FLAT = "uneven illumination was corrected with a {}flat field, scaled to keep each channel's units"
_REFERENCES = {
    ("dark",): "A dark reference was subtracted",
    ("flat",): _FLAT.format("").capitalize(),
    ("white",): "Counts were converted to reflectance by division by a white reference",
    ("dark", "flat"): "A dark reference was subtracted, and " + _FLAT.format("dark-subtracted "),
    ("dark", "white"): "Counts were converted to reflectance with a dark and a white reference, "
    "as (image − dark) / (white − dark)",
}
_FILLS = {
    "holes": "those within the scene were filled in",
    "all": "all were filled in",
    "none": "they were left unfilled",
}
_MOST_SHIFTS = 6


def corrections(settings: Settings, names: Sequence[str] | None = None) -> list[str]:
    """Sentences without full stops, each only for what happened. `names` are the channels'."""
    chosen = settings.chosen or Chosen(Noise())
    sentences = [_REFERENCES.get(tuple(sorted(chosen.references)))]
    if count := chosen.dead_pixels:
        pixels = f"{count} dead detector element" + ("s were" if count > 1 else " was")
        sentences.append(f"{pixels} identified in the references and treated as missing")
    if chosen.spikes:
        sentences.append("Hot pixels and cosmic-ray spikes were detected and replaced")
    sentences += _stripes(settings, chosen)
    if chosen.ripples:
        each = (
            f"period {period:.3g} pixels, wave vector at {angle:.0f}° to the x axis, "
            f"amplitude {height:.3g}"
            for period, angle, height in chosen.ripples
        )
        sentences.append(f"Periodic interference was detected and subtracted ({'; '.join(each)})")
    if comb := chosen.comb or chosen.column_comb:
        sentences.append(
            f"An offset of {abs(comb):.2f} pixels between odd and even scan lines was "
            "detected and corrected"
        )
    sentences += _alignment(settings, chosen, names)
    return [*filter(None, sentences)]


def missing(settings: Settings) -> list[str]:
    """As `corrections`, for the samples that were not measured."""
    sentences = []
    if settings.nodata is not None:
        sentences.append(f"Samples with the value {settings.nodata:g} were treated as missing")
    if settings.chosen is not None and (gaps := settings.chosen.gaps):
        fate = _FILLS[settings.fill_nodata]
        sentences.append(f"Of the samples examined, {100 * gaps:.3g} % were missing; {fate}")
    return sentences


def also_removed(chosen: Chosen | None) -> str:
    """A sentence, after a space, on the faults that the input less the result holds; or ""."""
    if chosen is None:
        return ""
    lines = (chosen.row_offsets, chosen.column_offsets, chosen.row_gains, chosen.column_gains)
    found = {
        "spikes": chosen.spikes, "stripes": any(lines), "shadows": chosen.shadows,
        "ripple": chosen.ripples, "comb": chosen.comb or chosen.column_comb,
    }  # fmt: skip
    faults = [f"the {name}" for name, present in found.items() if present]
    return f" It also holds {joined(faults)}." if faults else ""


def _stripes(settings: Settings, chosen: Chosen) -> list[str]:
    def along(kind: str) -> str:
        found = (line for line in ("row", "column") if getattr(chosen, f"{line}_{kind}"))
        return " and ".join(f"{line}s" for line in found)

    sentences = []
    if settings.stripes not in ("auto", "off"):
        lines = "rows and columns" if settings.stripes == "both" else settings.stripes
        sentences.append(f"Offsets of whole {lines} were removed")
    elif lines := along("offsets"):
        sentences.append(f"Offsets of whole {lines} were detected and removed")
    if lines := along("gains"):
        most = 100 * max((*(chosen.row_gains or ()), *(chosen.column_gains or ())))
        sentences.append(
            f"Differences in gain between {lines} (up to {most:.2g} % root mean square) were "
            "estimated from the image and divided out"
        )
    if chosen.shadows:
        sentences.append("Shadow stripes were detected and their attenuation was compensated")
    if chosen.dead_lines:
        sentences.append("Dead lines were filled in")
    return sentences


def _alignment(settings: Settings, chosen: Chosen, names: Sequence[str] | None) -> list[str]:
    if chosen.channel_shifts is None:
        return []
    shifts, sentences = np.round(chosen.channel_shifts, 2) + 0.0, []
    if shifts.any():
        origin = "estimated from the image" if settings.channel_shifts == "auto" else "as specified"
        sizes = f"up to {np.linalg.norm(shifts, axis=1).max():.2f} pixels"
        if len(shifts) <= _MOST_SHIFTS:
            each = [f"({', '.join(f'{step:g}' for step in shift)})" for shift in shifts]
            sizes = f"{joined(each)} pixels along ({', '.join('zyx'[-shifts.shape[1] :])})"
        sentences.append(
            f"The channels were aligned by translation; their displacements, {origin}, were {sizes}"
        )
    if chosen.unaligned:
        where = in_channels(np.isin(np.arange(len(shifts)), chosen.unaligned), names)
        sentences.append(
            f"No shift was applied{where}, for lack of structure shared between the channels"
        )
    return sentences
