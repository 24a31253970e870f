"""One connected graph on points: nearest neighbours, and the links that Borůvka's algorithm adds between components.

Edge lengths are measured against the spacing of the points at their two ends, as in Zelnik-Manor and Perona,
"Self-tuning spectral clustering" (2004), so weights depend neither on the unit nor on the local density.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy  # which imports `spatial` only when it is used
from scipy import sparse

NEIGHBOURS = 8
WEAKEST = 0.01
_SEARCH_BUDGET = 1 << 21  # neighbours listed in one search for links between components

Join = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, int]]


@dataclass(frozen=True, eq=False)
class NeighbourGraph:
    src: np.ndarray  # rows of the points
    dst: np.ndarray
    length: np.ndarray
    weight: np.ndarray  # from WEAKEST to 1
    bridges: int  # one less than the number of components that had to be joined


def connected_graph(points: np.ndarray) -> NeighbourGraph:
    return with_copies(points, np.lexsort(points.T[::-1]), _join_positions)


def with_copies(points: np.ndarray, order: np.ndarray, join: Join) -> NeighbourGraph:
    """`join` sees distinct positions, so that copies do not use up the neighbours. `order` puts copies side by side."""
    first = np.flatnonzero(np.r_[True, (points[order[1:]] != points[order[:-1]]).any(axis=1)])
    copies = np.diff(first, append=len(points))
    a, b, length, weight, bridges = join(points[order[first]])
    src, dst, pair = _between_positions(a, b, first, copies)
    later, earlier = _within_positions(first, copies)
    return NeighbourGraph(
        order[np.r_[src, later]],
        order[np.r_[dst, earlier]],
        np.r_[length[pair], np.zeros(len(later))],
        np.r_[weight[pair], np.ones(len(later))],
        bridges,
    )


def similarity(relative_length: np.ndarray) -> np.ndarray:
    """The Cauchy kernel: near the inverse square of the length, but bounded at both ends."""
    return np.maximum(1 / (1 + (4 * relative_length) ** 2), WEAKEST)


def _join_positions(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, int]:
    """Each pair once, with its length and weight, and the number of bridges."""
    count = len(positions)
    if count == 1:
        return np.empty(0, int), np.empty(0, int), np.empty(0), np.empty(0), 0
    tree, k = scipy.spatial.KDTree(positions, balanced_tree=False), min(NEIGHBOURS, count - 1)
    distances, nearest = tree.query(positions, list(range(2, k + 2)), workers=-1)
    graph = sparse.csr_array((np.ones(nearest.size, bool), nearest.ravel(), np.arange(count + 1) * k), (count, count))
    components, labels = sparse.csgraph.connected_components(graph, directed=False)
    links = _boruvka(tree, labels)
    graph = graph + sparse.csr_array((np.ones(links.shape[1], bool), tuple(links)), graph.shape)
    a, b = sparse.triu(graph + graph.T, 1).coords
    length = np.sqrt(sum((axis[a] - axis[b]) ** 2 for axis in positions.T))
    root_spacing = np.sqrt(np.maximum(distances.mean(axis=1), np.finfo(float).tiny))
    return a, b, length, similarity(length / (root_spacing[a] * root_spacing[b])), components - 1


def _between_positions(
    a: np.ndarray, b: np.ndarray, first: np.ndarray, copies: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first few copies of a position each get its links, dealt out over the copies at the other end."""
    links = np.minimum(np.maximum(copies[a], copies[b]), NEIGHBOURS)
    pair = np.repeat(np.arange(len(a)), links)
    turn, a, b = _positions_in_runs(links), a[pair], b[pair]
    return first[a] + turn % copies[a], first[b] + turn % copies[b], pair


def _within_positions(first: np.ndarray, copies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Copy j is joined to copies j - 1, j/2 and j/4: degrees stay small, and paths logarithmic."""
    j = _positions_in_runs(copies)
    start, j = np.repeat(first, copies)[j > 0], j[j > 0]
    earlier = np.stack([j - 1, j // 2, j // 4])
    distinct = np.diff(earlier, axis=0, prepend=-1) != 0
    return np.broadcast_to(start + j, earlier.shape)[distinct], (start + earlier)[distinct]


def _positions_in_runs(sizes: np.ndarray) -> np.ndarray:
    return np.arange(sizes.sum()) - np.repeat(sizes.cumsum() - sizes, sizes)


def _boruvka(tree: "scipy.spatial.KDTree", labels: np.ndarray) -> np.ndarray:
    """Two rows of ends. In each round every component but the largest takes its shortest link to another."""
    links = [np.empty((2, 0), np.int64)]
    while (count := labels.max() + 1) > 1:
        links.append(_shortest_links(tree, labels))
        merged = sparse.coo_array((np.ones(count - 1, bool), tuple(labels[links[-1]])), (count, count))
        labels = sparse.csgraph.connected_components(merged, directed=False)[1][labels]
    return np.hstack(links)


def _shortest_links(tree: "scipy.spatial.KDTree", labels: np.ndarray) -> np.ndarray:
    """Exact if the budget allows a search from every point.

    Otherwise the best link from some of the points is shortened by seeking each end from the other in turn.
    """
    sizes = np.bincount(labels)
    members = np.flatnonzero(labels != sizes.argmax())
    members = members[np.argsort(labels[members], kind="stable")]
    own = labels[members]
    stride = -(-sizes[own] // max(1, _SEARCH_BUDGET // len(members)))
    inside = members[_positions_in_runs(np.delete(sizes, sizes.argmax())) % stride == 0]
    outside, length = _nearest_outside(tree, labels, sizes, inside)
    best = _least_of_each(labels[inside], length)
    inside, outside = inside[best], outside[best]
    for _ in range(2 if stride.max() > 1 else 0):
        across = tree.data[outside][own - (own > sizes.argmax())]
        inside = members[_least_of_each(own, ((tree.data[members] - across) ** 2).sum(axis=1))]
        outside = _nearest_outside(tree, labels, sizes, inside)[0]
    return np.stack([inside, outside])


def _nearest_outside(
    tree: "scipy.spatial.KDTree", labels: np.ndarray, sizes: np.ndarray, starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of the s + 1 points nearest to one in a component of size s, some lie outside it."""
    outside, length = np.empty(len(starts), np.int64), np.empty(len(starts))
    size = sizes[labels[starts]]
    batch = (2 * np.log2(size)).astype(int)
    for rows in (np.flatnonzero(batch == value) for value in np.unique(batch)):
        distances, nearest = tree.query(tree.data[starts[rows]], size[rows].max() + 1, workers=-1)
        at = np.arange(len(rows)), (labels[nearest] != labels[starts[rows], None]).argmax(axis=1)
        outside[rows], length[rows] = nearest[at], distances[at]
    return outside, length


def _least_of_each(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The position of the first least value in each run of equal `groups`."""
    starts = np.flatnonzero(np.diff(groups, prepend=-1))
    least = np.flatnonzero(
        values == np.repeat(np.minimum.reduceat(values, starts), np.diff(starts, append=len(values)))
    )
    return least[np.searchsorted(least, starts)]
