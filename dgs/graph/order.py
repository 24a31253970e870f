"""A locality order that depends on the graph alone, found without gathering its edges.

A breadth-first search from many random sources at once cuts the graph into Voronoi clusters. Rank 0 orders the small
graph of clusters by recursive level-set bisection, and the nodes follow their clusters.
"""

import numpy as np
from scipy.sparse import coo_array, csr_array, vstack

from dgs.core.compile import kernel
from dgs.core.seeds import node_uniforms
from dgs.graph.assemble import SortedRows
from dgs.parallel.communicator import Communicator
from dgs.parallel.halo import Halo, allgather_offsets, shuffle
from dgs.parallel.partition import RowPartition

_CLUSTER_NODES = 256
_MAX_CLUSTERS = 50_000
_MAX_LINKS = 32  # of one cluster, so that what is gathered has a fixed size even on graphs with hubs
_UNREACHED = np.iinfo(np.int32).max


def locality_order(comm: Communicator, rows: SortedRows, halo: Halo) -> np.ndarray:
    """Collective: the new row of each of the rank's nodes."""
    labels, clusters = _grow_clusters(comm, rows)
    links = _cluster_links(comm, rows.adjacency.indptr, halo, labels, clusters)
    sizes = np.bincount(labels, minlength=clusters)
    starts = comm.apply_on_root((links, sizes), _cluster_starts)
    return _assign_rows(labels, starts[comm.rank].copy())


def _grow_clusters(comm: Communicator, rows: SortedRows) -> tuple[np.ndarray, int]:
    """Each node joins its nearest source, the lowest on a tie. Components without a source share the last cluster."""
    first, stop = (int(row) for row in rows.row_offsets[comm.rank : comm.rank + 2])
    chance = min(1 / _CLUSTER_NODES, _MAX_CLUSTERS / rows.row_offsets[-1])
    frontier = np.flatnonzero(node_uniforms(0, "cluster seeds", np.arange(first, stop)) < chance).astype(np.int32)
    sources = allgather_offsets(comm, len(frontier))
    labels = np.full(stop - first, _UNREACHED, np.int32)
    labels[frontier] = np.arange(*sources[comm.rank : comm.rank + 2])
    settled = labels != _UNREACHED
    while any(comm.allgather(len(frontier))):
        candidates = _expand(rows.adjacency.indptr, rows.adjacency.indices, frontier, labels, settled, first)
        targets, proposed = shuffle(comm, rows.row_offsets, *candidates)
        frontier = _settle(targets, proposed, labels, settled)
    labels[~settled] = sources[-1]
    return labels, int(sources[-1]) + 1


@kernel
def _expand(
    indptr: np.ndarray, indices: np.ndarray, frontier: np.ndarray, labels: np.ndarray, settled: np.ndarray, first: int
) -> tuple[np.ndarray, np.ndarray]:
    room = 0
    for row in frontier:
        room += indptr[row + 1] - indptr[row]
    targets, proposed = np.empty(room, np.int32), np.empty(room, np.int32)
    count = 0
    for row in frontier:
        for entry in range(indptr[row], indptr[row + 1]):
            local = indices[entry] - first
            if not (0 <= local < len(labels) and settled[local]):
                targets[count], proposed[count] = indices[entry], labels[row]
                count += 1
    return targets[:count], proposed[:count]


@kernel
def _settle(targets: np.ndarray, proposed: np.ndarray, labels: np.ndarray, settled: np.ndarray) -> np.ndarray:
    frontier = np.empty(len(targets), np.int32)
    count = 0
    for at, row in enumerate(targets):
        if labels[row] == _UNREACHED:
            frontier[count] = row
            count += 1
        if not settled[row]:
            labels[row] = min(labels[row], proposed[at])
    for row in frontier[:count]:
        settled[row] = True
    return frontier[:count]


def _cluster_links(comm: Communicator, indptr: np.ndarray, halo: Halo, labels: np.ndarray, clusters: int) -> csr_array:
    """This rank's rows of the graph of clusters, without the links that carry little of a cluster's boundary."""
    here, there = np.repeat(labels, np.diff(indptr)), halo.extend(labels)[halo.columns]
    crossing = np.flatnonzero(here != there)
    pairs, counts = np.unique(here[crossing].astype(np.int64) * clusters + there[crossing], return_counts=True)
    row_offsets = RowPartition.even(clusters, comm.size).starts
    rows, columns, counts = shuffle(comm, row_offsets, *np.divmod(pairs, clusters), counts)
    links = coo_array((counts, (rows, columns)), (np.diff(row_offsets)[comm.rank], clusters)).tocsr()
    links.data[links.data * _MAX_LINKS < np.repeat(links.sum(axis=1), np.diff(links.indptr))] = 0
    links.eliminate_zeros()
    return links


def _cluster_starts(by_rank: list[tuple[csr_array, np.ndarray]]) -> np.ndarray:
    """For each rank and cluster, the row of the rank's first node in that cluster."""
    links = vstack([links for links, _ in by_rank], format="csr")
    links = (links + links.T).tocsr()
    links.sort_indices()
    counts = np.array([counts for _, counts in by_rank])
    sizes = counts.sum(axis=0)
    order = _bisect(links.indptr.astype(np.int32), links.indices.astype(np.int32))
    starts = np.empty_like(sizes)
    starts[order] = np.cumsum(sizes[order]) - sizes[order]
    return starts + np.cumsum(counts, axis=0) - counts


@kernel
def _bisect(indptr: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Sort each part by a breadth-first search from one of its far ends, halve it, and go on with the halves."""
    count = len(indptr) - 1
    order, queue = np.arange(count), np.empty(count, np.int64)
    waiting = np.zeros(count, np.bool_)
    parts = 1
    while 4 * parts <= count:
        for search in range(2 * parts):  # the first search of a part ends at a far node, where the second starts
            start, stop = search // 2 * count // parts, (search // 2 + 1) * count // parts
            for at in range(start, stop):
                waiting[order[at]] = True
            head = tail = start
            for at in range(stop - 1, start - 1, -1):
                if waiting[order[at]]:
                    waiting[order[at]], queue[tail] = False, order[at]
                    tail += 1
                while head < tail:
                    for entry in range(indptr[queue[head]], indptr[queue[head] + 1]):
                        if waiting[indices[entry]]:
                            waiting[indices[entry]], queue[tail] = False, indices[entry]
                            tail += 1
                    head += 1
            for at in range(start, stop):
                order[at] = queue[at]
        parts *= 2
    return order


@kernel
def _assign_rows(labels: np.ndarray, next_free: np.ndarray) -> np.ndarray:
    new_rows = np.empty(len(labels), np.int32)
    for node, label in enumerate(labels):
        new_rows[node] = next_free[label]
        next_free[label] += 1
    return new_rows
