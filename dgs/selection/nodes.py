"""Sets of nodes with what the constraints need to know of them, on the driver and on the blocks."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from dgs.parallel.blocks import Block
from dgs.parallel.state import TypedState

TIE = 1e-9  # scores this close to the best count as equal, and the lowest id wins


@dataclass(frozen=True, eq=False)
class Nodes:
    """Arrays with an entry for each node. A subclass may add more."""

    rows: np.ndarray
    sorted_index: np.ndarray
    cost: np.ndarray
    group: np.ndarray  # the index of its quota; 0 is no quota

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, indices: np.ndarray | list[int] | slice) -> Self:
        return type(self)(*(values[indices] for values in vars(self).values()))

    def __add__(self, other: Self) -> Self:
        return type(self)(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))

    def distinct(self) -> Self:
        """Each node once, ordered by row."""
        return self[np.unique(self.rows, return_index=True)[1]]


@dataclass(frozen=True, eq=False)
class BlockSelection:
    """What a block holds for one selection, from `constraints.resolve` to `FeasibleSet.release`."""

    nodes: Nodes  # all of the block's
    eligible: np.ndarray  # not forbidden, not required, and not too near a required node
    importance: np.ndarray
    stated_importance: np.ndarray  # without `Steering.importance`
    state: TypedState = field(default_factory=TypedState)  # the methods' own, which is released with the rest


def selection_of(block: Block) -> BlockSelection:
    return block.state[BlockSelection]


def argmax(scores: np.ndarray, sorted_index: np.ndarray) -> int | None:
    """The index of the highest score, with ties broken by id; None if all are -inf."""
    top = scores.max(initial=-np.inf)
    if top == -np.inf:
        return None
    tied = np.flatnonzero(scores >= top - TIE * abs(top))
    return int(tied[sorted_index[tied].argmin()])
