"""Reproduce the paper's figures and tables. Markdown goes to stdout, and pictures to a folder."""

import argparse
from collections.abc import Callable
from pathlib import Path

from benchmarks import datasets
from benchmarks.paper import quality, timing
from benchmarks.paper.runs import Runs
from napari_stnltv.core.kernels.pool import limit_threads

QUALITY = ("figure1", "table1", "table2", "bands")
TIMED = ("table3", "table4", "error")
GROUPS = {"quality": QUALITY, "timed": TIMED}


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks.paper", description=__doc__)
    parser.add_argument(
        "--only",
        nargs="+",
        choices=[*GROUPS, *QUALITY, *TIMED],
        default=list(GROUPS),
        help="the parts to run; the timed ones need an idle machine",
    )
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--quick", action="store_true", help="tiny crops, only to see that all runs")
    size.add_argument("--uncut", action="store_true", help="time on all of Indian Pines")
    parser.add_argument(
        "--rows", type=int, help="of each timed table, with --uncut; by default all"
    )
    parser.add_argument("--threads", type=int, help="by default one for each core")
    parser.add_argument(
        "--folder",
        type=Path,
        default=Path(__file__).parents[1] / "results",
        help="where results are kept; finished runs in it are not repeated",
    )
    return parser.parse_args()


def main() -> None:
    arguments = _arguments()
    chosen = [part for name in arguments.only for part in GROUPS.get(name, [name])]
    if set(chosen) & set(QUALITY):
        datasets.folder()
    folder = arguments.folder / ("paper-quick" if arguments.quick else "paper")
    folder.mkdir(parents=True, exist_ok=True)
    runs, race = Runs(folder, arguments.quick), timing.Race(folder, (48, 50), 1000)
    if arguments.quick:
        race = timing.Race(folder, (24, 8), 40)
        print("Quick mode: tiny crops and few iterations. Nothing here compares with the paper.\n")
    elif arguments.uncut:
        race = timing.Race(folder, None, 1000, arguments.rows)
    parts: dict[str, Callable[[], str]] = {
        "figure1": lambda: quality.figure_1(runs),
        "table1": lambda: quality.snr_table(runs, 1),
        "table2": lambda: quality.snr_table(runs, 2),
        "bands": lambda: quality.bands(runs),
        "table3": lambda: timing.time_table(race, 3),
        "table4": lambda: timing.time_table(race, 4),
        "error": lambda: timing.error_against_time(race),
    }
    with limit_threads(arguments.threads):
        for name in dict.fromkeys(chosen):
            text = parts[name]() + "\n"
            (folder / f"{name}.md").write_text(text, encoding="utf-8")
            print(text, flush=True)


if __name__ == "__main__":
    main()
