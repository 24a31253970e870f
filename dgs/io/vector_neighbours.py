"""One connected graph on feature vectors: each is joined to its nearest, in Euclidean distance.

Weights are Gaussian in the distance over that of the two ends' last neighbours (Zelnik-Manor and Perona, 2004). Many
vectors are searched in a hierarchical navigable small world (Malkov and Yashunin, 2020), as Faiss builds it.
"""

from functools import partial

import numpy as np
from scipy import sparse

from dgs.core.extras import import_extra
from dgs.io.neighbours import NeighbourGraph, with_copies
from dgs.parallel.blas import single_threaded_blas

NEIGHBOURS = 10
MOST_EXACT = 20_000  # vectors
WEAKEST = 1e-3
_DISTANCES_AT_ONCE = 1 << 22
_BRIDGE_STARTS = 512  # in all components together
_HNSW_LINKS, _HNSW_BEAM = 16, 64


def vector_graph(vectors: np.ndarray, neighbours: int = NEIGHBOURS) -> NeighbourGraph:
    vectors = np.ascontiguousarray(vectors + 0.0)  # which turns -0 into 0, so that equal rows have equal bytes
    order = np.argsort(vectors.view(f"V{vectors.strides[0]}")[:, 0], kind="stable")
    return with_copies(vectors, order, partial(_join, neighbours))


def nearest_neighbours(vectors: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """For each of these distinct vectors, the rows of the k nearest others and their distances."""
    if len(vectors) <= MOST_EXACT:
        nearest = _nearest_outside(vectors, np.arange(len(vectors)), np.arange(len(vectors)), k)
    else:
        nearest = _approximate(vectors, k)
    return nearest, np.column_stack([np.linalg.norm(vectors - vectors[column], axis=1) for column in nearest.T])


def _join(neighbours: int, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, int]:
    count, k = len(vectors), min(neighbours, len(vectors) - 1)
    if count == 1:
        return np.empty(0, int), np.empty(0, int), np.empty(0), np.empty(0), 0
    vectors = vectors - vectors[0]  # products lose the differences of vectors that are far from the origin
    unit = np.abs(vectors).max()
    vectors /= unit
    nearest, distances = nearest_neighbours(vectors, k)
    src, dst = np.repeat(np.arange(count), k), nearest.ravel()
    components, labels = _components(src, dst, count)
    inside, outside = _bridges(vectors, labels)
    length = np.r_[distances.ravel(), np.linalg.norm(vectors[inside] - vectors[outside], axis=1)].astype(float)
    pairs = np.sort([np.r_[src, inside], np.r_[dst, outside]], axis=0)
    _, once, choices = np.unique(pairs[0] * count + pairs[1], return_index=True, return_counts=True)
    (a, b), length = pairs[:, once], length[once]
    reach = np.maximum(distances.max(axis=1).astype(float), 1e-100)
    weight = np.exp(-4 * length**2 / (reach[a] * reach[b])) * choices / 2  # halved unless each chose the other
    return a, b, length * unit, np.maximum(weight, WEAKEST), components - 1


def _approximate(vectors: np.ndarray, k: int) -> np.ndarray:
    faiss = import_extra("faiss", "vectors", f"A graph on more than {MOST_EXACT:,} vectors")
    single, rows = vectors.astype(np.float32, copy=False), np.arange(len(vectors))
    index, threads = faiss.IndexHNSWFlat(vectors.shape[1], _HNSW_LINKS), faiss.omp_get_max_threads()
    index.hnsw.efConstruction, index.hnsw.efSearch = _HNSW_BEAM, max(_HNSW_BEAM, 2 * k)
    faiss.omp_set_num_threads(1)  # or the index could depend on the threads' timing
    try:
        index.add(single)
    finally:
        faiss.omp_set_num_threads(threads)
    found = index.search(single, k + 1)[1]
    itself = found == rows[:, None]
    itself[~itself.any(axis=1), -1] = True
    nearest = found[~itself].reshape(-1, k)
    if len(short := np.flatnonzero((nearest < 0).any(axis=1))):
        nearest[short] = _nearest_outside(vectors, rows, short, k)
    return nearest


def _nearest_outside(vectors: np.ndarray, labels: np.ndarray, starts: np.ndarray, k: int) -> np.ndarray:
    """For each of `starts`, the k nearest vectors that have another label, by brute force."""
    vectors = vectors.astype(float, copy=False)
    half_squares, step = np.einsum("ij,ij->i", vectors, vectors) / 2, max(_DISTANCES_AT_ONCE // len(vectors), 1)
    nearest = np.empty((len(starts), k), np.int64)
    with single_threaded_blas():
        for at in range(0, len(starts), step):
            rows = starts[at : at + step]
            keys = half_squares - vectors[rows] @ vectors.T
            keys[labels[rows, None] == labels] = np.inf
            nearest[at : at + step] = np.argpartition(keys, k - 1, axis=1)[:, :k]
    return nearest


def _bridges(vectors: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Two rows of ends, by Borůvka's algorithm: each component takes the shortest link from some of its vectors."""
    links = [np.empty((2, 0), np.int64)]
    while (count := labels.max() + 1) > 1:
        members, sizes = np.argsort(labels, kind="stable"), np.bincount(labels)
        tries = max(_BRIDGE_STARTS // count, 1)
        inside = members[(sizes.cumsum() - sizes)[:, None] + sizes[:, None] * np.arange(tries) // tries]
        outside = _nearest_outside(vectors, labels, inside.ravel(), 1).reshape(inside.shape)
        best = np.arange(count), np.linalg.norm(vectors[inside] - vectors[outside], axis=2).argmin(axis=1)
        links.append(np.stack([inside[best], outside[best]]))
        labels = _components(labels[inside[best]], labels[outside[best]], count)[1][labels]
    return np.hstack(links)


def _components(src: np.ndarray, dst: np.ndarray, count: int) -> tuple[int, np.ndarray]:
    return sparse.csgraph.connected_components(
        sparse.coo_array((np.ones(len(src), bool), (src, dst)), (count, count)), directed=False
    )
