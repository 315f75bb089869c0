"""Φ and every projection. The references find their levels by bisection, unlike the kernels."""

import math

import cvxpy as cp
import numpy as np
import pytest
from core.reference import NORMS, differences, norms
from hypothesis import given, settings
from hypothesis import strategies as some
from hypothesis.extra.numpy import arrays

from napari_stnltv.core.graph import Graph, local_graph
from napari_stnltv.core.kernels.field import Field, to_blocks
from napari_stnltv.core.projections import Domain, project_half_space, project_simplex

PIXELS = 37
TAUS = np.random.default_rng(0).uniform(0.5, 2, PIXELS)
each_norm = pytest.mark.parametrize(("p", "coupled"), NORMS)
each_size = pytest.mark.parametrize("size", [(2, 1), (2, 3), (6, 3), (4, 9), (5, 5)], ids=str)
each_type = pytest.mark.parametrize(("dtype", "tolerance"), [("f4", 3e-3), ("f8", 1e-6)])


def from_blocks(blocks, pixels):
    return np.moveaxis(blocks, -1, 1).reshape(-1, *blocks.shape[1:-1])[:pixels]


def random_graph(rows, rng):
    return Graph((PIXELS,), rng.integers(0, PIXELS, (PIXELS, rows)), rng.random((PIXELS, rows)))


def awkward_matrices(size, rng):
    """Random ones, after a zero one and some of low rank or with repeated singular values."""
    u, s, vt = np.linalg.svd(rng.standard_normal((PIXELS, *size)), full_matrices=False)
    s[0], s[1:4, 1:], s[4:7], s[7:10, 1:], s[10:13, -1] = 0, 0, 1.5, 0.7, 0
    matrices = u * s[:, None] @ vt
    matrices[13], matrices[14], matrices[15] = 2 * np.eye(*size), 1, 1e-12 * matrices[15]
    return matrices


def field_of(matrices, p, coupled, dtype, rng):
    _, rows, channels = matrices.shape
    field = Field(random_graph(rows, rng).links(dtype, TAUS), channels, p, coupled)
    field.values[...] = to_blocks(matrices, dtype)
    return field


def decompose(matrices, p, coupled):
    """Magnitudes (pixels, groups, K), and the function that rebuilds matrices from new ones."""
    if p == 2:
        lengths = np.linalg.norm(matrices, axis=(1, 2) if coupled else 1, keepdims=True)
        units = matrices / np.maximum(lengths, 1e-300)
        return lengths.swapaxes(1, 2), lambda new: units * new.swapaxes(1, 2)
    if coupled:
        u, s, vt = np.linalg.svd(matrices, full_matrices=False)
        return s[:, None], lambda new: u * new @ vt
    return np.abs(matrices).swapaxes(1, 2), lambda new: np.sign(matrices) * new.swapaxes(1, 2)


def root(falling, shape=()):
    """Where a decreasing function crosses zero, or 0 if it starts below."""
    low, high = np.zeros(shape), np.full(shape, 100.0)
    for _ in range(36):
        above = falling(middle := (low + high) / 2) > 0
        low, high = np.where(above, middle, low), np.where(above, high, middle)
    return low


def mass_above(values, level):
    return np.maximum(values - level, 0).sum(axis=-1, keepdims=True)


def prox(matrices, p, coupled, radius):
    values, rebuild = decompose(matrices, p, coupled)
    radii = radius * TAUS[:, None, None]
    if p < math.inf:
        return rebuild(np.maximum(values - radii, 0))
    level = root(lambda t: mass_above(values, t) - radii, (*values.shape[:2], 1))
    return rebuild(np.minimum(values, level))


def onto_epigraph(matrices, heights, p, coupled):
    values, rebuild = decompose(matrices, p, coupled)
    if p < math.inf:  # Each magnitude has a height of its own.
        level = root(lambda t: np.maximum(values - t, 0) + heights - t, heights.shape)
    else:
        level = root(lambda t: mass_above(values, t) + heights - t, heights.shape)
    return rebuild(np.minimum(values, level)), level


def removed(matrices, field):
    return matrices - from_blocks(field.values, PIXELS)


@each_size
@each_type
def test_differences_and_their_adjoint(size, dtype, tolerance, rng):
    graph, x = random_graph(size[0], rng), rng.standard_normal((PIXELS, size[1]), dtype)
    field, back = Field(graph.links(dtype), size[1], 1, True), np.zeros_like(x)
    field.add(x, 2)
    np.testing.assert_allclose(
        from_blocks(field.values, PIXELS), 2 * differences(graph, x), atol=tolerance / 100
    )
    other = rng.standard_normal((PIXELS, *size))
    field.values[...] = to_blocks(other, dtype)
    field.adjoint(back)
    assert np.vdot(back, x) == pytest.approx(np.vdot(other, differences(graph, x)), abs=tolerance)


@pytest.mark.parametrize("channels", range(1, 6))
@each_type
def test_consecutive_rows_of_every_width(channels, dtype, tolerance, rng):
    """The local graph has blocks of consecutive neighbours, and blocks across a border."""
    graph, x = local_graph((3, 37)), rng.standard_normal((111, channels), dtype)
    field, back = Field(graph.links(dtype), channels, 1, True), np.zeros_like(x)
    field.add(x)
    field.adjoint(back)
    expected = differences(graph, x)
    np.testing.assert_allclose(from_blocks(field.values, 111), expected, atol=tolerance / 100)
    flows = graph.weights[:, :, None] * expected
    np.add.at(back, graph.neighbors, flows)
    np.testing.assert_allclose(back, flows.sum(axis=1), atol=tolerance / 10)


@each_norm
@each_size
@each_type
@pytest.mark.parametrize("radius", [0, 0.8, 50])
def test_proximal_step(p, coupled, size, dtype, tolerance, radius, rng):
    matrices = awkward_matrices(size, rng)
    field = field_of(matrices, p, coupled, dtype, rng)
    field.polar(radius=radius)
    expected = prox(matrices, p, coupled, radius)
    np.testing.assert_allclose(removed(matrices, field), expected, atol=tolerance)


@each_norm
@each_size
@each_type
def test_projection_onto_the_ball(p, coupled, size, dtype, tolerance, rng):
    """The projection is the proximal step whose result lies on the ball's surface."""
    matrices = awkward_matrices(size, rng)
    whole = norms(matrices, p, coupled) @ TAUS
    field = field_of(matrices, p, coupled, dtype, rng)
    for fraction in (0.1, 0.9, 0, 2, 0.5):  # One field, as the search starts from its last result.
        field.values[...] = to_blocks(matrices, dtype)
        radius = field.polar(bound=fraction * whole)
        projected = removed(matrices, field)
        np.testing.assert_allclose(projected, prox(matrices, p, coupled, radius), atol=tolerance)
        reached = norms(projected, p, coupled) @ TAUS
        assert reached / whole == pytest.approx(min(fraction, 1), abs=tolerance / 10)


@each_norm
@each_size
@each_type
def test_projection_onto_the_epigraph(p, coupled, size, dtype, tolerance, rng):
    matrices = awkward_matrices(size, rng)
    field = field_of(matrices, p, coupled, dtype, rng)
    heights = 2 * rng.standard_normal((PIXELS, *field.heights().shape[1:-1]))
    if p == 1 and coupled:
        # Singular vectors of equal values are arbitrary, so unequal heights have no one answer.
        heights[:16] = heights[:16, :, :1]
    polar_heights = to_blocks(heights, dtype)
    field.polar(heights=polar_heights)
    expected, level = onto_epigraph(matrices, heights, p, coupled)
    np.testing.assert_allclose(removed(matrices, field), expected, atol=tolerance)
    np.testing.assert_allclose(heights - from_blocks(polar_heights, PIXELS), level, atol=tolerance)


@pytest.mark.parametrize(("p", "kind"), [(2, "fro"), (math.inf, 2)])
def test_the_epigraph_against_cvxpy(p, kind, rng):
    matrices, heights = rng.standard_normal((PIXELS, 3, 4)), np.full((PIXELS, 1, 1), 0.3)
    field = field_of(matrices, p, True, "f8", rng)
    field.polar(heights=to_blocks(heights, "f8"))
    x, height = cp.Variable((3, 4)), cp.Variable()
    distance = cp.sum_squares(x - matrices[0]) + cp.square(height - 0.3)
    cp.Problem(cp.Minimize(distance), [cp.norm(x, kind) <= height]).solve(cp.CLARABEL)
    np.testing.assert_allclose(removed(matrices, field)[0], x.value, atol=1e-4)


def test_the_fused_pass_is_its_stages_in_turn(rng):
    graph, x = random_graph(5, rng), rng.standard_normal((PIXELS, 3))
    field, out, expected = Field(graph.links("f8", TAUS), 3, 1, True), x.copy(), x.copy()
    field.polar(x, 2, radius=0.5, relaxation=1.5, out=out)
    start = 2 * differences(graph, x)
    polar = start - prox(start, 1, True, 0.5)
    np.testing.assert_allclose(removed(start, field), 1.5 * (start - polar), atol=1e-6)
    flows = graph.weights[:, :, None] * polar
    np.subtract.at(expected, graph.neighbors, flows)
    np.testing.assert_allclose(out, expected + flows.sum(axis=1), atol=1e-6)


def test_warm_started_bases_follow_a_moving_field_without_drift(rng):
    start, end = rng.standard_normal((2, PIXELS, 8, 8))
    field = field_of(start, 1, True, "f4", rng)
    for angle in np.linspace(0, 20, 2000):
        matrices = np.cos(angle) * start + np.sin(angle) * end
        field.values[...] = to_blocks(matrices, "f4")
        field.polar(radius=1)
    np.testing.assert_allclose(removed(matrices, field), prox(matrices, 1, True, 1), atol=3e-3)


def test_half_space(rng):
    heights, normal = rng.random((6, 3)), rng.random((6, 1))
    np.testing.assert_array_equal(project_half_space(heights, normal, 100), heights)
    projected = project_half_space(heights, normal, 0.5)
    assert (projected * normal).sum() == pytest.approx(0.5)
    assert np.ptp((heights - projected) / normal) == pytest.approx(0, abs=1e-12)


def test_box(rng):
    x = rng.standard_normal((5, 5, 2))
    expected = np.minimum(np.maximum(x, -0.5), 1)
    Domain(-0.5, 1).project(x)
    np.testing.assert_array_equal(x, expected)


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    arrays(float, some.tuples(some.just(2), some.integers(1, 6)), elements=some.floats(-9, 9)),
    some.sampled_from([0, 0.1, -2, -math.inf]),
)
def test_simplex(x, low):
    shift = root(lambda t: np.maximum(x + 20 - t, low).sum(axis=1, keepdims=True) - 1, (2, 1))
    np.testing.assert_allclose(project_simplex(x, low), np.maximum(x + 20 - shift, low), atol=1e-7)
