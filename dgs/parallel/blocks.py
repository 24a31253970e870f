"""Row blocks: everything of size N lives in them, on the workers."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
from scipy.sparse import csr_array

from dgs.parallel.communicator import Communicator, Result, WorkerGroup
from dgs.parallel.partition import RowPartition
from dgs.parallel.state import TypedState


@dataclass(eq=False)
class Block:
    """A run of nodes. A node has an id (the user's), an index among the sorted ids, and a row."""

    index: int
    start: int  # the row of its first node
    ids: pa.Array
    sorted_index: np.ndarray
    # Its rows of the symmetric weight matrix, self-loops on the diagonal; columns are rows of the whole graph.
    adjacency: csr_array | None = None
    # Components are numbered from 0 in the order of their lowest id.
    components: np.ndarray | None = None
    # Its rows of the basis: float64, C-contiguous, with no columns until there is one.
    u: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    # The model's values for each node, by name: float64 vectors, stored with a run.
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    # What an algorithm keeps between calls.
    state: TypedState = field(default_factory=TypedState)

    def __len__(self) -> int:
        return len(self.sorted_index)


class LocalBlocks(list[Block]):
    """The blocks that one process holds."""


def local_blocks(comm: Communicator) -> list[Block]:
    return comm.state[LocalBlocks]


def set_local_blocks(comm: Communicator, blocks: list[Block]) -> None:
    """`blocks` are those that the partition assigns to this rank, in order."""
    comm.state.put(LocalBlocks(blocks))


@dataclass(frozen=True, eq=False)
class Blocks:
    """The driver's handle on the blocks that a worker group holds."""

    workers: WorkerGroup
    partition: RowPartition

    @classmethod
    def build(
        cls, workers: WorkerGroup, partition: RowPartition, make: Callable[..., Block], items: Sequence[Any]
    ) -> "Blocks":
        """Have the workers hold `make(items[b])` as block b. Each item travels only to its worker."""
        workers.run_each(_build, [(make, own) for own in _assign(items, partition, workers)])
        return cls(workers, partition)

    @property
    def nodes(self) -> int:
        return self.partition.rows

    def map(self, function: Callable[..., Result], *arguments: Any) -> list[Result]:
        """`function(block, *arguments)` for every block, in block order. `function` is a module-level function."""
        return [result for results in self.workers.run(_map, function, arguments) for result in results]

    def map_each(self, function: Callable[..., Result], items: Sequence[Any], *arguments: Any) -> list[Result]:
        """`function(block, items[block.index], *arguments)`. Each item travels only to its worker."""
        by_rank = [(function, own, arguments) for own in _assign(items, self.partition, self.workers)]
        return [result for results in self.workers.run_each(_map_each, by_rank) for result in results]

    def at_rows(self, function: Callable[..., tuple[np.ndarray, ...]], rows: np.ndarray, *arguments: Any) -> list[Any]:
        """Gather a few rows: the arrays of `function(block, positions, *arguments)`, joined in the order of `rows`."""
        order = np.argsort(rows, kind="stable")
        by_block = np.split(rows[order], np.searchsorted(rows[order], self.partition.starts[1:-1]))
        positions = [own - start for own, start in zip(by_block, self.partition.starts, strict=False)]
        back = np.argsort(order)
        return [
            np.concatenate(parts)[back] for parts in zip(*self.map_each(function, positions, *arguments), strict=True)
        ]


def chunks(rows: int, width: int, floats: int = 65536) -> Iterator[slice]:
    """Runs of rows that fit the processor's cache, and that are long enough for BLAS."""
    step = max(floats // max(width, 1), 256)
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))


def _assign(items: Sequence[Any], partition: RowPartition, workers: WorkerGroup) -> list[Sequence[Any]]:
    offsets = partition.block_offsets(workers.size)
    return [items[start:stop] for start, stop in zip(offsets[:-1], offsets[1:], strict=True)]


def _build(comm: Communicator, make: Callable[..., Block], items: Sequence[Any]) -> None:
    set_local_blocks(comm, comm.map(make, items))


def _map(comm: Communicator, function: Callable[..., Result], arguments: tuple[Any, ...]) -> list[Result]:
    return comm.map(lambda block: function(block, *arguments), local_blocks(comm))


def _map_each(
    comm: Communicator, function: Callable[..., Result], items: Sequence[Any], arguments: tuple[Any, ...]
) -> list[Result]:
    return comm.map(lambda pair: function(*pair, *arguments), zip(local_blocks(comm), items, strict=True))
