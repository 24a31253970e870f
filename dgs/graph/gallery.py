"""Graphs for the demo, the tests and the benchmarks, as symmetric weight matrices."""

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import minimum_spanning_tree

from dgs.core.seeds import generator


def from_edges(nodes: int, src: np.ndarray, dst: np.ndarray, weight: np.ndarray | None = None) -> csr_array:
    """Unit weights unless given. A weighted pair must be listed at most once in each direction."""
    data = np.ones(len(src)) if weight is None else weight
    matrix = coo_array((data, (src.astype(np.int32), dst.astype(np.int32))), (nodes, nodes)).tocsr()
    if weight is None:
        matrix.data[:] = 1
    return matrix.maximum(matrix.T).tocsr()


def path(nodes: int) -> csr_array:
    return grid(nodes)


def cycle(nodes: int) -> csr_array:
    return grid(nodes, torus=True)


def grid(*sides: int, torus: bool = False) -> csr_array:
    index = np.arange(np.prod(sides)).reshape(sides)
    pairs = []
    for axis, side in enumerate(sides):
        places = np.arange(side if torus else side - 1)
        pairs.append([index.take(at % side, axis).ravel() for at in (places, places + 1)])
    return from_edges(index.size, *np.hstack(pairs))


def road_map(nodes: int, seed: int = 0) -> tuple[csr_array, np.ndarray]:
    """A connected planar graph of mean degree about 3, and its coordinates.

    A random spanning tree of a jittered street grid keeps it connected; half of the other streets are added back.
    """
    random = generator(seed, "road map")
    width = int(np.ceil(np.sqrt(nodes)))
    index = np.arange(nodes, dtype=np.int32)
    east, north = index[:-1][index[1:] % width != 0], index[: max(nodes - width, 0)]
    src, dst = np.concatenate([east, north]), np.concatenate([east + 1, north + width])
    tree = minimum_spanning_tree(coo_array((1 + random.random(len(src)), (src, dst)), (nodes, nodes))).tocoo()
    extra = random.random(len(src)) < 0.5
    coordinates = np.column_stack([index % width, index // width]) + random.uniform(-0.3, 0.3, (nodes, 2))
    src, dst = np.concatenate([tree.row, src[extra]]), np.concatenate([tree.col, dst[extra]])
    return from_edges(nodes, src, dst), coordinates


def road_like(nodes: int, seed: int = 0) -> csr_array:
    return road_map(nodes, seed)[0]


def nearest_neighbours(nodes: int, dimensions: int, seed: int = 0, neighbours: int = 10) -> csr_array:
    """Uniform points in a cube, each joined to its nearest, with Gaussian weights at the scale of their distance."""
    from scipy.spatial import KDTree

    points = generator(seed, "points").random((nodes, dimensions))
    distances, nearest = (found[:, 1:].ravel() for found in KDTree(points).query(points, neighbours + 1, workers=-1))
    weights = np.exp(-((distances / distances.mean()) ** 2))
    return from_edges(nodes, np.repeat(np.arange(nodes), neighbours), nearest, weights)


def preferential_attachment(nodes: int, links: int = 3, seed: int = 0) -> csr_array:
    """Each new node makes `links` draws among the ends of all earlier edges; repeated draws give one edge."""
    src = np.repeat(np.arange(1, nodes), links)
    ends = generator(seed, "attachment").integers(np.maximum(2 * links * (src - 1), 1))
    # End 2e is the source of edge e, and end 2e + 1 its target, which is itself a draw of an earlier end.
    while len(unresolved := np.flatnonzero((ends % 2 == 1) & (ends >= 2 * links))):
        ends[unresolved] = ends[ends[unresolved] // 2]
    dst = np.where(ends % 2 == 0, src[ends // 2], 0)
    dst[:links] = 0
    return from_edges(nodes, src, dst)


def erdos_renyi(nodes: int, probability: float, seed: int = 0) -> csr_array:
    random = generator(seed, "erdos renyi")
    pairs = nodes * (nodes - 1) // 2
    chosen = random.choice(pairs, random.binomial(pairs, probability), replace=False)
    row_starts = np.arange(nodes) * (np.arange(nodes) - 1) // 2
    src = np.searchsorted(row_starts, chosen, side="right") - 1
    return from_edges(nodes, src, chosen - row_starts[src])
