"""Points without --neighbours or --radius become one connected graph."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from scipy.spatial.distance import cdist

from dgs.io import neighbours
from dgs.io.neighbours import connected_graph


def clusters(seed, dimensions=2):
    rng = np.random.default_rng(seed)
    return np.vstack(
        [
            rng.random(dimensions) + 10 ** rng.uniform(-5, -2.5) * rng.normal(size=(rng.integers(9, 60), dimensions))
            for _ in range(12)
        ]
    )


def adjacency(graph, count):
    matrix = sparse.csr_array((graph.weight, (graph.src, graph.dst)), (count, count))
    return matrix + matrix.T


@pytest.mark.parametrize(("seed", "dimensions"), [(0, 2), (1, 2), (2, 3)])
def test_edges_are_the_nearest_neighbours_and_the_shortest_links_between_components(seed, dimensions):
    points = clusters(seed, dimensions)
    apart = cdist(points, points)
    near = np.zeros(apart.shape, bool)
    np.put_along_axis(near, np.argsort(apart)[:, 1:9], True, axis=1)
    near |= near.T
    tree = minimum_spanning_tree(sparse.csr_array(np.where(near, 1e-30, apart))).toarray() > 0
    assert connected_components(near)[0] > 5
    assert np.array_equal(adjacency(connected_graph(points), len(points)).toarray() > 0, near | tree | tree.T)


def test_large_components_are_joined_by_links_nearly_as_short(monkeypatch):
    points = clusters(3)
    exact = connected_graph(points)
    monkeypatch.setattr(neighbours, "_SEARCH_BUDGET", 1)
    graph = connected_graph(points)
    assert connected_components(adjacency(graph, len(points)))[0] == 1
    assert graph.length.sum() == pytest.approx(exact.length.sum(), rel=0.01)


def test_weights_are_bounded_and_free_of_scale():
    points = clusters(4)
    graph = connected_graph(points)
    assert 0.01 <= graph.weight.min() < graph.weight.max() <= 1
    np.testing.assert_allclose(connected_graph(points * 1e6).weight, graph.weight, rtol=1e-6)


@pytest.mark.parametrize("others", [0, 1, 40])
def test_thousands_of_copies_form_neither_an_island_nor_a_clique(others):
    points = np.vstack([np.full((3000, 2), 0.5), np.random.default_rng(0).random((others, 2))])
    matrix = adjacency(connected_graph(points), len(points))
    assert connected_components(matrix)[0] == 1
    assert np.diff(matrix.indptr).max() < 30
    assert len(set(matrix[:3000, 3000:].indices)) >= min(others, 8)


def test_a_table_of_points_is_connected_whatever_the_order_of_its_rows(edges):
    frame = pd.DataFrame(clusters(5).round(4), columns=["lon", "lat"]).rename_axis("node").reset_index()
    src, dst, weight = zip(*edges(frame), strict=True)
    assert connected_components(sparse.coo_array((weight, (src, dst)), (len(frame),) * 2))[0] == 1
    assert edges(frame.sample(frac=1, random_state=0)) == edges(frame)
