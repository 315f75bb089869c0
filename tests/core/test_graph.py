import itertools

import numpy as np
import pytest
from core.reference import NORMS, blocks, difference_matrix, differences, norms
from scipy import ndimage

import napari_stnltv as st
from napari_stnltv.core.graph import Graph, local_graph, nonlocal_graph

GUIDE = blocks((7, 19, 2))
DELTA = 0.3


def patch_distances(guide, window, patch, kind):
    """(pixels, pixels): the scaled patch distance, infinite outside the window and to itself."""
    radius, (height, width, _) = patch // 2, guide.shape
    samples, weights = [], []
    for y, x in itertools.product(range(-radius, radius + 1), repeat=2):
        sigma = 0.28 + 0.27 * max(abs(y) - 1, abs(x) - 1, 0) if kind == "foveated" else 0
        source = ndimage.gaussian_filter(guide, (sigma, sigma, 0))
        padded = np.pad(source, [(radius, radius), (radius, radius), (0, 0)], "symmetric")
        samples.append(padded[radius + y :][:height, radius + x :][:, :width])
        weights.append(np.exp(-1.125 * (y * y + x * x) / radius**2) if kind == "gaussian" else 1)
    patches = np.reshape(samples, (patch**2, height * width, -1))
    squares = np.square(patches[:, :, None] - patches[:, None]).mean(axis=-1)
    reach = offsets(guide.shape[:-1]).max(axis=0)
    allowed = (reach > 0) & (reach <= window // 2)
    return np.where(allowed, 1.889 * np.average(squares, 0, weights), np.inf)


def offsets(shape):
    places = np.indices(shape).reshape(len(shape), -1)
    return np.abs(places[:, :, None] - places[:, None])


def weight_matrix(graph):
    matrix = np.zeros((len(graph.weights),) * 2)
    np.add.at(matrix, (np.arange(len(matrix))[:, None], graph.neighbors), graph.weights)
    return matrix


def smallest(distances, count):
    return (distances.argsort(axis=1).argsort(axis=1) < count) & np.isfinite(distances)


@pytest.mark.parametrize("kind", ["foveated", "gaussian", "uniform"])
@pytest.mark.parametrize(
    ("neighborhood", "count"),
    [("nearest", 9), ("nearest", 3), ("nearest", None), ("gilboa-osher", 14)],
)
def test_nonlocal_graph(kind, neighborhood, count):
    distances = patch_distances(GUIDE, 5, 5, kind)
    adjacent = offsets(GUIDE.shape[:-1]).sum(axis=0) == 1
    others = np.where(adjacent, np.inf, distances)
    if count is None:
        linked = np.isfinite(distances)
    elif count < 4:
        linked = smallest(distances, count)
    else:
        linked = adjacent | smallest(others, 5)
    if neighborhood == "gilboa-osher":
        linked |= smallest(np.where(linked.T & ~linked, distances, np.inf), 5)
    expected = np.exp(-distances / DELTA**2) * linked
    expected /= expected.sum(axis=1, keepdims=True)
    options = {"neighbors": count, "patches": kind, "neighborhood": neighborhood}
    graph = nonlocal_graph(GUIDE, window=5, patch=5, delta=DELTA, **options)
    np.testing.assert_allclose(weight_matrix(graph), expected, atol=1e-5)


def test_match_chooses_between_the_mean_and_all_channels():
    for match, guide in [("mean", GUIDE.mean(axis=-1, keepdims=True)), ("all", GUIDE)]:
        graph = nonlocal_graph(guide, window=11, patch=5, delta=DELTA, neighbors=14)
        expected = norms(differences(graph, GUIDE), 1, True).sum()
        assert st.NLTV(GUIDE, delta=DELTA, match=match, neighborhood="nearest")(
            GUIDE
        ) == pytest.approx(expected)


@pytest.mark.parametrize(("scale", "offset"), [(1e-25, 0), (1e25, 0), (1, 1e8)])
def test_the_graph_does_not_depend_on_units(scale, offset):
    other = st.NLTV(scale * GUIDE + offset, delta=scale * DELTA)
    assert other(GUIDE) == pytest.approx(st.NLTV(GUIDE, delta=DELTA)(GUIDE), rel=1e-5)


@pytest.mark.parametrize("delta", [1, 1e-6, 1e-30])
def test_a_pixel_unlike_all_others_keeps_its_links(delta):
    guide = np.zeros((9, 9, 1))
    guide[4, 4] = 1e4
    graph = nonlocal_graph(guide, window=5, patch=3, delta=delta, neighbors=8)
    np.testing.assert_allclose(graph.weights.sum(axis=1), 1, rtol=1e-6)
    assert (graph.weights[40] > 0).all()


def test_a_coarse_axis_gets_a_shorter_window():
    guide = blocks((7, 9, 9, 1))
    graph = nonlocal_graph(guide, window=7, patch=3, delta=1, neighbors=None, spacing=(3, 1, 1))
    reach = offsets(graph.shape) * (weight_matrix(graph) > 0)
    assert reach.max(axis=(1, 2)).tolist() == [1, 3, 3]


def test_local_graph_takes_forward_differences(rng):
    x, spacing = rng.random((3, 4, 5, 2)), (0.4, 0.1, 0.2)
    expected = [
        -np.diff(x, axis=axis, append=x.take([-1], axis)) * 0.1 / step
        for axis, step in enumerate(spacing)
    ]
    found = differences(local_graph(x.shape[:-1], spacing), x)
    np.testing.assert_allclose(found, np.stack(expected, axis=-2).reshape(found.shape))


@pytest.mark.parametrize("g", [st.TV(), st.NLTV(GUIDE, delta=0.1)], ids=["tv", "nltv"])
def test_degrees_and_norm_bound(g):
    graph = g._graph(GUIDE.shape[:-1])
    phi = difference_matrix(graph).reshape(-1, len(graph.weights))
    np.testing.assert_allclose(graph.degrees(), np.square(phi).sum(axis=0), rtol=1e-5)
    assert 1 <= graph.norm_bound() / np.linalg.norm(phi, 2) <= 1.5


@pytest.mark.parametrize(("p", "coupled"), NORMS)
@pytest.mark.parametrize("shape", [(5, 7, 1), (5, 7, 3), (4, 5, 20), (3, 4, 5, 2), (1, 6, 2)])
def test_the_regularisers_value(p, coupled, shape, rng):
    x, tau = blocks(shape), rng.uniform(0.5, 2, shape[:-1])
    for g in (st.TV(p, coupled, tau=tau), st.NLTV(x, p, delta=DELTA, coupled=coupled, tau=tau)):
        expected = norms(differences(g._graph(shape[:-1]), x), p, coupled) @ tau.ravel()
        assert g(x) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: st.TV(3), "not supported"),
        (lambda: st.TV(True), "not supported"),
        (lambda: st.TV(tau=[[1, 0]]), "positive"),
        (lambda: st.TV(tau=np.ones((2, 2)))(GUIDE), r"\(2, 2\).*\(7, 19\)"),
        (lambda: st.TV(spacing=(1, 0))(GUIDE), "spacing"),
        (lambda: st.TV(spacing=(1, 1, 1))(GUIDE), "spacing"),
        (lambda: st.TV()(np.ones(5)), "shape"),
        (lambda: st.NLTV(GUIDE, window=4), "odd"),
        (lambda: st.NLTV(GUIDE, patch=0), "patch"),
        (lambda: st.NLTV(GUIDE, delta=0), "delta"),
        (lambda: st.NLTV(GUIDE, neighbors=0), "neighbors"),
        (lambda: st.NLTV(GUIDE, patches="round"), "patches"),
        (lambda: st.NLTV(GUIDE, neighborhood="all"), "neighborhood"),
        (lambda: st.NLTV(GUIDE, match="first"), "match"),
        (lambda: st.NLTV(GUIDE * np.nan), "finite"),
        (lambda: st.NLTV(GUIDE)(GUIDE[1:]), r"\(6, 19\).*\(7, 19\)"),
    ],
)
def test_bad_regularisers_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("shape", [(5, 4), (1, 3), (2, 1, 4)])
def test_the_local_graph_knows_its_degrees(shape):
    graph = local_graph(shape, np.arange(len(shape), 0, -1))
    counted = Graph(shape, graph.neighbors, graph.weights).degrees()
    np.testing.assert_allclose(graph.degrees(), counted)
