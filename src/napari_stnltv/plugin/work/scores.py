"""Scoring images against a reference, and the experiments that make such images."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from math import inf, nan
from typing import Any

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.evaluation import metrics
from napari_stnltv.pipeline.request.axes import arrange
from napari_stnltv.pipeline.request.progress import Progress, Steps, within
from napari_stnltv.pipeline.request.references import REFERENCES
from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.plugin.layers.output import Output
from napari_stnltv.plugin.layers.source import Source
from napari_stnltv.plugin.messages import collected, explanation
from napari_stnltv.plugin.work.runs import Run
from napari_stnltv.presentation.wording import joined
from napari_stnltv.scene import Scene

# For each name, the settings to try. The best of them is kept.
Trials = Mapping[str, Sequence[Mapping[str, Any]]]

METHODS = {"ST-TV": "st-tv", "ST-NLTV": "st-nltv", "automatic": "auto"}
COLOR_RIVALS: dict[str, dict[str, Any]] = {
    f"ℓ{name}-{'ST' if coupled else 'CC'}-{graph}": {
        "method": f"st-{graph.lower()}", "p": p, "coupled": coupled,
    }
    for coupled, graph, (name, p) in product(
        (False, True), ("TV", "NLTV"), (("1", 1), ("2", 2), ("∞", inf))
    )
}  # fmt: skip
SPECTRAL_RIVALS: dict[str, dict[str, Any]] = {
    "H-TV": {"method": "st-tv", "p": 2},
    "ℓ1-ST-TV": {"method": "st-tv"},
    "M-NLTV": {"method": "st-nltv", "p": 2, "neighbors": None},
    "ℓ1-ST-NLTV": {"method": "st-nltv"},
}
SWEEP = (0.25, 0.5, 0.71, 1, 1.41, 2, 4)
# A stray gap changes no figure, and should not take an image out of the ranking.
_NEARLY_ALL = 0.999
# In dB. Restoring a clean image gains about nothing against a noisy one. More doubts good pairs.
_LEAST_GAIN = 0.3
# The league of the images that lack no samples.
WHOLE = (1.0, 0)


@dataclass(frozen=True, eq=False)
class Score:
    """An image with the reference's axes, its figures by heading, and the SNR of each channel.

    Only scores of one `league`, which cover the same samples, are ranked together; the highest
    covers the most. `output` shows an image that an experiment made. `notes` are the warnings
    about it. One with a `reason` has no figures, and that says why.
    """

    name: str
    image: Array | None = None
    figures: Mapping[str, float] = field(default_factory=dict)
    bands: Array | None = None
    league: tuple[float, int] = (-1.0, 0)
    output: Output | None = None
    notes: tuple[str, ...] = ()
    reason: str = ""


class Scoreboard:
    """Workers append to `scores`, so that those of a cancelled experiment are not lost.

    The reference is the truth, or, if `first` is given, a second exposure of that image.
    `baseline` is the SNR of an experiment's input, if that can be ranked with its results.
    `of_pair` are the warnings about the two exposures.
    """

    def __init__(self, reference: Source, first: Source | None = None) -> None:
        if first is not None and not same_size(first.sizes, reference.sizes):
            raise ValueError(
                f"{reference.name} is not a second exposure of {first.name}: their sizes differ. "
                "Choose two exposures of one field."
            )
        self.reference, self.first = reference, first
        self.truth: Array | None = None
        self.scores: list[Score] = []
        self.baseline: float | None = None
        self.of_pair: list[str] = []
        self._gained_nothing = False

    def measure(self, sources: Sequence[Source]) -> Steps[None]:
        for index, source in enumerate(sources):
            yield Progress(f"Comparing {source.name}", index / len(sources))
            if self.first is not None and (reason := _unlike_an_exposure(source)):
                self.scores.append(Score(source.name, reason=reason))
                continue
            seconds = source.record.get("seconds", nan)
            self.scores.append(self._score(source.name, source.samples(), source.axes, seconds))

    def experiment(self, noisy: Source, trials: Trials) -> Steps[None]:
        yield Progress("Reading the images", 0.0)
        # A second exposure has the first's blur, and would count its removal as an error.
        model = replace((self.first is None and noisy.model) or Settings(), axes=noisy.axes)
        self._check_size(Run(noisy, model))
        if model.sensing is None and same_size(noisy.sizes, self.reference.sizes):
            before = self._score(noisy.name, noisy.samples(), noisy.axes, nan)
            self.baseline = before.figures["SNR"] if before.league == WHOLE else None
        total, done = sum(map(len, trials.values())), 0
        for name, variants in trials.items():
            tried = []
            for variant in variants:
                steps = self._trial(name, Run(noisy, replace(model, **variant), suffix=name))
                tried.append((yield from within(steps, done / total, (done + 1) / total)))
                done += 1
            self.scores.append(max(tried, key=_rank))
        if self.baseline is not None:
            best = self.best().figures.get("SNR", inf)
            self._gained_nothing = best < self.baseline + _LEAST_GAIN

    def best(self) -> Score:
        """The highest SNR among the images that lack the fewest samples."""
        return max(self.scores, key=_rank)

    def warnings(self) -> list[str]:
        """Each once, and with the names of the rows that it is about unless that is all of them."""
        scores = [score for score in self.scores if not score.reason]
        said = list(self.of_pair)
        for note in dict.fromkeys(note for score in scores for note in score.notes):
            names = [score.name for score in scores if note in score.notes]
            said.append(note if len(names) == len(scores) > 1 else f"{joined(names)}: {note}")
        if self._gained_nothing:
            said.append(
                "No result is clearly nearer to the reference than the noisy image is. Check that "
                "the two are not swapped, and that they show one field at the same brightness."
            )
        if len({score.league for score in scores}) > 1:
            said.append("Images that lack samples are listed below, and not ranked.")
        return said

    def error_map(self, score: Score) -> Output:
        """The root mean square of the error over the channels."""
        if self.first is not None:
            raise ValueError(
                "An error map needs a clean reference. A second exposure would add its own noise."
            )
        assert self.truth is not None
        axes, squares = self.reference.axes, np.square(score.image - self.truth.astype(float))
        across = (axes.index("C"),) if "C" in axes else ()
        error = np.sqrt(squares.mean(axis=across, keepdims=True)).astype(np.float32)
        look = {"colormap": "inferno"}
        record, names = {"role": "difference"}, (score.name,)
        return Output(self.reference, error, axes, "error", record, names=names, look=look)

    def _trial(self, name: str, run: Run) -> Steps[Score]:
        try:
            with collected() as notes:
                output = yield from _named(run.steps(), name)
        except ValueError as error:
            return Score(name, reason=explanation(error))
        except MemoryError:
            return Score(name, reason="There is not enough memory. Crop the image.")
        score = self._score(name, output.data, output.axes, output.record["seconds"])
        return replace(score, output=output, notes=(*notes, *score.notes))

    def _check_size(self, run: Run) -> None:
        job = run.prepare()
        sizes = {"T": job.frames, **dict(zip(job.spatial + "C", job.shape, strict=True))}
        if not same_size(sizes, self.reference.sizes):
            raise ValueError(
                f"{run.source.name} is not a noisy copy of {self.reference.name}: their sizes "
                "differ. Choose another, or make one with Simulate degradation."
            )

    def _score(self, name: str, image: Any, axes: str, seconds: float) -> Score:
        from napari_stnltv.evaluation.repeat import score_by_repeat

        if self.truth is None:
            self.truth = _without_bad_bands(self.reference)
        truth, order = self.truth, self.reference.axes
        image = arrange(np.asarray(image), axes, order)
        share, league = metrics.coverage(truth, image), WHOLE
        if share < _NEARLY_ALL:
            # Or an image that lacks most samples would seem better than its restoration.
            name += f" ({min(share, 0.99):.0%} only)"
            league = (share, zlib.crc32(np.packbits(np.isnan(image + truth)).tobytes()))
        if self.first is None:
            figures = {**metrics.compare(truth, image, order), "Time": seconds}
            return Score(name, image, figures, metrics.band_snr(truth, image, order), league)
        first = arrange(_without_bad_bands(self.first), self.first.axes, order)
        found = score_by_repeat(*(Scene(each, order) for each in (first, truth, image)))
        self.of_pair += [note for note in found.of_pair if note not in self.of_pair]
        figures = {"SNR": found.snr, "Time": seconds}
        return Score(name, image, figures, league=league, notes=tuple(found.of_result))


def _rank(score: Score) -> tuple[tuple[float, int], float]:
    return score.league, score.figures.get("SNR", -inf)


def _unlike_an_exposure(result: Source) -> str:
    """Why a second exposure would take what a result got right for an error, if it would."""
    settings = result.record.get("settings") or result.about.settings or {}
    if settings.get("psf") is not None:
        return "It was deblurred, and the second exposure was not. Use a clean reference."
    if any(settings.get(name) for name in (*REFERENCES, "channel_shifts")):
        return "It was corrected or aligned, and the second exposure was not. Restore it without."
    return ""


def _without_bad_bands(reference: Source) -> Array:
    truth = reference.samples()
    if bad := list(reference.about.bad_channels):
        truth = truth.astype(np.result_type(truth, np.float32))
        np.moveaxis(truth, reference.axes.index("C"), 0)[bad] = np.nan
    return truth


def same_size(first: Mapping[str, int], second: Mapping[str, int]) -> bool:
    return all(first.get(letter, 1) == second.get(letter, 1) for letter in "TZCYX")


def _named(steps: Steps[Output], name: str) -> Steps[Output]:
    try:
        while True:
            report = next(steps)
            yield Progress(f"{name}: {report.stage}", report.fraction)
    except StopIteration as end:
        return end.value
    finally:
        steps.close()
