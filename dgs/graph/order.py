"""A locality order that depends on the graph alone, found without gathering its edges.

Random seeds grow into compact clusters by a joint breadth-first search. The small graph of clusters is ordered by
recursive bisection in one place, and the nodes follow their clusters.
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
    """Collective: the new row of each of the member's nodes."""
    labels, clusters = _grow_clusters(comm, rows)
    links = _cluster_links(comm, rows.adjacency.indptr, halo, labels, clusters)
    sizes = np.bincount(labels, minlength=clusters)
    starts = comm.apply_on_root((links, sizes), _cluster_starts)
    return _take_places(labels, starts[comm.rank].copy())


def _grow_clusters(comm: Communicator, rows: SortedRows) -> tuple[np.ndarray, int]:
    """Each node joins its nearest seed, the lowest on a tie. Components without a seed share the last cluster."""
    first, stop = (int(rank) for rank in rows.row_offsets[comm.rank : comm.rank + 2])
    chance = min(1 / _CLUSTER_NODES, _MAX_CLUSTERS / rows.row_offsets[-1])
    frontier = np.flatnonzero(node_uniforms(0, "cluster seeds", np.arange(first, stop)) < chance).astype(np.int32)
    seeds = allgather_offsets(comm, len(frontier))
    labels = np.full(stop - first, _UNREACHED, np.int32)
    labels[frontier] = np.arange(*seeds[comm.rank : comm.rank + 2])
    settled = labels != _UNREACHED
    while any(comm.allgather(len(frontier))):
        offers = _offers(rows.adjacency.indptr, rows.adjacency.indices, frontier, labels, settled, first)
        targets, offered = shuffle(comm, rows.row_offsets, *offers)
        frontier = _accept(targets, offered, labels, settled)
    labels[~settled] = seeds[-1]
    return labels, int(seeds[-1]) + 1


@kernel
def _offers(
    indptr: np.ndarray, indices: np.ndarray, frontier: np.ndarray, labels: np.ndarray, settled: np.ndarray, first: int
) -> tuple[np.ndarray, np.ndarray]:
    room = 0
    for row in frontier:
        room += indptr[row + 1] - indptr[row]
    targets, offered = np.empty(room, np.int32), np.empty(room, np.int32)
    count = 0
    for row in frontier:
        for entry in range(indptr[row], indptr[row + 1]):
            local = indices[entry] - first
            if not (0 <= local < len(labels) and settled[local]):
                targets[count], offered[count] = indices[entry], labels[row]
                count += 1
    return targets[:count], offered[:count]


@kernel
def _accept(targets: np.ndarray, offered: np.ndarray, labels: np.ndarray, settled: np.ndarray) -> np.ndarray:
    frontier = np.empty(len(targets), np.int32)
    count = 0
    for offer, row in enumerate(targets):
        if labels[row] == _UNREACHED:
            frontier[count] = row
            count += 1
        if not settled[row]:
            labels[row] = min(labels[row], offered[offer])
    for row in frontier[:count]:
        settled[row] = True
    return frontier[:count]


def _cluster_links(comm: Communicator, indptr: np.ndarray, halo: Halo, labels: np.ndarray, clusters: int) -> csr_array:
    """This member's rows of the graph of clusters, without the links that carry little of a cluster's boundary."""
    here, there = np.repeat(labels, np.diff(indptr)), halo.extend(labels)[halo.columns]
    crossing = np.flatnonzero(here != there)
    pairs, counts = np.unique(here[crossing].astype(np.int64) * clusters + there[crossing], return_counts=True)
    row_offsets = RowPartition.even(clusters, comm.size).starts
    rows, columns, counts = shuffle(comm, row_offsets, *np.divmod(pairs, clusters), counts)
    links = coo_array((counts, (rows, columns)), (np.diff(row_offsets)[comm.rank], clusters)).tocsr()
    links.data[links.data * _MAX_LINKS < np.repeat(links.sum(axis=1), np.diff(links.indptr))] = 0
    links.eliminate_zeros()
    return links


def _cluster_starts(shares: list[tuple[csr_array, np.ndarray]]) -> np.ndarray:
    """For each member and cluster, the row of the member's first node in that cluster."""
    links = vstack([links for links, _ in shares], format="csr")
    links = (links + links.T).tocsr()
    links.sort_indices()
    counts = np.array([counts for _, counts in shares])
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
        for sweep in range(2 * parts):  # the first sweep of a part ends at a far node, where the second starts
            start, stop = sweep // 2 * count // parts, (sweep // 2 + 1) * count // parts
            for place in range(start, stop):
                waiting[order[place]] = True
            head = tail = start
            for place in range(stop - 1, start - 1, -1):
                if waiting[order[place]]:
                    waiting[order[place]], queue[tail] = False, order[place]
                    tail += 1
                while head < tail:
                    for entry in range(indptr[queue[head]], indptr[queue[head] + 1]):
                        if waiting[indices[entry]]:
                            waiting[indices[entry]], queue[tail] = False, indices[entry]
                            tail += 1
                    head += 1
            for place in range(start, stop):
                order[place] = queue[place]
        parts *= 2
    return order


@kernel
def _take_places(labels: np.ndarray, next_free: np.ndarray) -> np.ndarray:
    places = np.empty(len(labels), np.int32)
    for node, label in enumerate(labels):
        places[node] = next_free[label]
        next_free[label] += 1
    return places
