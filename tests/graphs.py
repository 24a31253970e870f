"""Getting matrices onto a worker group and their blocks back."""

import numpy as np
import pyarrow as pa
from scipy.sparse import triu, vstack

from dgs.graph import gallery
from dgs.graph.load import load_graph
from dgs.io.edges import Edges, EdgeSource
from tests.simulated import itself


def source_of(src, dst, weight=None, nodes=None, id_type=None, partitions=3):
    id_type = id_type or pa.int64()
    src, dst = pa.array(src, id_type), pa.array(dst, id_type)
    parts = [
        Edges(src.take(rows), dst.take(rows), None if weight is None else np.asarray(weight, float)[rows])
        for rows in np.array_split(np.arange(len(src)), partitions)
    ]
    table = None if nodes is None else pa.table({"node": pa.array(nodes, id_type)})
    return EdgeSource("test graph", parts, id_type, len(src), table)


def load_matrix(workers, matrix, **options):
    upper = triu(matrix, format="coo")
    return load_graph(workers, source_of(upper.row, upper.col, upper.data, np.arange(matrix.shape[0])), **options)


def in_id_order(graph, field):
    blocks = graph.blocks.map(itself)
    order = np.argsort(np.concatenate([block.sorted_index for block in blocks]))
    values = [getattr(block, field) for block in blocks]
    if field == "adjacency":
        return vstack(values, format="csr")[order][:, order]
    if field == "ids":
        return pa.concat_arrays(values).take(order).to_pylist()
    return np.concatenate(values)[order]


def star(leaves):
    return gallery.from_edges(leaves + 1, np.zeros(leaves), np.arange(1, leaves + 1))


def shuffled(matrix, seed=0):
    order = np.random.default_rng(seed).permutation(matrix.shape[0])
    return matrix.tocsr()[order][:, order]
