"""Noise that is the same in every component, removed by patch groups."""

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.fidelity import SampleFidelity
from napari_stnltv.core.fill import double, halve
from napari_stnltv.core.patch_groups import Layout, PatchGroups
from napari_stnltv.core.regularizers import TV
from napari_stnltv.core.solvers.problem import Problem, norm
from napari_stnltv.pipeline.methods.denoising.tuning import WHITE, Tuning
from napari_stnltv.pipeline.methods.stages import solve_steps
from napari_stnltv.pipeline.request.progress import Progress, Steps, Watched, within
from napari_stnltv.pipeline.request.strips import by_planes

_MOST_TOGETHER = 4
# Larger patches separate noise from signal better, and find fewer that are like them.
_PATCH_SAMPLES = 75
# The same, where there is one channel.
_WIDEST_PATCH = 7
# Over the largest energy that pure noise gives a group. Higher leaves less noise and less texture.
_THRESHOLD = 1.2
# The energy that the second pass halves, over the mean energy of noise in a direction.
_WIENER_SHARE = 0.85
# Of that energy. Leaving stronger directions of the pilot out saves time, and loses faint texture.
_FAINTEST = 0.15
# Differences between patches that are noise, in the noisy image and after the first pass.
_ALIKE = (1.4, 0.065)
_TV_WEIGHT = 1.5
_LEAST_FOR_TWO_SCALES = 32
_WHITER_AT_HALF = 2.5


def filter_groups(
    noisy: Array,
    spacing: tuple[float, ...],
    sigma: float | Array,
    kinds: list[range],
    tuning: Tuning = WHITE,
    whiteness: float = 1.0,
    scale: int = 0,
) -> Steps[Array]:
    """Components in falling order of strength, in runs of `kinds` that are kept apart.

    Noise that is not white has the power `sigma`² at its peak, and `whiteness` times that on
    average. `sigma` is one number or one for each pixel, as (..., 1); or one for each sample, if
    all are kept apart. Small patches leave slow undulations, which the image at half its size
    corrects.
    """
    # Smooth noise has few degrees of freedom in a patch, so more of its matches are by chance.
    alike = _ALIKE[0] * min(whiteness * _WHITER_AT_HALF**scale, 1) ** 0.5, _ALIKE[1]
    passes = _two_passes(noisy, spacing, sigma, kinds, alike, tuning.steepness)
    fine = yield from within(passes, 0, 0.8)
    if scale + 1 == tuning.scales or min(noisy.shape[-3:-1]) < _LEAST_FOR_TWO_SCALES:
        return fine
    plane = noisy.ndim - 3
    counts = halve(np.ones((*noisy.shape[-3:-1], 1), noisy.dtype))

    def halved(image: Array) -> Array:
        return halve(image, plane) / counts

    def corrected(image: Array, coarse: Array) -> Array:
        return image + tuning.coarse_share * double(coarse - halved(image), image.shape, plane)

    coarser = (*spacing[:-2], *(2 * step for step in spacing[-2:]))
    half = by_planes(halved, noisy)
    if np.ndim(sigma):
        sigma = halved(np.asarray(sigma))
    steps = Watched(filter_groups(half, coarser, sigma / 2, kinds, tuning, whiteness, scale + 1))
    for report in steps:
        yield Progress("Refining", 0.8 + 0.2 * report.fraction, None, fine.copy)
    return by_planes(corrected, fine, steps.value)


def _two_passes(
    noisy: Array,
    spacing: tuple[float, ...],
    sigma: float | Array,
    kinds: list[range],
    alike: tuple[float, float],
    steepness: int,
) -> Steps[Array]:
    """A threshold on groups of small patches, and then a Wiener filter on groups of larger ones.

    With patches of two sizes, the second pass does not share the first one's mistakes.
    """
    shape, count = noisy.shape[:-1], noisy.shape[-1]
    own = np.shape(sigma)[-1:] == (count,)
    together = 1 if own else min(count, _MOST_TOGETHER)
    larger = min(round((_PATCH_SAMPLES / together) ** 0.5), _WIDEST_PATCH)
    first = Layout.fit(shape, spacing, patch=3 if together > 1 else 4, stride=3, size=48)
    second = Layout.fit(shape, spacing, patch=larger, stride=4, size=64)
    typical = float(np.median(sigma))
    if first is None or second is None:
        fidelity, tv = SampleFidelity("l2", noisy), TV(spacing=spacing)
        problem = Problem(noisy, fidelity, None, tv, weight=_TV_WEIGHT * typical)
        return (yield from solve_steps("ST-TV", problem, 60))

    # Components of like strength go together, so that the weak do not inherit the strong's noise.
    parts = [
        slice(members[0], members[-1] + 1)
        for run in kinds
        if run
        for members in np.array_split(run, -(-len(run) // together))
    ]
    estimate = noisy.copy()
    for index, (stage, layout) in enumerate([("Grouping patches", first), ("Refining", second)]):
        groups = PatchGroups(estimate[..., :3] / typical, layout, alike[index])
        before = estimate.copy()
        for number, part in enumerate(parts):
            source, out = noisy[..., part], estimate[..., part]
            variance = np.square(np.asarray(sigma)[..., part]) if own else sigma**2
            if index == 0:
                level = _THRESHOLD * groups.noise_edge(source.shape[-1]) * variance
                batches = groups.shrink(source, level, out, sharpen=steepness)
            else:
                level = _WIENER_SHARE * layout.size * variance
                batches = groups.shrink(source, level, out, out, faintest=_FAINTEST)
            for done in batches:
                fraction = (index + (number + done) / len(parts)) / 2
                yield Progress(stage, fraction, None, estimate.copy)
        before -= estimate
        yield Progress(stage, (index + 1) / 2, norm(before) / (norm(estimate) or 1), estimate.copy)
    return estimate
