"""Where lines meet: the junctions of a set of lines, and the segments between them."""

from dataclasses import dataclass

import numpy as np
import scipy  # which imports `spatial` only when it is used
from scipy import sparse

from dgs.io import limits
from dgs.io.polylines import Polylines

_BYTES_PER_PAIR = 64


@dataclass(frozen=True, eq=False)
class Segments:
    """In the order of the lines, and along each. Junctions are numbered by x, then y."""

    src: np.ndarray
    dst: np.ndarray
    line: np.ndarray
    first: np.ndarray  # the vertices at which each segment starts and ends
    last: np.ndarray
    junctions: np.ndarray  # a vertex at each

    def components(self) -> np.ndarray:
        return _components(self.src, self.dst, len(self.junctions))


def end_vertices(lines: Polylines) -> np.ndarray:
    return np.concatenate([lines.offsets[:-1], lines.offsets[1:] - 1])


def positions(lines: Polylines) -> np.ndarray:
    """A number for each vertex, which coinciding vertices share."""
    return np.unique(lines.xy[:, 0] + 1j * lines.xy[:, 1], return_inverse=True)[1]


def snapped(position: np.ndarray, ends: np.ndarray, points: np.ndarray, reach: float, name: str) -> np.ndarray:
    """`position`, with ends merged whose `points` lie within `reach` of each other, also through a chain."""
    distinct, first = np.unique(position[ends], return_index=True)
    tree = scipy.spatial.KDTree(points[first])
    pairs = int(tree.count_neighbors(tree, reach)) // 2
    limits.check_free_memory(name, f"{pairs:,} pairs of ends", pairs * _BYTES_PER_PAIR, "lower --snap")
    near = distinct[tree.query_pairs(reach, output_type="ndarray")]
    return _components(near[:, 0], near[:, 1], position.max() + 1)[position]


def crossings(lines: Polylines, position: np.ndarray) -> np.ndarray:
    """The inner vertices at which lines part or end. Lines that run together, as two directions do, have none."""
    count, is_end = position.max() + 1, np.zeros(len(position), bool)
    is_end[end_vertices(lines)] = True
    steps = np.setdiff1d(np.arange(len(position)), lines.offsets[1:] - 1, assume_unique=True)
    steps = steps[position[steps] != position[steps + 1]]
    arcs = sparse.csr_array((np.ones(len(steps), bool), (position[steps], position[steps + 1])), (count, count))
    is_junction = np.diff((arcs + arcs.T).indptr) > 2
    is_junction[position[is_end]] = True
    moved = np.append(False, np.diff(position) != 0)
    at_last = position == np.repeat(position[lines.offsets[1:] - 1], np.diff(lines.offsets))
    return np.flatnonzero(is_junction[position] & moved & ~is_end & ~at_last)


def segments(lines: Polylines, position: np.ndarray, cuts: np.ndarray) -> Segments:
    """The lines, cut at these inner vertices."""
    first, last = (np.sort(np.concatenate([ends, cuts])) for ends in (lines.offsets[:-1], lines.offsets[1:] - 1))
    vertices = np.concatenate([first, last])
    _, examples, junction = np.unique(position[vertices], return_index=True, return_inverse=True)
    line = np.searchsorted(lines.offsets, first, side="right") - 1
    return Segments(junction[: len(first)], junction[len(first) :], line, first, last, vertices[examples])


def near_misses(points: np.ndarray, components: np.ndarray, reach: float) -> int:
    """How many junctions have one of another component among their nearest, within `reach`."""
    nearest = scipy.spatial.KDTree(points).query(points, 4, distance_upper_bound=reach)[1]
    others = np.append(components, -1)[nearest]
    return int(((others >= 0) & (others != components[:, None])).any(axis=1).sum())


def _components(src: np.ndarray, dst: np.ndarray, count: int) -> np.ndarray:
    graph = sparse.csr_array((np.ones(len(src), bool), (src, dst)), (count, count))
    return np.asarray(sparse.csgraph.connected_components(graph, directed=False)[1], np.int64)
