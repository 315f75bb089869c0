"""The solvers' iterates are those of the paper's algorithms, written out with dense matrices.

The images have two channels, for which one Jacobi sweep is an exact decomposition.
"""

import itertools

import numpy as np
import pytest
from core.reference import blocks, dense, difference_matrix, differences, norms

import napari_stnltv as st
from napari_stnltv.core.solvers import mlfbf, sdmm

Z = blocks((4, 5, 2))
START = np.clip(Z[::-1], 0.2, 0.7)
PIXELS, ITERATIONS, STEP = 20, 25, 1.7
BLUR = st.Blur([[0, 0.2, 0], [0.1, 0.5, 0.3]])
each_graph = pytest.mark.parametrize("local", [True, False], ids=["tv", "nltv"])


class FixedStep:
    """Stands in for `Balance`, and keeps what the solver told it."""

    step = STEP

    def __call__(self, problem, stiffness, pace):
        self.stiffness = stiffness
        return self

    def revise(self, *arguments):
        return False


def setting(local, p):
    g = st.TV(p) if local else st.NLTV(Z, p, 5, 3, delta=0.4, neighbors=7)
    graph = g._graph(Z.shape[:-1])
    return g, graph, difference_matrix(graph).reshape(-1, PIXELS), 0.4 * g(Z)


def iterates(g, eta, operator, solver):
    found = []
    options = {"operator": operator, "value_range": (0.2, 0.7), "x0": START, "solver": solver}
    st.solve(
        Z, g, eta, tol=0, max_iter=ITERATIONS, callback=lambda x, _: found.append(+x), **options
    )
    return [x.reshape(PIXELS, 2) for x in found]


def onto_ball(field, eta):
    u, s, vt = np.linalg.svd(field.reshape(PIXELS, -1, 2), full_matrices=False)
    sums = np.cumsum(np.sort(s, axis=None)[::-1])
    level = max(((sums - eta) / np.arange(1, s.size + 1)).max(), 0)
    return (u * np.maximum(s - level, 0)[:, None] @ vt).reshape(field.shape)


def window_differences(graph, offsets):
    """G, with a row for each offset and pixel, and the Ω with Φ = ΩG."""
    own = np.arange(PIXELS).reshape(graph.shape)
    mirrored, inside = np.pad(own, 2, "symmetric"), np.pad(own, 2, constant_values=-1)
    cuts = [np.s_[2 + y : 6 + y, 2 + x : 7 + x] for y, x in offsets]
    g = np.vstack([np.eye(PIXELS) - np.eye(PIXELS)[mirrored[cut].ravel()] for cut in cuts])
    omega = np.zeros((*graph.weights.shape, len(cuts), PIXELS))
    for (pixel, m), q in itertools.product(np.ndindex(graph.weights.shape), range(len(cuts))):
        if inside[cuts[q]].flat[pixel] == graph.neighbors[pixel, m]:
            omega[pixel, m, q, pixel] = graph.weights[pixel, m]
    return g, omega.reshape(graph.weights.size, -1)


@each_graph
@pytest.mark.parametrize("operator", [None, BLUR], ids=["identity", "blur"])
def test_sdmm_is_algorithm_2(local, operator, monkeypatch):
    monkeypatch.setattr(sdmm, "Balance", FixedStep())
    monkeypatch.setattr(sdmm, "_CONJUGATE_GRADIENT_STEPS", 20)
    regularizer, graph, phi, eta = setting(local, 1)
    window = [offset for offset in itertools.product(range(-2, 3), repeat=2) if any(offset)]
    g, omega = window_differences(graph, [(1, 0), (0, 1)] if local else window)
    np.testing.assert_allclose(omega @ g, phi, atol=1e-12)

    gain = operator.norm_bound(Z.shape) ** 2 if operator else 1
    b, s, d = np.sqrt(sdmm.choose_scales(graph, sdmm.window_spectrum(graph), gain))
    g, omega = s * g, omega / s
    a = d * (dense(operator, (4, 5, 1)) if operator else np.eye(PIXELS))
    h = b * b * np.eye(PIXELS) + g.T @ g + a.T @ a
    normals = np.hstack([omega, -np.eye(len(omega))])
    onto_v = np.eye(normals.shape[1]) - np.linalg.pinv(normals) @ normals

    x, z, gamma = START.reshape(PIXELS, 2), Z.reshape(PIXELS, 2), 1 / STEP
    xi = phi @ x
    y1_bar = y2_bar = y3_bar = chi1_bar = chi2_bar = 0
    for found in iterates(regularizer, eta, operator, "sdmm"):
        y1 = np.clip(b * x + y1_bar, 0.2 * b, 0.7 * b)
        chi1 = onto_ball(xi + chi1_bar, eta)
        y2, chi2 = np.split(onto_v @ np.vstack([g @ x + y2_bar, xi + chi2_bar]), [len(g)])
        y3 = (a @ x + y3_bar + 2 * gamma * z / d) / (1 + 2 * gamma / d**2)
        y1_bar, y2_bar, y3_bar = y1_bar + b * x - y1, y2_bar + g @ x - y2, y3_bar + a @ x - y3
        chi1_bar, chi2_bar = chi1_bar + xi - chi1, chi2_bar + xi - chi2
        x = np.linalg.solve(h, b * (y1 - y1_bar) + g.T @ (y2 - y2_bar) + a.T @ (y3 - y3_bar))
        xi = (chi1 - chi1_bar + chi2 - chi2_bar) / 2
        np.testing.assert_allclose(found, y1 / b, atol=1e-7)


def onto_cones(field, heights):
    matrices = field.reshape(PIXELS, -1)
    lengths = np.maximum(np.linalg.norm(matrices, axis=1), 1e-300)
    beta = np.clip((1 + heights / lengths) / 2, 0, 1)
    return (beta[:, None] * matrices).reshape(field.shape), np.maximum(beta * lengths, heights)


@each_graph
def test_mlfbf_is_algorithm_1(local, monkeypatch):
    monkeypatch.setattr(mlfbf, "Balance", balance := FixedStep())
    regularizer, graph, phi, eta = setting(local, 2)
    solver_iterates = iterates(regularizer, eta, BLUR, "mlfbf")
    d = np.sqrt(mlfbf._DATA_SHARE) * graph.norm_bound() / BLUR.norm_bound(Z.shape)
    a = d * dense(BLUR, (4, 5, 1))
    gamma = np.sqrt(0.98 / balance.stiffness)
    assert gamma * max(np.linalg.norm(np.vstack([phi, a]), 2), 1) < 1
    factor = gamma / STEP  # The data term is factor · ‖y / d − z‖².

    def onto_w(heights):
        return heights - max(heights.sum() - eta, 0) / PIXELS

    x, z = START.reshape(PIXELS, 2), Z.reshape(PIXELS, 2)
    zeta = onto_w(norms(differences(graph, START), 2, True))
    y1, nu, y2 = 0 * phi @ x, 0 * zeta, 0 * z
    for found in solver_iterates:
        x_hat, zeta_hat = x - gamma * (phi.T @ y1 + a.T @ y2), zeta - gamma * nu
        p, rho = np.clip(x_hat, 0.2, 0.7), onto_w(zeta_hat)
        y1_hat, nu_hat, y2_hat = y1 + gamma * phi @ x, nu + gamma * zeta, y2 + gamma * a @ x
        in_e = onto_cones(y1_hat / gamma, nu_hat / gamma)
        y1_new, nu_new = y1_hat - gamma * in_e[0], nu_hat - gamma * in_e[1]
        y2_new = y2_hat - gamma * (y2_hat + 2 * factor * z / d) / (gamma + 2 * factor / d**2)
        y1, nu = y1_new + gamma * phi @ (p - x), nu_new + gamma * (rho - zeta)
        y2 = y2_new + gamma * a @ (p - x)
        x = x - x_hat + p - gamma * (phi.T @ y1_new + a.T @ y2_new)
        zeta = zeta - zeta_hat + rho - gamma * nu_new
        np.testing.assert_allclose(found, p, atol=1e-9)
