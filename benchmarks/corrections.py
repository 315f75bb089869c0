"""The instrument's faults, put on real images: `python -m benchmarks.corrections [cost]`."""

import sys
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
from scipy import ndimage

import napari_stnltv as st
from benchmarks import datasets
from benchmarks.markdown import table
from napari_stnltv.core.arrays import Array
from napari_stnltv.pipeline.instrument import comb
from napari_stnltv.pipeline.instrument.ripple import removal as ripple
from napari_stnltv.pipeline.instrument.spikes.removal import Spikes
from napari_stnltv.pipeline.instrument.stripes import removal

SIZE = 256
Y, X = np.mgrid[:SIZE, :SIZE]
OFF = {"hot_pixels": False, "stripes": "off", "ripple": False, "comb": False}


class Case(NamedTuple):
    """`by_hand` is `data` corrected with the true fault."""

    data: Array
    by_hand: Array
    settings: dict[str, Any] | None = None


def _scenes() -> dict[str, dict[str, Array]]:
    """(Y, X, 1) in photons. No correction was tuned on a fault in the second group."""
    pairs = datasets.folder() / "pairs"
    aside = [
        "fmd/clean/TwoPhoton_MICE_1.png",
        "fmd/clean/WideField_BPAE_R_1.png",
        "w2s/clean/020_1.tif",
    ]
    groups = {
        "tuned on": [datasets.confocal("BPAE")[0][..., 1], datasets.confocal("mice")[0][..., 0]],
        "set aside": [st.read(pairs / name).data for name in aside],
    }
    return {
        group: {
            str(number): 20 + 1.0 * np.atleast_3d(image)[128 : 128 + SIZE, 128 : 128 + SIZE, :1]
            for number, image in enumerate(images)
        }
        for group, images in groups.items()
    }


def _multiplied(clean: Array, gain: Array, rng: np.random.Generator, **settings: Any) -> Case:
    data = rng.poisson(clean * gain[..., None])
    return Case(data, data / gain[..., None], settings)


def _spikes(clean: Array, rng: np.random.Generator) -> Case:
    data, hot = rng.poisson(clean), np.zeros(clean.shape)
    for y, x in rng.integers(SIZE - 4, size=(40, 2)):
        hot[y, x : x + rng.integers(2, 5)] = rng.uniform(400, 2000)
    return Case(data + hot, np.where(hot > 0, np.nan, data))


def _shadows(clean: Array, rng: np.random.Generator) -> Case:
    light = np.ones(Y.shape)
    for row, width, start, depth in rng.uniform([8, 0.8, 0, 0.2], [248, 2.5, 160, 0.5], (10, 4)):
        light *= 1 - depth * np.exp(-np.square((Y - row) / width) / 2) * (start <= X)
    return _multiplied(clean, light, rng)


def _ripple(clean: Array, rng: np.random.Generator) -> Case:
    data, (down, across) = rng.poisson(clean), rng.uniform(0.05, 0.25, 2)
    return Case(data + 8 * np.sin(2 * np.pi * (down * Y + across * X))[..., None], data)


def _moved(image: Array, shift: tuple[float, float]) -> Array:
    padded = np.fft.fft2(np.pad(image, 16, "reflect"))
    return np.fft.ifft2(ndimage.fourier_shift(padded, shift)).real[16:-16, 16:-16]


def _comb(clean: Array, rng: np.random.Generator) -> Case:
    combed = clean[..., 0].copy()
    combed[1::2] = _moved(combed[1::2], (0, 2.4))
    data = rng.poisson(combed.clip(0)).astype(float)
    by_hand = data.copy()
    by_hand[1::2] = _moved(data[1::2], (0, -2.4))
    return Case(data[..., None], by_hand[..., None])


def _vignette(clean: Array, rng: np.random.Generator) -> Case:
    gain = np.exp(-((Y - 120) ** 2 + (X - 135) ** 2) / (2 * 100**2)) * rng.normal(1, 0.02, Y.shape)
    return _multiplied(clean, gain / gain.mean(), rng, flat=gain)


def _shifts(clean: Array, rng: np.random.Generator) -> Case:
    """The second channel has the first one's structures, with another contrast."""
    other = 20 + 10 * np.sqrt(clean[..., 0] - 20)
    data = rng.poisson(
        np.dstack([_moved(other, (0, 0)), _moved(clean[..., 0], (1.6, -2.3))]).clip(0)
    )
    by_hand = np.dstack([data[..., 0], _moved(data[..., 1].astype(float), (-1.6, 2.3))])
    return Case(data, by_hand, {"channel_shifts": "auto"})


FAULTS: dict[str, Callable[[Array, np.random.Generator], Case]] = {
    "hot runs": _spikes,
    "column gains of 8 %": lambda c, rng: _multiplied(c, rng.normal(1, 0.08, (1, SIZE)), rng),
    "ten partial shadows": _shadows,
    "ripple": _ripple,
    "comb of 2.4 pixels": _comb,
    "vignetting, with a flat": _vignette,
    "a channel shifted": _shifts,
}


def _snr(clean: Array, data: Array, **settings: Any) -> float:
    image = st.restore(data, "YXC", settings=st.Settings(**settings)).image
    return st.snr(clean[4:-4, 4:-4, 0], image[4:-4, 4:-4, -1])


def quality() -> str:
    """In dB against the same image corrected by hand."""
    groups, rows = _scenes(), []
    for name, fault in FAULTS.items():
        row = [name]
        for scenes in groups.values():
            losses = []
            for seed, clean in enumerate(scenes.values()):
                case = fault(clean, np.random.default_rng(seed))
                best = _snr(clean, case.by_hand)
                runs = (OFF, case.settings or {})
                losses.append([_snr(clean, case.data, **each) - best for each in runs])
            left, ours = np.array(losses).T
            row.append(f"{left.mean():+.1f} → {ours.mean():+.1f} ({ours.min():+.1f})")
        rows.append(row)
    return table(["fault", *groups], rows)


def cost() -> str:
    """The share of a run that goes to looking for spikes, gains, shadows, ripples and combs."""
    spent = [0.0]

    def timed(owner: Any, name: str) -> Any:
        function = getattr(owner, name)

        def wrapper(*arguments: Any) -> Any:
            start, found = time.perf_counter(), function(*arguments)
            spent[0] += time.perf_counter() - start
            return found

        return patch.object(owner, name, wrapper)

    photograph = st.degrade(datasets.photograph("24077"), "YXC", sigma=25).data
    stack = st.read(datasets.folder() / "fluorescence/3d/deconwolf_dapi_001.tif").data
    images = {
        "confocal frame": (datasets.confocal("mice")[1], "YXC"),
        "photograph": (photograph, "YXC"),
        "three bright channels": (datasets.hela(), "YXC"),
        "stack": (stack, "ZYX"),
        "cube": (datasets.jasper(), "YXC"),
    }
    shares = []
    with (
        timed(Spikes, "marks"),
        timed(removal, "_find_shades"),
        timed(removal, "_with_bands"),
        timed(ripple, "_search"),
        timed(comb, "_measure"),
    ):
        for image in images.values():
            st.restore(*image)
            spent[0], start = 0.0, time.perf_counter()
            for _ in range(3):
                st.restore(*image)
            shares.append(f"{spent[0] / (time.perf_counter() - start - spent[0]):.0%}")
    return table(list(images), [shares])


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    print(cost() if sys.argv[1:] == ["cost"] else quality())
