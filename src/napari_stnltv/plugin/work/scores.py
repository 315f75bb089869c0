"""Scoring images against a reference, and the experiments that make such images."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from math import inf, nan
from typing import Any

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.evaluation import metrics
from napari_stnltv.pipeline.request.axes import arrange
from napari_stnltv.pipeline.request.progress import Progress, Steps, within
from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.plugin.layers.output import Output
from napari_stnltv.plugin.layers.source import Source
from napari_stnltv.plugin.work.runs import Run

# For each name, the settings to try. The best of them is kept.
Trials = Mapping[str, Sequence[Mapping[str, Any]]]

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


@dataclass(frozen=True, eq=False)
class Score:
    """An image with the reference's axes, its figures by heading, and the SNR of each channel.

    The figures cover the `share` of the reference's samples that the image has. Only scores of
    one `league`, which cover the same samples, are ranked together; the highest covers the most.
    `output` shows an image that has no layer yet.
    """

    name: str
    image: Array
    figures: dict[str, float]
    bands: Array
    share: float
    league: tuple[float, int]
    output: Output | None = None


class Scoreboard:
    """Workers append to `scores`, so that those of a cancelled experiment are not lost."""

    def __init__(self, reference: Source) -> None:
        self.reference = reference
        self.truth: Array | None = None
        self.scores: list[Score] = []

    def measure(self, sources: Sequence[Source]) -> Steps[None]:
        for index, source in enumerate(sources):
            yield Progress(f"Comparing {source.name}", index / len(sources))
            seconds = source.record.get("seconds", nan)
            self.scores.append(self._score(source.name, source.samples(), source.axes, seconds))

    def experiment(self, degraded: Source, trials: Trials) -> Steps[None]:
        model = replace(degraded.model or Settings(), axes=degraded.axes)
        total, done = sum(map(len, trials.values())), 0
        for name, variants in trials.items():
            tried = []
            for variant in variants:
                run = Run(degraded, replace(model, **variant), suffix=name)
                self._check_size(run)
                steps = within(run.steps(), done / total, (done + 1) / total)
                output = yield from _named(steps, name)
                score = self._score(name, output.data, output.axes, output.record["seconds"])
                tried.append(replace(score, output=output))
                done += 1
            self.scores.append(max(tried, key=lambda score: score.figures["SNR"]))

    def best(self) -> Score:
        """The highest SNR among the images that lack the fewest samples."""
        return max(self.scores, key=lambda score: (score.league, score.figures["SNR"]))

    def error_map(self, score: Score) -> Output:
        """The root mean square of the error over the channels."""
        assert self.truth is not None
        axes, squares = self.reference.axes, np.square(score.image - self.truth.astype(float))
        across = (axes.index("C"),) if "C" in axes else ()
        error = np.sqrt(squares.mean(axis=across, keepdims=True)).astype(np.float32)
        look = {"colormap": "inferno"}
        record, names = {"role": "difference"}, (score.name,)
        return Output(self.reference, error, axes, "error", record, names=names, look=look)

    def _check_size(self, run: Run) -> None:
        job = run.prepare()
        sizes = {"T": job.frames, **dict(zip(job.spatial + "C", job.shape, strict=True))}
        if not same_size(sizes, self.reference.sizes):
            raise ValueError(
                f"{run.source.name} is not a degraded copy of {self.reference.name}: their sizes "
                "differ. Choose another, or make one with Simulate degradation."
            )

    def _score(self, name: str, image: Any, axes: str, seconds: float) -> Score:
        if self.truth is None:
            self.truth = _without_bad_bands(self.reference)
        truth, order = self.truth, self.reference.axes
        image = arrange(np.asarray(image), axes, order)
        figures = {**metrics.compare(truth, image, order), "Time": seconds}
        share, league = metrics.coverage(truth, image), (1.0, 0)
        if share < _NEARLY_ALL:
            # Or an image that lacks most samples would seem better than its restoration.
            name += f" ({min(share, 0.99):.0%} only)"
            league = (share, zlib.crc32(np.packbits(np.isnan(image + truth)).tobytes()))
        return Score(name, image, figures, metrics.band_snr(truth, image, order), share, league)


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
