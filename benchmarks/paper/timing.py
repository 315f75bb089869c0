"""Tables 3 and 4, and the error against time. They are only valid on an idle machine."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import napari_stnltv as st
from benchmarks import datasets
from benchmarks.markdown import table
from benchmarks.paper import printed, protocol
from benchmarks.store import remember
from napari_stnltv.core.arrays import Array
from napari_stnltv.core.kernels.pool import thread_count

VARIANTS = {
    "SDMM direct": ("sdmm", "direct"),
    "SDMM epigraphical": ("sdmm", "epigraphical"),
    "M+LFBF direct": ("mlfbf", "direct"),
    "M+LFBF epigraphical": ("mlfbf", "epigraphical"),
    "pdhg": ("pdhg", "direct"),
}
# The paper plots ST-TV at 0.40. That bound is nearly slack, so the solvers share no one limit.
_PLOTTED = {"l1-ST-TV at 0.35": (None, 0.35), "l1-ST-NLTV at 0.30, Q = 5": (5, 0.30)}
_OUTCOMES = {"snr": "SNR", "mean_snr": "M-SNR", "bound_used": "g / η"}
_TOLERANCE = 1e-5
_ERRORS = (1e-2, 3e-3, 1e-3)


@dataclass(frozen=True)
class Race:
    """The solvers on Indian Pines, or a `crop` of (size, bands), degraded as for Table 1.

    `rows` limits each table to its first ones.
    """

    folder: Path
    crop: tuple[int, int] | None
    max_iter: int
    rows: int | None = None

    @cached_property
    def clean(self) -> Array:
        cube = datasets.indian_pines()
        if self.crop is None:
            return cube
        # This corner is about as rough as the whole. In the centre the paper's bounds are slack.
        size, bands = self.crop
        return cube[:size, :size, :: cube.shape[-1] // bands].copy()

    @cached_property
    def _data(self) -> Array:
        return protocol.DEGRADATIONS["table1"](self.clean).data

    @cached_property
    def _guide(self) -> Array:
        return st.solve(**self._problem(None, 0.4), max_iter=min(self.max_iter, 200)).image

    def _problem(self, window: int | None, fraction: float) -> dict[str, Any]:
        guide = None if window is None else self._guide
        g = protocol.regularizer("l1-ST-NLTV" if window else "l1-ST-TV", guide, window or 0)
        return {
            "z": self._data,
            "regularizer": g,
            "eta": fraction * g(self.clean),
            "x0": guide,
            "value_range": protocol.VALUE_RANGE,
        }

    def describe(self) -> str:
        part = "All" if self.crop is None else "A crop"
        return (
            f"{part} of Indian Pines, {' × '.join(map(str, self.clean.shape))}, in float32 on "
            f"{thread_count()} thread(s). A run stops at tol={_TOLERANCE:g}, or is cut short after "
            f"{self.max_iter} iterations."
        )

    def row(self, window: int | None, fraction: float) -> dict[str, Any]:
        """Each variant's iterations, SNRs, and seconds and errors after every iteration."""
        shape = "x".join(map(str, self.clean.shape))
        name = f"{shape}_{thread_count()}threads_{window or 'tv'}_{fraction:.2f}"
        name += "" if self.rows is None else "_no-errors"
        return remember(
            self.folder / "timings" / f"{name}.json", lambda: self._run(window, fraction)
        )

    def _run(self, window: int | None, fraction: float) -> dict[str, Any]:
        problem, limit = self._problem(window, fraction), None
        if (window, fraction) in _PLOTTED.values() and self.rows is None:
            limit = st.solve(**problem, tol=0, max_iter=3 * self.max_iter).image
        return {
            name: self._time(problem | {"solver": solver, "projection": projection}, limit)
            for name, (solver, projection) in VARIANTS.items()
        }

    def _time(self, problem: dict[str, Any], limit: Array | None) -> dict[str, Any]:
        errors = []

        def watch(image: Array, _: object) -> None:
            if limit is not None:
                errors.append(10 ** (-st.snr(limit, image) / 20))

        st.solve(**problem, max_iter=2)  # Loading the kernels is no part of the time.
        found = st.solve(**problem, tol=_TOLERANCE, max_iter=self.max_iter, callback=watch)
        return {
            "seconds": [step.seconds for step in found.history],
            "errors": errors,
            "snr": st.snr(self.clean, found.image),
            "mean_snr": st.mean_snr(self.clean, found.image, "YXC"),
            "bound_used": problem["regularizer"](found.image) / problem["eta"],
        }


def _span(values: list[float]) -> str:
    return " to ".join(dict.fromkeys(f"{value:.2f}" for value in (min(values), max(values))))


def time_table(race: Race, number: int) -> str:
    rows = []
    for (window, fraction), theirs in printed.SECONDS.items():
        if (window is None) != (number == 3):
            continue
        if len(rows) == race.rows:
            break
        runs = race.row(window, fraction)
        ours = [run["seconds"][-1] for run in runs.values()]
        rows.append(
            [
                f"{fraction:.2f}" + (f", Q = {window}" if window else ""),
                *(_span([run[key] for run in runs.values()]) for key in _OUTCOMES),
                *(f"{run['seconds'][-1]:.2f} ({len(run['seconds'])})" for run in runs.values()),
                *(
                    f"{ours[a] / ours[b]:.2f} (*{theirs[a] / theirs[b]:.2f}*)"
                    for a, b in ((0, 1), (2, 3), (1, 3))
                ),
            ]
        )
    ratios = ["SDMM speed-up", "M+LFBF speed-up", "SDMM over M+LFBF"]
    return (
        f"## Table {number}: l1-ST-{'TV' if number == 3 else 'NLTV'}\n\n{race.describe()} Seconds "
        "(iterations). A speed-up is direct over epigraphical time, the last column compares the "
        "epigraphical times, and the paper's ratios are in italics.\n\n"
        + table(["fraction", *_OUTCOMES.values(), *VARIANTS, *ratios], rows)
    )


def _time_to(error: float, run: dict[str, Any]) -> str:
    """When the error fell below `error` for good."""
    below = np.maximum.accumulate(run["errors"][::-1])[::-1] <= error
    return f"{run['seconds'][below.argmax()]:.2f}" if below.any() else "–"


def error_against_time(race: Race) -> str:
    figure, rows = Figure((12, 4), layout="constrained"), []
    for axes, (title, key) in zip(figure.subplots(1, 2), _PLOTTED.items(), strict=True):
        runs = race.row(*key)
        for name, run in runs.items():
            axes.semilogy(run["seconds"], run["errors"], label=name)
        axes.set(title=title, xlabel="seconds", ylabel="relative error")
        axes.legend()
        rows += [[title, f"{e:g}", *(_time_to(e, run) for run in runs.values())] for e in _ERRORS]
    figure.savefig(race.folder / "error_against_time.png")
    return (
        f"## Error against time\n\n{race.describe()} Seconds to come within a relative error of "
        f"pdhg's iterate {3 * race.max_iter}; a dash if the run ended first.\n\n"
        + table(["regulariser", "error", *VARIANTS], rows)
    )
