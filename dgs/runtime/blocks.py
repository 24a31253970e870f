"""Row blocks: everything of size N lives in them, on the members."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
from scipy.sparse import csr_array

from dgs.runtime.layout import Layout
from dgs.runtime.team import Member, Result, Team


@dataclass(eq=False)
class Block:
    """A run of nodes. A node has an id (the user's), a rank (its place among the sorted ids) and a row."""

    index: int
    start: int  # the row of its first node
    ids: pa.Array
    ranks: np.ndarray
    # Its rows of the symmetric weight matrix, self-loops on the diagonal; columns are rows of the whole graph.
    adjacency: csr_array | None = None
    # Components are numbered from 0 in the order of their lowest id.
    components: np.ndarray | None = None
    # Its rows of the basis: float64, C-contiguous, with no columns until there is one.
    u: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    # The model's values for each node, by name: float64 vectors, stored with a run.
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    # What an algorithm keeps between calls.
    scratch: dict[str, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.ranks)


def held_blocks(member: Member) -> list[Block]:
    return member.state["blocks"]


def hold_blocks(member: Member, blocks: list[Block]) -> None:
    """`blocks` are those that the layout gives to this member, in order."""
    member.state["blocks"] = blocks


@dataclass(frozen=True, eq=False)
class Blocks:
    """The driver's handle on the blocks that a team holds."""

    team: Team
    layout: Layout

    @classmethod
    def build(cls, team: Team, layout: Layout, make: Callable[..., Block], items: Sequence[Any]) -> "Blocks":
        """Have the members hold `make(items[b])` as block b. Each item travels only to its member."""
        team.run_each(_build, [(make, share) for share in _deal(items, layout, team)])
        return cls(team, layout)

    @property
    def nodes(self) -> int:
        return self.layout.rows

    def map(self, function: Callable[..., Result], *arguments: Any) -> list[Result]:
        """`function(block, *arguments)` for every block, in block order. `function` is a module-level function."""
        return [result for results in self.team.run(_map, function, arguments) for result in results]

    def map_each(self, function: Callable[..., Result], items: Sequence[Any], *arguments: Any) -> list[Result]:
        """`function(block, items[block.index], *arguments)`. Each item travels only to its member."""
        shares = [(function, share, arguments) for share in _deal(items, self.layout, self.team)]
        return [result for results in self.team.run_each(_map_each, shares) for result in results]

    def at_rows(self, function: Callable[..., tuple[np.ndarray, ...]], rows: np.ndarray, *arguments: Any) -> list[Any]:
        """Gather a few rows: the arrays of `function(block, positions, *arguments)`, joined in the order of `rows`."""
        order = np.argsort(rows, kind="stable")
        shares = np.split(rows[order], np.searchsorted(rows[order], self.layout.starts[1:-1]))
        positions = [share - start for share, start in zip(shares, self.layout.starts, strict=False)]
        back = np.argsort(order)
        return [
            np.concatenate(parts)[back] for parts in zip(*self.map_each(function, positions, *arguments), strict=True)
        ]


def chunks(rows: int, width: int, floats: int = 65536) -> Iterator[slice]:
    """Runs of rows that fit the processor's cache, and that are long enough for BLAS."""
    step = max(floats // max(width, 1), 256)
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))


def _deal(items: Sequence[Any], layout: Layout, team: Team) -> list[Sequence[Any]]:
    firsts = layout.first_blocks(team.size)
    return [items[start:stop] for start, stop in zip(firsts[:-1], firsts[1:], strict=True)]


def _build(member: Member, make: Callable[..., Block], items: Sequence[Any]) -> None:
    hold_blocks(member, member.map(make, items))


def _map(member: Member, function: Callable[..., Result], arguments: tuple[Any, ...]) -> list[Result]:
    return member.map(lambda block: function(block, *arguments), held_blocks(member))


def _map_each(
    member: Member, function: Callable[..., Result], items: Sequence[Any], arguments: tuple[Any, ...]
) -> list[Result]:
    return member.map(lambda pair: function(*pair, *arguments), zip(held_blocks(member), items, strict=True))
