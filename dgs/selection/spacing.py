"""The least number of hops between picks, by level-synchronous breadth-first search over the blocks."""

from dataclasses import dataclass, field

import numpy as np

from dgs.core.errors import InputError
from dgs.graph.lookup import ids_of, local_indices
from dgs.parallel.blocks import Block, Blocks, local_blocks
from dgs.parallel.communicator import Communicator
from dgs.parallel.halo import join, shuffle
from dgs.parallel.partition import RowPartition
from dgs.selection.nodes import selection_of

_MOST_CACHED_ROWS = 2**23  # around hubs, a cache of every ball would fill the driver
_LARGEST_CLIQUE_RADIUS = 4  # each hop is a pass over the edges
_UNREACHED = np.iinfo(np.int32).max


@dataclass(eq=False)
class Spacing:
    blocks: Blocks
    hops: int
    _balls: dict[int, np.ndarray] = field(default_factory=dict)
    _cached_rows: int = 0

    def near(self, row: int) -> np.ndarray:
        """The sorted rows less than `hops` away, with `row` itself."""
        if row not in self._balls:
            ball = frontier = np.array([row])
            for _ in range(self.hops - 1):
                reached = _distinct(np.concatenate(self.blocks.map(_neighbours, frontier)))
                frontier = reached[~_contains(ball, reached)]
                if len(frontier) == 0:
                    break
                ball = np.sort(np.concatenate([ball, frontier]), kind="stable")
            if self._cached_rows + len(ball) > _MOST_CACHED_ROWS:
                self._balls, self._cached_rows = {}, 0
            self._balls[row] = ball
            self._cached_rows += len(ball)
        return self._balls[row]

    def near_among(self, row: int, rows: np.ndarray) -> np.ndarray:
        """Which of `rows` are less than `hops` from `row`."""
        return _contains(self.near(row), rows)

    def conflicts(self, rows: np.ndarray) -> np.ndarray:
        """`near_among` for each of these sorted rows, by searches from 64 at once: around a hub they overlap."""
        words = np.vstack(self.blocks.workers.run(_reached_by, self.blocks.partition, rows, self.hops))
        return np.unpackbits(words.astype("<u8").view(np.uint8), axis=1, count=len(rows), bitorder="little") > 0

    def exclude_near(self, required: np.ndarray, refuse: bool = True) -> None:
        """Make the nodes near these rows ineligible, in one search from all of them. Refuse two that are too close."""
        if self.hops == 1 or len(required) == 0:
            return
        found = self.blocks.workers.run(_exclude_near, self.blocks.partition, required, self.hops)
        if refuse and (pairs := [pair for pair in found if pair]):
            first, second = ids_of(self.blocks, required[list(min(pairs))])
            raise InputError(
                f"`require` names {first} and {second}, which are closer than `spacing` {self.hops}."
                " Lower the spacing, or drop one of them."
            )

    def room_for(self, count: int, eligible: int) -> int:
        """At least as many as the most of `count` eligible nodes that can keep the spacing, by a clique cover.

        Nodes within (hops − 1) / 2 of one centre rule each other out. Each node takes the centre of highest degree.
        """
        radius = min((self.hops - 1) // 2, _LARGEST_CLIQUE_RADIUS)
        if radius == 0 or eligible >= count * (max(self.blocks.map(_highest_degree)) + 1) ** radius:
            return count  # the cliques are too small to be fewer than `count`
        return min(count, sum(self.blocks.workers.run(_count_cliques, self.blocks.partition, radius)))


def _neighbours(block: Block, rows: np.ndarray) -> np.ndarray:
    indices = local_indices(block, rows)
    assert block.adjacency is not None
    return _distinct(block.adjacency[indices].indices) if len(indices) else indices


def _distinct(rows: np.ndarray) -> np.ndarray:
    """As `np.unique`, whose hash table is many times slower."""
    rows = np.sort(rows)
    return rows[np.diff(rows, prepend=-1) > 0]


def _contains(ascending: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return ascending[np.minimum(np.searchsorted(ascending, rows), len(ascending) - 1)] == rows


def _degrees(block: Block) -> np.ndarray:
    assert block.adjacency is not None
    return np.diff(block.adjacency.indptr)


def _highest_degree(block: Block) -> int:
    return int(_degrees(block).max(initial=0))


def _send_to_neighbours(
    comm: Communicator, partition: RowPartition, frontier: np.ndarray, labels: np.ndarray
) -> list[np.ndarray]:
    """Collective: each node of `frontier` sends its label along its edges. Returns the receivers and what they got.

    Nodes are counted from the first row of the process.
    """
    targets, sent = [np.empty(0, dtype=np.int32)], [labels[:0]]
    for block, (start, stop) in zip(local_blocks(comm), partition.spans_of(comm), strict=True):
        assert block.adjacency is not None
        senders = frontier[(frontier >= start) & (frontier < stop)]
        edges = block.adjacency[senders - start]
        targets.append(edges.indices)
        sent.append(np.repeat(labels[senders], np.diff(edges.indptr)))
    return shuffle(comm, partition.row_offsets(comm.size), np.concatenate(targets), np.concatenate(sent))


def _exclude_near(comm: Communicator, partition: RowPartition, sources: np.ndarray, hops: int) -> tuple[int, ...]:
    """Label each node with its nearest source. Returns the indices of two sources that are too close, if any are.

    The shortest path between the closest two sources has an edge whose ends have different labels.
    """
    owned = partition.rows_of(comm)
    nearest, distance = np.full((2, len(owned)), _UNREACHED, dtype=np.int32)
    local = np.flatnonzero((sources >= owned.start) & (sources < owned.stop))
    frontier = sources[local] - owned.start
    nearest[frontier], distance[frontier] = local, 0
    pairs: list[tuple[int, ...]] = []
    for depth in range(1, hops):
        nodes, labels = _send_to_neighbours(comm, partition, frontier, nearest)
        new = distance[nodes] == _UNREACHED
        np.minimum.at(nearest, nodes[new], labels[new])
        frontier = np.unique(nodes[new])
        distance[frontier] = depth
        if (close := (nearest[nodes] != labels) & (distance[nodes] < hops - depth)).any():
            low, high = np.sort([nearest[nodes[close]], labels[close]], axis=0)
            pairs.append((int(low.min()), int(high[low == low.min()].min())))
        if not any(comm.allgather(len(frontier))):
            break
    for block, (start, stop) in zip(local_blocks(comm), partition.spans_of(comm), strict=True):
        selection_of(block).eligible[distance[start:stop] != _UNREACHED] = False
    return min(pairs, default=())


def _reached_by(comm: Communicator, partition: RowPartition, sources: np.ndarray, hops: int) -> np.ndarray:
    """For each of this process's sources, a bit for each source that is near it."""
    owned = partition.rows_of(comm)
    local = np.flatnonzero((sources >= owned.start) & (sources < owned.stop))
    words = np.empty((len(local), -(-len(sources) // 64)), dtype=np.uint64)
    for word in range(words.shape[1]):
        bits, batch = np.zeros(len(owned), dtype=np.uint64), local[local // 64 == word]
        frontier = sources[batch] - owned.start
        bits[frontier] = np.uint64(1) << (batch % 64).astype(np.uint64)
        for _ in range(1, hops):
            nodes, received = _send_to_neighbours(comm, partition, frontier, bits)
            frontier = _distinct(nodes[(received & ~bits[nodes]) > 0])
            np.bitwise_or.at(bits, nodes, received)
            if not any(comm.allgather(len(frontier))):
                break
        words[:, word] = bits[sources[local] - owned.start]
    return words


def _count_cliques(comm: Communicator, partition: RowPartition, radius: int) -> int:
    """How many of this process's nodes are the centre of some eligible node."""
    blocks, owned = local_blocks(comm), partition.rows_of(comm)
    degrees = join([*map(_degrees, blocks)], np.int64)
    keys = degrees * partition.rows + np.arange(owned.start, owned.stop)
    for _ in range(radius):
        nodes, received = _send_to_neighbours(comm, partition, np.arange(len(owned)), keys)
        np.maximum.at(keys, nodes, received)
    eligible = join([selection_of(block).eligible for block in blocks], bool)
    (centres,) = shuffle(comm, partition.row_offsets(comm.size), np.unique(keys[eligible] % partition.rows))
    return len(np.unique(centres))
