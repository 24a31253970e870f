import numpy as np
import pyarrow as pa
import pytest
from scipy.sparse import block_diag, csr_array
from scipy.sparse.csgraph import connected_components

from dgs.core.errors import InputError
from dgs.graph import gallery
from dgs.graph.load import load_graph
from dgs.parallel.threads import ThreadGroup
from tests.graphs import in_id_order, load_matrix, shuffled, source_of
from tests.simulated import SimulatedGroup, itself


@pytest.fixture(params=[1, 3, 6])
def workers(request):
    with ThreadGroup() if request.param == 1 else SimulatedGroup(request.param) as workers:
        yield workers


def islands():
    parts = [gallery.road_like(6000), gallery.path(3000), csr_array((40, 40)), gallery.erdos_renyi(900, 0.001)]
    return shuffled(block_diag(parts))


def test_blocks_hold_the_matrix_and_its_components(workers):
    matrix = islands()
    graph = load_matrix(workers, matrix)
    count, labels = connected_components(matrix)
    assert (in_id_order(graph, "adjacency") != matrix).nnz == 0
    assert np.array_equal(in_id_order(graph, "components"), labels)
    assert (graph.nodes, graph.edges) == (matrix.shape[0], matrix.nnz // 2)
    assert (graph.components, graph.largest_component) == (count, 6000)


def test_largest_component_is_renumbered(workers):
    matrix = islands()
    labels = connected_components(matrix)[1]
    kept = np.flatnonzero(labels == np.bincount(labels).argmax())
    graph = load_matrix(workers, matrix, largest_component=True)
    assert in_id_order(graph, "ids") == kept.tolist()
    assert np.array_equal(in_id_order(graph, "sorted_index"), np.arange(len(kept)))
    assert (in_id_order(graph, "adjacency") != matrix[kept][:, kept]).nnz == 0


def test_the_largest_weight_of_a_pair_wins(workers):
    arcs = [(1, 2, 1), (2, 1, 1), (2, 3, 2), (2, 3, 5), (3, 2, 4), (4, 4, 7), (4, 1, 0)]
    graph = load_graph(workers, source_of(*zip(*arcs, strict=True)))
    expected = [[0, 1, 0, 0], [1, 0, 5, 0], [0, 5, 0, 0], [0, 0, 0, 7]]
    assert in_id_order(graph, "adjacency").toarray().tolist() == expected
    assert graph.counts() == {
        "nodes": 4,
        "edges": 2,
        "components": 2,
        "largest_component": 3,
        "self_loops": 1,
        "max_degree": 2,
        "repeated_pairs": 2,
        "conflicting_pairs": 1,
    }


@pytest.mark.parametrize(
    ("ids", "id_type"),
    [
        (["007", "7", "NA", "a b", "é"], pa.large_string()),
        ([-(2**63), -1, 2**53, 2**53 + 1, 2**63 - 1], pa.int64()),
        ([-7, -6, -4, -3, 0], pa.int64()),
        ([2**64 - 5 + step for step in range(5)], pa.uint64()),
    ],
)
def test_ids_come_back_as_they_went_in(workers, ids, id_type):
    source = source_of([ids[3], ids[0]], [ids[0], ids[2]], nodes=[ids[1]], id_type=id_type)
    graph = load_graph(workers, source, extra_nodes=pa.array([ids[4]], id_type))
    assert in_id_order(graph, "ids") == ids
    assert in_id_order(graph, "components").tolist() == [0, 1, 0, 0, 2]


def test_an_empty_table_is_refused(workers):
    with pytest.raises(InputError, match="no edges and no nodes"):
        load_graph(workers, source_of([], []))


def test_random_ids_still_give_local_blocks_and_the_same_on_any_group():
    matrix = shuffled(gallery.road_like(60_000))
    with ThreadGroup() as one, SimulatedGroup(5) as five:
        blocks, others = (load_matrix(workers, matrix).blocks.map(itself) for workers in (one, five))
    assert all(np.array_equal(a.sorted_index, b.sorted_index) for a, b in zip(blocks, others, strict=True))
    inside = sum(block.adjacency[:, block.start : block.start + len(block)].nnz for block in blocks)
    assert inside > 0.96 * matrix.nnz  # a random cut into 12 blocks would keep 8%
