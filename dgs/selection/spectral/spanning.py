"""Methods that look at U alone. A sweep picks rows until they span the band; further picks begin another sweep."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from dgs.core.errors import warn
from dgs.parallel.blocks import Block
from dgs.selection.problem import Problem, share_of
from dgs.selection.rounds import Offer, Opening, Rounds, offer, winner

SPENT = 1e-8  # a projection that leaves less than this share of a vector has left only rounding
Score = Callable[..., np.ndarray]


class Sweep(Protocol):
    nothing: float  # a merit this low is rounding

    @property
    def done(self) -> bool: ...

    def question(self) -> tuple[Any, ...]:
        """A module-level function that gives the merits of a block's nodes, and its arguments after the block."""

    def take(self, u: np.ndarray) -> bool:
        """Count a pick, and say whether it adds a direction."""

    def skip(self) -> None:
        """No open node answers the question: go on to the next."""


def pick_in_sweeps(problem: Problem, m: int, begin: Callable[[], Sweep]) -> np.ndarray:
    rounds, sweep = Rounds(problem, m), begin()
    gained = [sum(sweep.take(u) for u in problem.required.u if not sweep.done)]  # directions, by sweep
    while not rounds.full:
        if sweep.done:
            sweep = begin()
            gained.append(0)
        if (found := best_open(rounds, *sweep.question())) is None:
            break
        merit, pick = found
        if merit > sweep.nothing or 0 in gained[:-1]:  # after a sweep that found nothing, any node will do
            gained[-1] += sweep.take(pick.u[0])
            rounds.take(pick)
        else:
            sweep.skip()
    k = problem.required.u.shape[1]
    if gained[0] < k <= m and problem.settings.target_error is None:
        warn(
            f"Under the constraints, the picks see only {gained[0]:,} of the {k:,} basis vectors' directions, so exact"
            " recovery is impossible. Relax the constraints, raise -m, or lower -k."
        )
    return rounds.rows


def best_open(rounds: Rounds, score: Score, *arguments: Any) -> Offer:
    """The node with the highest `score(block, *arguments)` among those that the constraints leave open."""
    return winner(rounds.problem.blocks.map(_offer, rounds.opening(), score, arguments))


def squared_norms(u: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", u, u)


def zero_level(problem: Problem) -> float:
    """The squared norm below which a row of U is zero but for rounding. The average is k/N."""
    return SPENT**2 * problem.required.u.shape[1] / problem.blocks.nodes


class Span:
    """Orthonormal rows that span the vectors added so far."""

    def __init__(self, k: int) -> None:
        self._rows = np.empty((k, k))
        self.rows = self._rows[:0]

    @property
    def full(self) -> bool:
        return len(self.rows) == len(self._rows)

    def beyond(self, vector: np.ndarray) -> np.ndarray | None:
        """The unit vector along what the span leaves of `vector`, if it leaves anything."""
        left = vector - (self.rows @ vector) @ self.rows
        left -= (self.rows @ left) @ self.rows  # the second pass removes what the first one's rounding put back
        size = left @ left
        return left / np.sqrt(size) if size > SPENT**2 * (vector @ vector) else None

    def add(self, vector: np.ndarray) -> bool:
        if (direction := self.beyond(vector)) is not None:
            self.rows = self._rows[: len(self.rows) + 1]
            self.rows[-1] = direction
        return direction is not None


def _offer(block: Block, opening: Opening, score: Score, arguments: tuple[Any, ...]) -> Offer:
    return offer(share_of(block).nodes, np.where(opening.mask(block), score(block, *arguments), -np.inf))
