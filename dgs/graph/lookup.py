"""From the user's node ids to rows, and back."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dgs.core.errors import InputError
from dgs.core.formatting import format_list
from dgs.graph.unmatched import Unmatched
from dgs.io.ids import respelt
from dgs.parallel.blocks import Block, Blocks, local_blocks
from dgs.parallel.communicator import Communicator


def rows_of(blocks: Blocks, ids: pa.Array) -> np.ndarray:
    """The row of each id, or -1. The text "7" finds the integer 7, and the other way round."""
    rows = np.full(len(ids), -1, dtype=np.int64)
    for indices, found in blocks.workers.run(find_local, ids):
        rows[indices] = found
    return rows


def ids_of(blocks: Blocks, rows: np.ndarray) -> pa.Array:
    order = np.argsort(rows)
    return pa.concat_arrays(blocks.map(_ids_at, rows[order])).take(np.argsort(order))


def rows_meant(blocks: Blocks, ids: pa.Array, what: str) -> np.ndarray:
    rows = rows_of(blocks, ids)
    spellings = Unmatched(blocks, ids.filter(rows < 0), what).spellings()
    return rows_of(blocks, respelt(ids, spellings)) if spellings else rows


def known_rows(blocks: Blocks, ids: pa.Array | None, what: str) -> np.ndarray:
    """The distinct rows of ids that must all be nodes, in the order given."""
    if ids is None or len(ids) == 0:
        return np.empty(0, dtype=np.int64)
    rows = rows_meant(blocks, ids, what)
    if len(unknown := ids.filter(rows < 0)):
        raise InputError(f"{what} names ids that are not in the graph: {format_list(unknown)}.")
    return rows[np.sort(np.unique(rows, return_index=True)[1])]


def matched_rows(blocks: Blocks, ids: pa.Array, what: str) -> np.ndarray:
    """`rows_of` for a table with a line for each node. Lines for other nodes are named, and then left out."""
    rows = rows_meant(blocks, ids, what)
    unknown = ids.filter(rows < 0)
    if len(unknown) == len(ids):
        raise Unmatched(blocks, unknown, what).refusal()
    distinct, counts = np.unique(rows[rows >= 0], return_counts=True)
    if len(repeated := distinct[counts > 1]):
        raise InputError(f"Nodes appear twice in {what}: {format_list(ids.filter(np.isin(rows, repeated)).unique())}.")
    if len(unknown):
        Unmatched(blocks, unknown, what).warn(len(ids), "were left out")
    return rows


@dataclass(frozen=True, eq=False)
class BlockValues:
    """The lines of a per-node table that fall in one block."""

    indices: np.ndarray
    values: np.ndarray


def split_by_block(blocks: Blocks, rows: np.ndarray, values: np.ndarray) -> list[BlockValues]:
    order, starts = np.argsort(rows), blocks.partition.starts
    parts = np.split(order, np.searchsorted(rows[order], starts[1:-1]))
    return [BlockValues(rows[part] - start, values[part]) for part, start in zip(parts, starts[:-1], strict=True)]


@dataclass(frozen=True, eq=False)
class _Sent:
    values: np.ndarray


def send_lines(blocks: Blocks, lines: Iterable[tuple[pa.Array, np.ndarray]], default: Sequence[float]) -> int:
    """Pass a table of ids by numbers to the blocks, a piece at a time. Returns how many of its lines are nodes."""
    blocks.map(_begin_lines, default)
    listed = 0
    for ids, values in lines:
        rows = rows_of(blocks, ids)
        blocks.map_each(_add_lines, split_by_block(blocks, rows[rows >= 0], values[rows >= 0]))
        listed += int(np.count_nonzero(rows >= 0))
    return listed


def take_lines(block: Block) -> np.ndarray:
    """What `send_lines` left, once. A node without a line has the default."""
    return block.state.pop(_Sent).values


def _begin_lines(block: Block, default: Sequence[float]) -> None:
    block.state.put(_Sent(np.tile(np.array(default, float), (len(block), 1))))


def _add_lines(block: Block, listed: BlockValues) -> None:
    block.state[_Sent].values[listed.indices] = listed.values


def local_indices(block: Block, rows: np.ndarray) -> np.ndarray:
    """The positions in the block of those `rows` that it holds."""
    return rows[(rows >= block.start) & (rows < block.start + len(block))] - block.start


def _ids_at(block: Block, rows: np.ndarray) -> pa.Array:
    return block.ids.take(local_indices(block, rows))


def find_local(comm: Communicator, ids: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """Which of the ids this process holds, and their rows."""
    blocks = local_blocks(comm)
    if not blocks:
        return np.empty(0, dtype=np.int64), np.empty(0, dtype=np.int64)
    held = pa.concat_arrays([block.ids for block in blocks])
    if held.type != ids.type:
        held, ids = held.cast(pa.large_string()), ids.cast(pa.large_string())
    near = pc.indices_nonzero(pc.is_in(held, value_set=ids))  # hashes the list, which is mostly the shorter side
    found = near.take(pc.index_in(ids, value_set=held.take(near)))
    indices = pc.indices_nonzero(found.is_valid()).to_numpy()
    return indices, found.drop_null().to_numpy().astype(np.int64) + blocks[0].start
