import numpy as np
import pyarrow as pa
import pytest
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from dgs.core.errors import InputError
from dgs.io import vector_neighbours
from dgs.io.edges import edge_table
from dgs.io.graphs import ReadOptions, open_graph

VECTORS = np.random.default_rng(0).normal(size=(120, 9))


def pairs(graph, **options):
    edges = edge_table(open_graph(graph, ReadOptions(**options))).to_pydict()
    return {frozenset(pair) for pair in zip(edges["src"], edges["dst"], strict=True)}


def true_pairs(k):
    nearest = cdist(VECTORS, VECTORS).argsort(axis=1)[:, 1 : k + 1]
    return {frozenset((row, other)) for row in range(len(VECTORS)) for other in nearest[row]}


def test_every_form_gives_the_nearest_neighbours(tmp_path):
    np.save(tmp_path / "v.npy", VECTORS)
    np.savetxt(tmp_path / "v.csv", VECTORS, delimiter=",")
    columns = pa.table({f"f{at}": column for at, column in enumerate(VECTORS.T)} | {"label": np.arange(120) * 100})
    lists = pa.table({"id": np.arange(120)[::-1], "embedding": list(VECTORS[::-1])})
    for form in (VECTORS, VECTORS + 1e8, tmp_path / "v.npy", tmp_path / "v.csv", columns, lists):
        assert pairs(form) == true_pairs(10)
    assert pairs(VECTORS, neighbours=4) == pairs(tmp_path / "v.npy", format="vectors", neighbours=4) == true_pairs(4)


def test_the_approximate_search_finds_nearly_all(monkeypatch):
    pytest.importorskip("faiss")
    monkeypatch.setattr(vector_neighbours, "MOST_EXACT", 10)
    assert len((found := pairs(VECTORS)) & true_pairs(10)) >= 0.98 * len(true_pairs(10))
    assert found == pairs(VECTORS)


def test_far_clusters_and_copies_are_one_component():
    vectors = np.vstack([VECTORS + 100 * (np.arange(120) // 20)[:, None] ** 2, np.zeros((50, 9))])
    src, dst = np.array([*map(tuple, pairs(vectors))]).T
    assert connected_components(sparse.coo_array((np.ones(len(src)), (src, dst)), (170, 170)), directed=False)[0] == 1


def test_matrices_and_edge_lists_stay_what_they_are():
    assert pairs(np.eye(9, k=1), labels=True) == {frozenset((at, at + 1)) for at in range(8)}
    edges = pa.table({"src": [0, 1], "dst": [1, 2]} | {f"f{at}": [0.5, 1.5] for at in range(9)})
    assert pairs(edges, weights="none") == {frozenset((0, 1)), frozenset((1, 2))}


def test_gaps_and_ragged_lists_are_named():
    with pytest.raises(InputError, match="row 0, column 0"):
        pairs(np.where(VECTORS[0, 0] == VECTORS, np.nan, VECTORS))
    with pytest.raises(InputError, match="row 3.*has 1 numbers"):
        pairs(pa.table({"embedding": [[1.0, 2.0], [2.0, 3.0], [1.0]]}))
