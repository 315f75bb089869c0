"""The controls for every setting that needs none."""

import math
from dataclasses import replace
from typing import Any

from napari_stnltv.core import options
from napari_stnltv.pipeline.request.noise_model import Noise
from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.plugin.controls.form import Form, Numbers, choice

# A row is (setting, label, control, tooltip). The control is a list to choose from if it is a
# dict, and otherwise a text field that shows this text when empty.
Row = tuple[str, str, Any, str]


def _named(values: tuple[str, ...]) -> dict[str, str]:
    return {value.title(): value for value in values}


_METHODS = {"Automatic": "auto", "ST-NLTV": "st-nltv", "ST-TV": "st-tv"}
METHOD_TIP = (
    "Automatic picks a method to suit the image, and is the one to start with. ST-NLTV is the "
    "paper's method: it compares similar patches, and keeps texture and thin lines. ST-TV is its "
    "quicker, local form, for flat areas with sharp edges. Both have more controls under Advanced."
)
_GENERAL: list[Row] = [
    ("time", "Time points",
     {"Automatic": None, "One by one": "separate", "Jointly": "joint", "Fuse into one": "fuse"},
     "One by one uses the same choices for all. Jointly also uses the neighbouring frames. Fusing "
     "makes one image of shifted frames, and is what Automatic does when upscaling."),
    ("border", "Beyond edges",
     {"Automatic": None, "More specimen": "open", "A mirror image": "mirror"},
     "What deblurring takes to lie outside the image. A simulation sets the mirror."),
    ("value_range", "Value range", "any",
     "The lowest and highest value of the result, as in 0, 255. Write 0, None for no upper limit."),
    ("spacing", "Spacing", "the layer's or file's",
     "The distance between samples along Z, Y and X, in the order of the axes."),
]  # fmt: skip
_NOISE: list[Row] = [
    ("sigma", "Deviation σ", "estimated",
     "The standard deviation of the noise that does not depend on the signal, in the image's "
     "units: one number, or one for each channel. Leave all five fields empty to estimate them."),
    ("gain", "Gain", "estimated", "The value of one photon. 0 is plain Gaussian noise."),
    ("offset", "Offset", "estimated", "The value where no photon arrived."),
    ("correlation", "Correlation", "estimated",
     "How alike the noise of adjacent pixels is, from -1 to 1: one number, or along Y and X."),
    ("impulses", "Impulses", "estimated",
     "The share of samples that were replaced by wrong values, such as 0.05."),
]  # fmt: skip
_REGULARIZER: list[Row] = [
    ("coupled", "Channels", {"Together (ST)": True, "One by one (CC)": False},
     "Together favours edges that the channels share."),
    ("p", "Norm p", {"1 (nuclear)": 1, "2 (Frobenius)": 2, "∞ (spectral)": math.inf},
     "A lower p pushes harder for edges that the channels share."),
]  # fmt: skip
_GRAPH: list[Row] = [
    ("window", "Window", "", "The width, in pixels, within which similar patches are sought. Odd."),
    ("patch", "Patch", "", "The width, in pixels, of the patches that are compared. Odd."),
    ("delta", "Similarity δ", "",
     "The difference at which patches stop counting as alike, on a scale of 0 to 255."),
    ("neighbors", "Neighbours", "the whole window", "The most pixels that a pixel is linked to."),
    ("patches", "Patch shape", _named(options.PATCH_KINDS),
     "Foveated patches are blurred away from their centre, and Gaussian ones count it less."),
    ("neighborhood", "Links", _named(options.NEIGHBORHOODS),
     "Link each pixel to the most similar ones, or partly to those that chose it (Gilboa-Osher)."),
]  # fmt: skip
_SOLVER: list[Row] = [
    ("eta", "Bound η", "automatic",
     "The most roughness that the result may have, in the image's units. Lower is smoother. Give "
     "this or the weight."),
    ("weight", "Weight", "automatic",
     "The price of roughness against the fit to the data. Higher is smoother."),
    ("fidelity", "Data term", {"Squares (ℓ2)": "l2", "Absolute (ℓ1)": "l1", "Poisson (KL)": "kl"},
     "How misfit is measured: squares for Gaussian noise, absolute values for outliers, and "
     "Kullback-Leibler for photon counts."),
    ("solver", "Solver", {"PDHG": "pdhg", "M+LFBF": "mlfbf", "SDMM": "sdmm"},
     "All reach the same image. PDHG is the fastest, and the others are the paper's."),
    ("projection", "Projection", {"Automatic": None, **_named(options.PROJECTIONS)},
     "How the bound η is enforced: exactly at each step, or by the paper's epigraphical split."),
    ("tol", "Tolerance", "", "Stop when an iteration changes the image by less than this share."),
    ("max_iter", "Iterations", "", "Stop after this many iterations in any case."),
]  # fmt: skip
_SAMPLING: list[Row] = [
    ("upscale", "Upscale", "", "Restore onto a grid this many times finer in Y and X."),
    ("shifts", "Frame shifts", "estimated",
     "How far each frame along T has moved, in pixels, as in (0, 0), (0.5, 0.25)."),
    ("sensing", "Projections", "none",
     "For random projections: the image's size, the measurements per pixel and the seed, as in "
     "(256, 256), 0.25, 0. A simulation fills this in."),
]  # fmt: skip

_PAPER = ("st-nltv", "st-tv")
# (heading, rows, the methods that have them; None for all).
_SECTIONS = (
    ("", _GENERAL, None),
    ("Regulariser", _REGULARIZER, _PAPER),
    ("Non-local graph", _GRAPH, ("st-nltv",)),
    ("Problem and solver", _SOLVER, _PAPER),
    ("Noise", _NOISE, None),
    ("Super-resolution and compressive sensing", _SAMPLING, None),
)
_NOISE_FIELDS = [name for name, *_ in _NOISE]


class ExpertForm(Form):
    """The control for the method is in no row here: its owner shows it, and keeps it."""

    def __init__(self) -> None:
        super().__init__()
        self.controls: dict[str, Any] = {"method": choice(_METHODS)}
        # A noise that was loaded may have more to it than the fields show.
        self._noise: Noise | None = None
        self._sections = [self._section(heading, rows) for heading, rows, _ in _SECTIONS]
        self.controls["method"].changed.connect(self._show_sections)
        self.controls["method"].changed.connect(self._announce)
        self.put(Settings())
        self._show_sections()

    @property
    def choice(self) -> Noise | None:
        return self._noise

    @choice.setter
    def choice(self, noise: Noise | None) -> None:
        self._noise = noise

    def values(self) -> dict[str, Any]:
        """Arguments for `Settings`, without those that the method does not have."""
        values = {"method": self.controls["method"].value}
        for (_, rows, _), shown in zip(_SECTIONS, self._shown(), strict=True):
            for name, *_ in rows if shown else ():
                control = self.controls[name]
                value = control.numbers if isinstance(control, Numbers) else control.value
                if value is not None or name == "neighbors":
                    values[name] = value
        noise = {name: values.pop(name) for name in _NOISE_FIELDS if name in values}
        cleared = {name: getattr(Noise, name) for name in _NOISE_FIELDS}
        given = replace(self._noise or Noise(), **(cleared | noise)) if noise else None
        if given is not None and self._noise and given.correlation != self._noise.correlation:
            given = replace(given, spectrum=None)  # Or it would overrule what was typed.
        return {**values, "noise": given}

    def put(self, settings: Settings, only: tuple[str, ...] | None = None) -> None:
        if only is None or "noise" in only:
            self._noise = settings.noise
        for name, control in self.controls.items():
            of_noise = name in _NOISE_FIELDS
            if only is None or ("noise" if of_noise else name) in only:
                value = getattr(settings.noise, name, None) if of_noise else getattr(settings, name)
                setattr(control, "numbers" if isinstance(control, Numbers) else "value", value)

    def _section(self, heading: str, rows: list[Row]) -> Form:
        form = self.add(None, Form())
        if heading:
            form.heading(heading)
        for name, label, kind, tip in rows:
            control = choice(kind) if isinstance(kind, dict) else Numbers(label, kind)
            self.controls[name] = form.add(label, control, tip)
        return form

    def _shown(self) -> list[bool]:
        method = self.controls["method"].value
        return [methods is None or method in methods for _, _, methods in _SECTIONS]

    def _show_sections(self) -> None:
        for form, shown in zip(self._sections, self._shown(), strict=True):
            self.show_row(form, shown)
