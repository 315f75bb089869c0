"""Sample images that need no network."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage

from napari_stnltv.core.arrays import Array
from napari_stnltv.optics.microscope import Optics
from napari_stnltv.scene import Scene

_SIZE = 384
# (y, x, radius, direction of the long axis) of each cell, in pixels and radians.
_CELLS = (
    (92, 96, 84, 0.5),
    (104, 282, 80, -0.9),
    (282, 88, 78, -0.4),
    (272, 268, 98, 0.9),
)


def phantom(seed: int = 0) -> Scene:
    """Four cells stained for DNA, microtubules and mitochondria, without noise, in 0..255."""
    rng = np.random.default_rng(seed)
    y, x = np.mgrid[:_SIZE, :_SIZE]
    distances = [_distance(y - cy, x - cx, radius, turn, rng) for cy, cx, radius, turn in _CELLS]
    image = np.zeros((3, _SIZE, _SIZE))
    for (cy, cx, radius, turn), distance in zip(_CELLS, distances, strict=True):
        # Where two cells meet, each stops short of the other.
        others = np.min([d for d in distances if d is not distance], axis=0)
        body = _inside(distance, 1.0) * _inside(distance, others - 0.04)
        nucleus = _inside(_distance(y - cy, x - cx, radius, turn, rng, 0.02), 0.34)
        nucleoli = _inside(_texture(rng, 3.5), 1.5, 0.2)
        tubules = _curves(rng, (cy, cx), 70, (0.1 * radius, 0.4 * radius), 1.1 * radius, 0.035)
        mitochondria = _curves(rng, (cy, cx), 60, (0.35 * radius, 0.8 * radius), 11, 0.2)
        cytoplasm = body * (1 - 0.9 * nucleus)
        image[0] += nucleus * (0.3 + 0.7 * nucleoli) * (1 + 0.12 * _texture(rng, 1.6))
        image[1] += cytoplasm * (
            0.1 + 0.5 * body * (1 - body) + ndimage.gaussian_filter(tubules, 0.8)
        )
        image[2] += cytoplasm * (0.04 + np.tanh(4 * ndimage.gaussian_filter(mitochondria, 1.2)))
    image = ndimage.gaussian_filter(image, (0, 0.6, 0.6))
    image = 4 + 251 * image / image.max(axis=(1, 2), keepdims=True)
    names = ("DNA", "microtubules", "mitochondria")
    scene = Scene(image.astype(np.float32), "CYX", (0.2, 0.2), "µm", names)
    # The pixels sample this objective finely enough for deconvolution to help.
    optics = Optics("widefield", na=0.5, immersion="air", emission=(461, 519, 599))
    return replace(scene, optics=optics, channel_colors=("#0000ff", "#00ff00", "#ff00ff"))


def _distance(
    y: Array, x: Array, radius: float, turn: float, rng: np.random.Generator, ripple: float = 0.06
) -> Array:
    """The distance from a cell's centre, which is 1 on its wavy, elongated outline."""
    angle = np.arctan2(y, x) - turn
    waves = sum(ripple * np.cos(n * angle + rng.uniform(0, 7)) * 3 / n for n in (3, 4, 5, 7))
    return np.hypot(y, x) / (radius * (1 + 0.16 * np.cos(2 * angle) + waves))


def _inside(distance: Array, limit: Array | float, softness: float = 0.015) -> Array:
    return 0.5 + 0.5 * np.tanh((limit - distance) / softness)


def _texture(rng: np.random.Generator, grain: float) -> Array:
    field = ndimage.gaussian_filter(rng.standard_normal((_SIZE, _SIZE)), grain)
    return field / field.std()


def _curves(
    rng: np.random.Generator,
    center: tuple[int, int],
    count: int,
    start: tuple[float, float],
    length: float,
    bend: float,
) -> Array:
    """Wandering lines that set out roughly away from `center`, at a distance within `start`."""
    around = rng.uniform(0, 2 * np.pi, (count, 1))
    turns = rng.normal(0, bend, (count, int(2 * length)))
    heading = around + rng.normal(0, 0.6, (count, 1)) + turns.cumsum(axis=1)
    path = rng.uniform(*start, (count, 1)) * np.exp(1j * around)
    path = path + 0.5 * np.exp(1j * heading).cumsum(axis=1)
    brightness = np.broadcast_to(rng.uniform(0.25, 0.6, (count, 1)), path.shape)
    places = (center[0] + path.imag).ravel(), (center[1] + path.real).ravel()
    return np.histogram2d(*places, _SIZE, [(0, _SIZE)] * 2, weights=brightness.ravel())[0]


def _photograph(name: str) -> Scene:
    from skimage import data

    return Scene(getattr(data, name)(), "YXC", channel_names=("red", "green", "blue"))


def _indian_pines() -> Scene:
    from napari_stnltv.io.common.errors import require

    cube = require("tensorly.datasets", "The Indian Pines sample", "tensorly").load_indian_pines()
    wavelengths = tuple(map(float, cube.ticks[1]))
    data = np.ascontiguousarray(cube.tensor, np.float32)
    return Scene(data, "YXC", wavelengths=wavelengths, wavelength_unit="nm")


SAMPLES: dict[str, Callable[[], Scene]] = {
    **{name: partial(_photograph, name) for name in ("astronaut", "coffee", "chelsea")},
    "phantom": phantom,
    "indian-pines": _indian_pines,
}
