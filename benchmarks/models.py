"""Each degradation model and data term against the simpler thing that it has to beat.

Every η is chosen by looking at the true image, for the model and for its rival alike.
"""

import argparse
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage, optimize

import napari_stnltv as st
from benchmarks import datasets
from benchmarks.markdown import table
from benchmarks.paper.protocol import VALUE_RANGE, crop
from benchmarks.paper.search import best_fraction
from napari_stnltv.core.arrays import Array
from napari_stnltv.core.kernels.pool import limit_threads

Row = tuple[str, str, str, str, str]
_SHIFTS = np.array([(0, 0), (0.5, 0.1), (0.1, 0.5), (0.6, 0.4)])


@dataclass(frozen=True)
class Effort:
    size: int
    iterations: int

    def photograph(self) -> Array:
        return crop(datasets.photograph("firefighters"), self.size, 3)

    def restore(self, clean: Array, data: Array, first: float, **options: Any) -> Array:
        """The paper's two steps: ST-TV, and ST-NLTV on the graph of its result."""
        local = best_fraction(clean, data, st.TV(), first, self.iterations, **options)
        nltv = st.NLTV(local.image, delta=35 / 255 * float(np.ptp(clean)), match="all")
        return best_fraction(
            clean, data, nltv, local.fraction, self.iterations, local.image, **options
        ).image


def _snr_row(task: str, clean: Array, images: dict[str, Array]) -> Row:
    (name, ours), (rival, theirs) = ((name, st.snr(clean, x)) for name, x in images.items())
    return task, name, rival, f"{ours:.2f} against {theirs:.2f} dB", f"{ours - theirs:+.2f} dB"


def _bicubic_mean(frames: Array, shifts: Array) -> Array:
    """Enlarged twofold before they are moved into line, which scores higher than the reverse."""
    aligned = []
    for frame, shift in zip(frames, shifts, strict=True):
        fine = ndimage.zoom(frame, (2, 2, 1), mode="reflect", grid_mode=True)
        aligned.append(ndimage.shift(fine, (*(-2 * shift), 0), mode="reflect"))
    return np.clip(np.mean(aligned, axis=0), *VALUE_RANGE)


def super_resolution(effort: Effort) -> Row:
    clean = effort.photograph()
    frames = st.degrade(clean, "YXC", downsample=2, shifts=_SHIFTS, sigma=5).data
    operator = st.SuperResolution(2, st.estimate_shifts(frames))
    images = {
        "`SuperResolution`, estimated shifts": effort.restore(
            clean, frames, 0.7, operator=operator, value_range=VALUE_RANGE
        ),
        "bicubic of the aligned mean, true shifts": _bicubic_mean(frames, _SHIFTS),
    }
    return _snr_row("×2 from four frames, σ = 5", clean, images)


def unmixing(effort: Effort) -> Row:
    maps, spectra = datasets.jasper_reference()
    maps = crop(maps, min(effort.size, len(maps)), len(spectra))
    sigma = float(np.sqrt(np.square(maps @ spectra).mean())) * 10 ** (-15 / 20)
    seen = st.degrade(maps, "YXC", spectra=spectra, sigma=sigma)
    # No sum of one, which NNLS does not know of either.
    found = effort.restore(maps, seen.data, 0.8, operator=seen.operator, value_range=(0, None))
    by_pixel = np.apply_along_axis(lambda z: optimize.nnls(spectra.T, z)[0], -1, seen.data)
    ours, theirs = (float(np.sqrt(np.square(x - maps).mean())) for x in (found, by_pixel))
    return (
        "Jasper Ridge's abundances, remixed at 15 dB",
        "`Mix`, non-negative",
        "NNLS of each pixel",
        f"RMSE {ours:.4f} against {theirs:.4f}",
        f"{ours / theirs:.2f} times",
    )


def _against_quadratic(effort: Effort, task: str, fidelity: str, first: float, **noise: Any) -> Row:
    clean = effort.photograph()
    data = st.degrade(clean, "YXC", **noise).data
    images = {
        f'`fidelity="{kind}"`': effort.restore(
            clean, data, first, fidelity=kind, value_range=VALUE_RANGE
        )
        for kind in (fidelity, "l2")
    }
    return _snr_row(task, clean, images)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.models", description=__doc__)
    parser.add_argument(
        "--quick", action="store_true", help="tiny crops, only to see that all runs"
    )
    parser.add_argument("--threads", type=int, help="by default one for each core")
    arguments = parser.parse_args()
    effort = Effort(40, 10) if arguments.quick else Effort(256, 40)
    with limit_threads(arguments.threads):
        rows = [
            super_resolution(effort),
            unmixing(effort),
            _against_quadratic(effort, "a peak of 10 photons", "kl", 0.6, photons=10),
            _against_quadratic(effort, "10 % impulses", "l1", 0.7, impulses=0.1),
        ]
    print(table(["task", "model", "rival", "result", "margin"], rows))


if __name__ == "__main__":
    main()
