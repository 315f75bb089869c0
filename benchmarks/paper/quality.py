"""Figure 1, Tables 1 and 2, and the SNR of each band. Each part returns Markdown."""

import numpy as np
from matplotlib.figure import Figure

from benchmarks.markdown import table
from benchmarks.paper import printed, protocol
from benchmarks.paper.runs import Runs

_PHOTOGRAPH = "firefighters"


def figure_1(runs: Runs) -> str:
    degradation, clean = protocol.DEGRADATIONS["figure1"], runs.clean(_PHOTOGRAPH)
    height, width, _ = clean.shape
    zoom = np.s_[height // 4 : 3 * height // 4, width // 4 : 3 * width // 4]
    panels = {
        "Original": clean,
        "Degraded": np.nan_to_num(degradation(clean).data),
        "Zoom": clean[zoom],
    }
    rows = []
    for method, theirs in printed.FIGURE_1.items():
        ours = runs.score(_PHOTOGRAPH, "figure1", method)
        panels[f"{method}: {ours.snr:.2f} dB"] = runs.image(_PHOTOGRAPH, "figure1", method)[zoom]
        gap = f"{ours.snr - theirs:+.2f}"
        rows.append([method, f"{ours.snr:.2f}", f"{theirs:.2f}", gap, f"{ours.fraction:.2f}"])
    figure = Figure((11, 13), layout="constrained")
    for axes, (title, image) in zip(figure.subplots(5, 3).flat, panels.items(), strict=True):
        axes.imshow(np.clip(image / 255, 0, 1))
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(runs.folder / "figure1.png")
    header = ["regulariser", "SNR", "paper", "difference", "fraction"]
    return f"## Figure 1: {_PHOTOGRAPH}, {degradation}\n\n{table(header, rows)}"


def snr_table(runs: Runs, number: int) -> str:
    key, rows = f"table{number}", []
    for name in protocol.image_names():
        scores = [runs.score(name, key, method) for method in printed.COLUMNS]
        rows.append([name, *(f"{s.snr:.2f} / {s.mean_snr:.2f} ({s.fraction:.2f})" for s in scores)])
        if theirs := printed.TABLES[key].get(name):
            rows.append(["*paper*", *(f"*{snr:.2f} / {mean:.2f}*" for snr, mean in theirs)])
    return (
        f"## Table {number}: {protocol.DEGRADATIONS[key]}\n\nSNR / M-SNR in dB (fraction).\n\n"
        + table(["image", *printed.COLUMNS], rows)
    )


def bands(runs: Runs) -> str:
    figure, rows = Figure((12, 4), layout="constrained"), []
    for axes, name in zip(figure.subplots(1, 2), ("indian_pines", "jasper"), strict=True):
        curves = np.array([runs.score(name, "table1", method).bands for method in printed.COLUMNS])
        axes.plot(np.arange(curves.shape[1]) + 1, curves.T, label=printed.COLUMNS, linewidth=1)
        axes.set(title=name, xlabel="band", ylabel="SNR (dB)")
        axes.legend()
        rows.append([name, *np.bincount(curves.argmax(axis=0), minlength=len(curves))])
    figure.savefig(runs.folder / "bands.png")
    return (
        "## SNR of each band\n\nThe number of bands in which each method is the best, as degraded "
        f"for Table 1.\n\n{table(['image', *printed.COLUMNS], rows)}"
    )
