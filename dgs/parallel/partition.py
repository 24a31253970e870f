"""How rows are cut into blocks, and blocks assigned to ranks."""

from dataclasses import dataclass

import numpy as np

from dgs.parallel.communicator import Communicator

_SINGLE_BLOCK_ROWS = 4096
_MIN_BLOCK_ROWS = 1024
_MAX_BLOCK_ROWS = 65536
_BLOCK_MULTIPLE = 12  # divides evenly among 1, 2, 3, 4, 6 and 12 workers


@dataclass(frozen=True, eq=False)
class RowPartition:
    """Block b holds rows `starts[b]` to `starts[b + 1]`. Each rank holds a run of blocks, which may be empty.

    The blocks depend on the input alone, so whatever is computed block by block and combined in block order is the
    same on any number of workers.
    """

    starts: np.ndarray

    @classmethod
    def even(cls, rows: int, blocks: int | None = None) -> "RowPartition":
        if blocks is None:
            blocks = _block_count(rows)
        return cls(np.arange(blocks + 1, dtype=np.int64) * rows // blocks)

    @property
    def rows(self) -> int:
        return int(self.starts[-1])

    @property
    def blocks(self) -> int:
        return len(self.starts) - 1

    def block_offsets(self, processes: int) -> np.ndarray:
        """Rank r holds blocks `result[r]` to `result[r + 1]`. Rank 0 always holds block 0."""
        return -(-np.arange(processes + 1) * self.blocks // processes)

    def row_offsets(self, processes: int) -> np.ndarray:
        """Rank r holds rows `result[r]` to `result[r + 1]`."""
        return self.starts[self.block_offsets(processes)]

    def blocks_of(self, comm: Communicator) -> range:
        return range(*self.block_offsets(comm.size)[comm.rank : comm.rank + 2])

    def rows_of(self, comm: Communicator) -> range:
        return range(*self.row_offsets(comm.size)[comm.rank : comm.rank + 2])

    def spans_of(self, comm: Communicator) -> list[tuple[int, int]]:
        """The rank's blocks as (start, stop), counted from its first row."""
        first = self.rows_of(comm).start
        return [(int(self.starts[b]) - first, int(self.starts[b + 1]) - first) for b in self.blocks_of(comm)]


def _block_count(rows: int) -> int:
    """Sums round block by block, so another count can change the picks, though not their quality."""
    if rows <= _SINGLE_BLOCK_ROWS:
        return 1
    if rows < _BLOCK_MULTIPLE * _MIN_BLOCK_ROWS:
        return 4
    return _BLOCK_MULTIPLE * -(-rows // (_BLOCK_MULTIPLE * _MAX_BLOCK_ROWS))
