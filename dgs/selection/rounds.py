"""One pick a round under the constraints: each block reports its best feasible node, and the driver takes the best.

What a pick rules out reaches the blocks with the next round's call, so a round is one call.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from dgs.core.progress import progress_bar
from dgs.graph.lookup import local_indices
from dgs.parallel.blocks import Block
from dgs.selection.constraints import FeasibleSet
from dgs.selection.nodes import Nodes, argmax, selection_of

AnyNodes = TypeVar("AnyNodes", bound=Nodes)
Score = Callable[..., np.ndarray]  # (block, *arguments) -> a score for each of its nodes


@dataclass(frozen=True, eq=False)
class _Available:
    mask: np.ndarray  # the eligible nodes that no pick has ruled out


@dataclass(frozen=True, eq=False)
class Feasibility:
    """What the blocks need to know which of their nodes the next pick may be."""

    excluded: np.ndarray | None  # the rows that the last pick ruled out; None in the first round
    cost_caps: np.ndarray | None

    def mask(self, block: Block) -> np.ndarray:
        selection = selection_of(block)
        if self.excluded is None:
            available = selection.state.put(_Available(selection.eligible.copy())).mask
        else:
            available = selection.state[_Available].mask
            available[local_indices(block, self.excluded)] = False
        if self.cost_caps is None:
            return available
        return available & (selection.nodes.cost <= self.cost_caps[selection.nodes.group])


class Rounds:
    """The driver's record of the picks so far, which begin with the required nodes."""

    def __init__(self, feasible: FeasibleSet, m: int) -> None:
        self.feasible, self.m = feasible, m
        self.rows, self._cost, self._group = feasible.required.rows, feasible.required.cost, feasible.required.group
        self._excluded: np.ndarray | None = None

    def __iter__(self) -> Iterator[Feasibility]:
        """Go on until there are m picks. A round need not take one."""
        with progress_bar("picking", self.m - len(self.rows)) as bar:
            while (count := len(self.rows)) < self.m:
                yield self.feasibility()
                bar.advance(len(self.rows) - count)

    def feasibility(self) -> Feasibility:
        limits = self.feasible.limits
        caps = limits.cost_caps(self.rows, self._cost, self._group, self.m) if limits.binding else None
        return Feasibility(self._excluded, caps)

    def take(self, pick: Nodes) -> None:
        self.rows = np.append(self.rows, pick.rows)
        self._cost, self._group = np.append(self._cost, pick.cost), np.append(self._group, pick.group)
        self._excluded = self.feasible.spacing.near(pick.rows[0])


def block_argmax(nodes: AnyNodes, scores: np.ndarray) -> tuple[float, AnyNodes] | None:
    """The highest score and its node, unless all are -inf."""
    index = argmax(scores, nodes.sorted_index)
    return None if index is None else (float(scores[index]), nodes[[index]])


def global_argmax(maxima: list[tuple[float, AnyNodes] | None]) -> tuple[float, AnyNodes] | None:
    found = [maximum for maximum in maxima if maximum]
    index = argmax(np.array([score for score, _ in found]), np.array([node.sorted_index[0] for _, node in found]))
    return None if index is None else found[index]
