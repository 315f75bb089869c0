"""A restoration in the words of a paper's methods section."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_stnltv import __version__
from napari_stnltv.optics.microscope import Optics
from napari_stnltv.pipeline.request.chosen import Chosen
from napari_stnltv.pipeline.request.findings import describe_aberration
from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.presentation.corrections import corrections, missing
from napari_stnltv.presentation.optics import fitted_optics
from napari_stnltv.presentation.wording import joined, numbers
from napari_stnltv.scene import Scene

_PAPER = "Chierchia, Pustelnik, Pesquet-Popescu and Pesquet, IEEE Trans. Image Process., 2014"
_MODELS = {
    "st-tv": "structure-tensor total variation",
    "st-nltv": "structure-tensor non-local total variation",
}
_OPTICS = {
    "na": "NA {}",
    "immersion": "immersion index {}",
    "excitation": "excitation {} nm",
    "emission": "emission {} nm",
    "pinhole": "pinhole {} Airy units",
    "sheet": "light sheet {} µm thick",
    "sample_index": "specimen index {}",
    "depth": "depth {} µm",
}


def methods_paragraph(settings: Settings, channels: int, names: Sequence[str] | None = None) -> str:
    """It states only what `settings` record. `names` are the channels'."""
    done = ["denoised"] + ["deconvolved"] * (settings.psf is not None)
    done += [f"upscaled by a factor of {settings.upscale}"] * (settings.upscale > 1)
    done += ["unmixed"] * (settings.spectra is not None)
    sentences = [
        f"Images were {joined(done)} with napari-stnltv {__version__}, {_method(settings)}"
    ]
    sentences += corrections(settings, names)
    smoothed = settings.chosen is not None and settings.chosen.route == "smoothing"
    if channels > 1 and settings.coupled and not smoothed:
        sentences.append(f"The {channels} channels were restored jointly")
    if settings.time == "joint" and not smoothed:
        sentences.append("Neighbouring time points were restored jointly")
    elif settings.chosen is not None and settings.chosen.shifts is not None:
        sentences.append(f"{len(settings.chosen.shifts)} shifted frames were fused into one")
    counts = ", in the detector's counts" * bool(settings.chosen and settings.chosen.references)
    sentences.append(
        f"The noise was estimated from each image itself{counts}"
        if settings.noise is None
        else f"The noise was specified{counts} ({_noise(settings.noise)})"
    )
    if settings.chosen is not None:
        sentences += _beyond_the_usual(settings, settings.chosen)
    if isinstance(optics := (settings.chosen and settings.chosen.optics) or settings.psf, Optics):
        sentences += _computed_psf(settings, optics)
    elif settings.psf is not None:
        shape = " × ".join(map(str, np.shape(_samples(settings.psf))))
        sentences.append(f"The point spread function was supplied as an array of {shape} samples")
    if settings.spectra is not None:
        bound = " that sum to one" * settings.sum_to_one
        count = len(settings.spectra)
        sentences.append(
            f"Non-negative abundances{bound} were fitted for {count} reference spectra"
        )
    sentences += missing(settings)
    if settings.value_range not in (None, (None, None)):
        ends = zip(("at least", "at most"), settings.value_range or (), strict=True)
        kept = [f"{words} {end:g}" for words, end in ends if end is not None]
        sentences.append(f"Values were constrained to be {joined(kept)}")
    return ". ".join(sentences) + "."


def _method(settings: Settings) -> str:
    strength = f"at {settings.strength:g} times the strength chosen from the data"
    strength = "at the strength chosen from the data" if settings.strength == 1 else strength
    if settings.chosen is not None and settings.chosen.route == "smoothing":
        return f"by a Gaussian blur, since no model of the noise fitted, {strength}"
    if settings.method == "auto":
        origin = f"which builds on non-local regularisation ({_PAPER})"
        return f"by its automatic method, {origin}, {strength}"
    if settings.eta is not None or settings.weight is not None:
        name, value = (
            ("weight", settings.weight) if settings.eta is None else ("bound", settings.eta)
        )
        strength = f"with a {name} of {value:g}" + f" and a strength of {settings.strength:g}" * (
            settings.strength != 1
        )
    norm = f"Schatten norm p = {settings.p:g}, data term {settings.fidelity}"
    return f"by {_MODELS[settings.method]} ({_PAPER}; {norm}), {strength}"


def _beyond_the_usual(settings: Settings, chosen: Chosen) -> list[str]:
    noise, sentences = chosen.noise, []
    ways = ["the intensity"] * (noise.curve is not None) + ["the position"] * bool(
        np.any(noise.uneven)
    )
    if ways:
        sentences.append(f"Its variance was modelled as a free function of {joined(ways)}")
    if np.any(noise.tails) and settings.hot_pixels and settings.fidelity != "l1":
        sentences.append("Isolated outlying pixels were down-weighted")
    return sentences


def _noise(noise: Any) -> str:
    parts = {"standard deviation": noise.sigma, "gain": noise.gain, "offset": noise.offset}
    given = [f"{name} {numbers(value)}" for name, value in parts.items() if np.any(value)]
    return "; ".join(given) or ("none" if noise.curve is None else "as a curve")


def _computed_psf(settings: Settings, optics: Optics) -> list[str]:
    # The releases whose model was scalar did not record the optics that they used.
    model = "scalar" if settings.chosen and settings.chosen.optics is None else "vectorial"
    sentences = [
        f"The point spread function was computed from a {model} diffraction model "
        f"({_optics(settings, optics)})"
    ]
    if faults := describe_aberration(optics):
        origin = "fitted to the stack itself" if fitted_optics(settings) else "specified"
        sentences.append(f"The aberration of the objective was {origin} ({faults})")
    return sentences


def _optics(settings: Settings, optics: Optics) -> str:
    stated = optics.to_dict()
    modality = " and ".join(dict.fromkeys(np.ravel(stated["modality"]).tolist()))
    parts = [text.format(numbers(stated[name])) for name, text in _OPTICS.items() if name in stated]
    parts += ["planes ordered towards the objective"] * (optics.direction == "towards")
    if settings.spacing is not None:
        voxel = " × ".join(f"{step:.3g}" for step in settings.spacing)
        parts.append(f"sampled at {voxel} {settings.unit or 'µm'}")
    return "; ".join([modality, *parts])


def _samples(psf: Any) -> Any:
    return psf.data if isinstance(psf, Scene) else psf
