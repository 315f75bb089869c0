"""What the core should compute, in plain NumPy and CVXPY."""

import math
import warnings

import cvxpy as cp
import numpy as np

NORMS = [(p, coupled) for coupled in (True, False) for p in (1, 2, math.inf)]


def blocks(shape, seed=0, noise=0.1):
    """Two flat regions with noise, channels last, around the range [0, 1]."""
    rng = np.random.default_rng(seed)
    places = np.indices(shape[:-1]).sum(axis=0)
    colors = rng.uniform(0.1, 0.9, (2, shape[-1]))
    return colors[(places > places.mean()).astype(int)] + noise * rng.standard_normal(shape)


def differences(graph, image):
    """Φ image, as (pixels, M, R)."""
    flat = image.reshape(len(graph.neighbors), -1)
    return graph.weights[:, :, None] * (flat[:, None] - flat[graph.neighbors])


def difference_matrix(graph):
    """Φ for one channel, as (pixels, M, pixels)."""
    return differences(graph, np.eye(len(graph.neighbors)))


def norms(matrices, p, coupled):
    """The regulariser's term for each of `matrices` (pixels, M, R)."""
    if coupled:
        return np.linalg.norm(np.linalg.svd(matrices, compute_uv=False), p, axis=1)
    return np.linalg.norm(matrices, p, axis=1).sum(axis=1)


def dense(operator, shape):
    """An operator as a matrix on flattened arrays."""
    units = np.eye(math.prod(shape)).reshape(-1, *shape)
    return np.array([operator(unit).ravel() for unit in units]).T


def _roughness(x, regularizer, shape):
    p, tau = regularizer.p, 1 if regularizer._tau is None else regularizer._tau.ravel()
    phi = difference_matrix(regularizer._graph(shape[:-1]))
    if regularizer.coupled:
        kind = {1: "nuc", 2: "fro", math.inf: 2}[p]
        terms = [cp.norm(rows @ x, kind) for rows in phi]
    else:
        terms = [cp.sum(cp.norm(rows @ x, p, axis=0)) for rows in phi]
    return cp.sum(cp.multiply(tau, cp.hstack(terms)))


def optimum(
    z,
    regularizer,
    eta=None,
    *,
    shape=None,
    weight=None,
    operator=None,
    value_range=(None, None),
    sum_to_one=False,
    fidelity="l2",
    background=0.0,
):
    """The image that `solve` should find, by an interior-point method."""
    shape = shape or z.shape
    x = cp.Variable((math.prod(shape[:-1]), shape[-1]))
    matrix = np.eye(x.size) if operator is None else dense(operator, shape)
    measured = ~np.isnan(z)
    data = z[measured]
    model = matrix[measured.ravel()] @ cp.vec(x, order="C")
    if fidelity == "l2":
        cost = cp.sum_squares(model - data)
    elif fidelity == "l1":
        cost = cp.norm1(model - data)
    else:
        cost = cp.sum(cp.kl_div(data, model + np.broadcast_to(background, z.shape)[measured]))
    roughness, (low, high) = _roughness(x, regularizer, shape), value_range
    constraints = [] if eta is None else [roughness <= eta]
    constraints += [] if low is None else [x >= low]
    constraints += [] if high is None else [x <= high]
    constraints += [cp.sum(x, axis=1) == 1] if sum_to_one else []
    problem = cp.Problem(cp.Minimize(cost + weight * roughness if weight else cost), constraints)
    with warnings.catch_warnings():
        # At a degenerate optimum Clarabel ends just short of its tolerance of 1e-8.
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        problem.solve(cp.CLARABEL)
    assert problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
    return x.value.reshape(shape)


def relative_error(image, truth):
    return np.linalg.norm(image - truth) / np.linalg.norm(truth)
