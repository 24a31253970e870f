"""A selection problem, as the methods see it."""

from dataclasses import dataclass, field

import numpy as np

from dgs.graph.lookup import local_indices
from dgs.models.spectral.posterior import CoefficientPosterior
from dgs.parallel.blocks import Block, Blocks
from dgs.selection.rules import Rules
from dgs.selection.settings import SelectionSettings
from dgs.selection.spectral.candidates import Candidates


@dataclass(eq=False)
class Share:
    """A block's part of the problem."""

    nodes: Candidates
    eligible: np.ndarray  # not forbidden, not required, and not too near a required node
    importance: np.ndarray


def share_of(block: Block) -> Share:
    return block.scratch["selection"]


@dataclass(eq=False)
class Spacing:
    """Finds the nodes that a pick rules out, by a breadth-first search over the blocks."""

    blocks: Blocks
    hops: int
    _known: dict[int, np.ndarray] = field(default_factory=dict)

    def near(self, row: int) -> np.ndarray:
        """The sorted rows less than `hops` away, with `row` itself."""
        if row not in self._known:
            ball = frontier = np.array([row])
            for _ in range(self.hops - 1):
                frontier = np.setdiff1d(np.concatenate(self.blocks.map(_neighbours, frontier)), ball)
                if len(frontier) == 0:
                    break
                ball = np.union1d(ball, frontier)
            if len(ball) > 4096:  # around hubs, remembering every ball would fill the driver
                return ball
            self._known[row] = ball
        return self._known[row]


@dataclass(eq=False)
class Problem:
    blocks: Blocks
    settings: SelectionSettings
    prior: CoefficientPosterior
    required: Candidates
    rules: Rules
    spacing: Spacing
    eligible: int  # how many nodes are open beside the required ones
    capacity: int  # no more picks than this can keep the rules
    pool: Candidates | None = None  # promising nodes that a method leaves for the certificate

    @property
    def limit(self) -> int:
        return min(self.settings.m or self.capacity, self.capacity)

    def fetch(self, rows: np.ndarray) -> Candidates:
        return fetch(self.blocks, rows)

    def after(self, picks: Candidates) -> CoefficientPosterior:
        return self.prior.given(picks.u, picks.noise)


def fetch(blocks: Blocks, rows: np.ndarray) -> Candidates:
    return Candidates(*blocks.at_rows(_take, rows))


def _take(block: Block, places: np.ndarray) -> tuple[np.ndarray, ...]:
    return tuple(vars(share_of(block).nodes[places]).values())


def _neighbours(block: Block, rows: np.ndarray) -> np.ndarray:
    places = local_indices(block, rows)
    assert block.adjacency is not None
    return np.unique(block.adjacency[places].indices) if len(places) else places
