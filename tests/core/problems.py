"""Small problems with one solution each, by name: the arguments of `solve`, and the optimum."""

from functools import cache, partial

import numpy as np
from core.reference import NORMS, blocks, optimum
from scipy import sparse

import napari_stnltv as st

VARIANTS = [(s, p) for s in ("pdhg", "mlfbf", "sdmm") for p in ("direct", "epigraphical")]
SHAPE = (4, 6, 3)
CLEAN = blocks(SHAPE, noise=0.02)
NOISY = blocks(SHAPE)
PSF = np.array([[0.0, 0.1, 0.05], [0.05, 0.6, 0.1], [0.0, 0.1, 0.0]])
TAU = np.random.default_rng(1).uniform(0.5, 2, SHAPE[:-1])
SPECTRA = np.array([[1, 0.8, 0.3, 0.1, 0], [0.1, 0.5, 1, 0.5, 0.1], [0, 0.1, 0.4, 0.9, 1]])
ABUNDANCES = np.square(CLEAN) / np.square(CLEAN).sum(axis=-1, keepdims=True)


def regularizer(graph, p=1, coupled=True, **options):
    if graph == "tv":
        return st.TV(p, coupled, **options)
    return st.NLTV(NOISY, p, 5, 3, delta=0.4, neighbors=6, coupled=coupled, **options)


def denoising(graph, p, coupled, form, **options):
    g = regularizer(graph, p, coupled, **options)
    strength = {"eta": 0.5 * g(NOISY)} if form == "eta" else {"weight": 0.1}
    return {"z": NOISY, "regularizer": g, **strength}


def volume(graph):
    z, spacing = blocks((3, 3, 3, 2)), (2, 1, 1)
    g = st.TV(spacing=spacing)
    if graph == "nltv":
        g = st.NLTV(z, window=3, patch=3, delta=0.4, neighbors=8, spacing=spacing)
    return {"z": z, "regularizer": g, "eta": 0.5 * g(z)}


def observed(operator, clean=CLEAN, graph="tv", fraction=0.7, **options):
    exact = clean if operator is None else operator(clean)
    z = exact + 0.03 * np.random.default_rng(2).standard_normal(exact.shape)
    g = regularizer(graph)
    return {"z": z, "regularizer": g, "eta": fraction * g(clean), "operator": operator, **options}


def with_gaps(problem, every=5, by_pixel=False):
    z = problem["z"]
    z.reshape(-1, z.shape[-1] if by_pixel else 1)[::every] = np.nan
    return problem


def impulses(operator=None, graph="tv", **strength):
    problem = observed(operator, graph=graph, fraction=0.5, fidelity="l1")
    problem["z"].reshape(-1)[::11] = 1.5
    return problem | strength


def counts(operator=None, background=0.0, graph="tv", **options):
    clean = 3 * np.square(CLEAN)
    problem = observed(operator, clean, graph, fidelity="kl", background=background)
    mean = (clean if operator is None else operator(clean)) + background
    problem["z"] = np.random.default_rng(3).poisson(mean).astype(float)
    assert (problem["z"] == 0).any()
    return problem | options


def own_matrix():
    scatter = sparse.random(60, CLEAN.size, 0.1, random_state=0)
    return observed(st.Matrix(scatter + sparse.eye(60, CLEAN.size), SHAPE))


def mixed(spectra=SPECTRA, **options):
    return observed(st.Mix(spectra), ABUNDANCES, **options)


KEPT = np.random.default_rng(4).random(SHAPE) < 0.7
SHIFTS = [(0, 0), (0.5, 0.1), (-0.1, 0.5), (0.4, 0.6)]
DENOISING = {
    f"{graph}-{p}-{'coupled' if coupled else 'apart'}-{form}": partial(
        denoising, graph, p, coupled, form
    )
    for graph in ("tv", "nltv")
    for p, coupled in NORMS
    for form in ("eta", "weight")
}
MODELS = {
    "tau-eta": lambda: denoising("tv", 1, True, "eta", tau=TAU),
    "tau-weight": lambda: denoising("nltv", 1, True, "weight", tau=TAU),
    "tau-spectral": lambda: denoising("nltv", np.inf, True, "eta", tau=TAU),
    "volume-tv": lambda: volume("tv"),
    "volume-nltv": lambda: volume("nltv"),
    "box": lambda: observed(None, value_range=(0.2, 0.6)),
    "gaps": lambda: with_gaps(observed(None)),
    "gaps-nltv": lambda: with_gaps(observed(None, graph="nltv")),
    "l1-weight": lambda: impulses(eta=None, weight=0.9),
    "l1-blur": lambda: impulses(st.Blur(PSF), "nltv"),
    "kl": counts,
    "kl-weight": lambda: counts(eta=None, weight=0.3),
    "kl-gaps": lambda: with_gaps(counts(graph="nltv")),
    "kl-background": lambda: counts(background=np.array([0.2, 0.5, 0]), value_range=(0, None)),
    "kl-blur": lambda: counts(st.Blur(PSF), 0.2, value_range=(0, None)),
    "blur": lambda: observed(st.Blur(PSF), graph="nltv", value_range=(0, 1)),
    "blur-unregularised": lambda: observed(st.Blur(PSF), eta=None, weight=0),
    "blur-per-channel": lambda: observed(st.Blur(np.dstack([PSF, PSF.T, 2 * PSF[::-1]]))),
    "decimated-blur": lambda: observed(st.Mask(KEPT) @ st.Blur(PSF)),
    "masked-then-blurred": lambda: observed(st.Blur(PSF) @ st.Mask(KEPT)),
    "shift": lambda: observed(st.Shift((0.3, -0.2))),
    "downsample": lambda: observed(st.Downsample(2), graph="nltv", fraction=0.4),
    "frames": lambda: observed(st.SuperResolution(2, SHIFTS, PSF)),
    "projection": lambda: observed(st.RandomProjection(SHAPE[:-1], 0.6)),
    "matrix": own_matrix,
    "mix": lambda: mixed(value_range=(0, None)),
    "mix-simplex": lambda: mixed(value_range=(0, 1), sum_to_one=True),
    "mix-plane": lambda: mixed(sum_to_one=True),
    "mix-alike": lambda: mixed(SPECTRA + 3, value_range=(0, None)),
    "mix-alike-simplex": lambda: mixed(SPECTRA + 3, value_range=(0, 1), sum_to_one=True),
    "mix-gaps": lambda: with_gaps(mixed(), 7),
    "mix-lost-pixels": lambda: with_gaps(mixed(fraction=0.5), 7, by_pixel=True),
    "mix-l1": lambda: mixed(fidelity="l1", value_range=(0, None)),
    "mix-few-bands": lambda: mixed(SPECTRA[:, ::4], sum_to_one=True),
    "mix-projection": lambda: observed(st.Mix(SPECTRA) @ st.RandomProjection(SHAPE[:-1], 0.8)),
    "simplex": lambda: observed(None, ABUNDANCES, value_range=(0, 1), sum_to_one=True),
}


@cache
def solved(name):
    problem = (DENOISING | MODELS)[name]()
    shape = SHAPE if problem.get("operator") else None
    return problem, optimum(**problem, shape=shape)
