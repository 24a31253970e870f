"""One pick a round, for methods in which every block offers its best node. The last pick rides with the next call."""

from dataclasses import dataclass

import numpy as np

from dgs.core.progress import progress
from dgs.graph.lookup import local_indices
from dgs.parallel.blocks import Block
from dgs.selection.problem import Problem, share_of
from dgs.selection.rules import Rules
from dgs.selection.spectral.candidates import Candidates, best

Offer = tuple[float, Candidates] | None  # a block's best node and its merit


@dataclass(frozen=True, eq=False)
class Opening:
    """What the blocks need to know which of their nodes the next pick may be."""

    closed: np.ndarray | None  # the rows that the last pick ruled out; None in the first round
    ceilings: np.ndarray | None

    def mask(self, block: Block) -> np.ndarray:
        share = share_of(block)
        if self.closed is None:
            block.scratch["open"] = share.eligible.copy()
        else:
            block.scratch["open"][local_indices(block, self.closed)] = False
        if self.ceilings is None:
            return block.scratch["open"]
        return block.scratch["open"] & (share.nodes.cost <= self.ceilings[share.nodes.group])


class Rounds:
    """The driver's record of the picks so far."""

    def __init__(self, problem: Problem, m: int) -> None:
        self.problem, self.m = problem, m
        self.rows, self._cost, self._group = problem.required.rows, problem.required.cost, problem.required.group
        self._closed: np.ndarray | None = None

    @property
    def full(self) -> bool:
        return len(self.rows) >= self.m

    def opening(self) -> Opening:
        rules = self.problem.rules
        return Opening(
            self._closed, rules.ceilings(self.rows, self._cost, self._group, self.m) if rules.binding else None
        )

    def take(self, pick: Candidates) -> None:
        self.rows = np.append(self.rows, pick.rows)
        self._cost, self._group = np.append(self._cost, pick.cost), np.append(self._group, pick.group)
        self._closed = self.problem.spacing.near(pick.rows[0])
        if len(self.rows) % max(1, 10**10 // (self.problem.blocks.nodes * pick.u.shape[1])) == 0:
            progress(f"picked {len(self.rows):,} nodes")


def offer(nodes: Candidates, merits: np.ndarray) -> Offer:
    place = best(merits, nodes.sorted_index)
    return None if place is None else (float(merits[place]), nodes[[place]])


def winner(offers: list[Offer]) -> Offer:
    made = [offer for offer in offers if offer]
    place = best(np.array([merit for merit, _ in made]), np.array([node.sorted_index[0] for _, node in made]))
    return None if place is None else made[place]


def merits_of(rules: Rules, nodes: Candidates, reach: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return rules.merits(reach / (nodes.noise + np.maximum(variance, 0)), nodes.cost)
