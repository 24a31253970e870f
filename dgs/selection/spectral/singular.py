"""The baseline that greedily maximises the smallest singular value of the picks' rows of U."""

import numpy as np

from dgs.parallel.blocks import Block, chunks
from dgs.selection.problem import Problem
from dgs.selection.rounds import Rounds
from dgs.selection.spectral.spanning import SPENT, best_open, squared_norms


def singular_value(problem: Problem, m: int) -> np.ndarray:
    """One SVD a pick serves all candidates, since adding a row changes the Gram matrix by rank 1."""
    rounds, u = Rounds(problem, m), problem.required.u
    while not rounds.full:
        _, values, directions = np.linalg.svd(u, full_matrices=False)
        seen = np.flatnonzero(values > SPENT * values.max(initial=0))[::-1]
        if (found := best_open(rounds, _smallest_after, values[seen] ** 2, directions[seen])) is None:
            break
        rounds.take(found[1])
        u = np.vstack([u, found[1].u])
    return rounds.rows


def _smallest_after(block: Block, poles: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """For each row, the smallest squared singular value once it has joined the picks. `poles` are theirs, ascending."""
    merits = np.empty(len(block))
    for rows in chunks(*block.u.shape):
        weights = (block.u[rows] @ directions.T) ** 2
        if len(poles) < block.u.shape[1]:  # the row's part outside the picks' span lifts a zero
            outside = np.maximum(squared_norms(block.u[rows]) - weights.sum(axis=1), 0)
            merits[rows] = _lift(outside, weights, poles)
        else:
            merits[rows] = poles[0] + _lift(weights[:, 0], weights[:, 1:], poles[1:] - poles[0])
    return merits


def _lift(own: np.ndarray, weights: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """The lowest root of the secular equation own/x = 1 + Σ weights/(gaps − x), for each row.

    Each step fits the sum by a constant and a single pole at the first gap, and converges quadratically.
    """
    if len(gaps) == 0:
        return own
    gaps = np.maximum(gaps, 1e-40)
    first, lift = gaps[0], np.zeros(len(own))
    for _ in range(50):
        slopes = weights / (gaps - lift[:, None]) ** 2
        level, pole = first * (1 + slopes @ (gaps - first)), slopes.sum(axis=1) * (first - lift) ** 2
        spread = np.sqrt((level - own) ** 2 + pole * (pole + 2 * (level + own)))
        before, lift = lift, np.minimum(2 * own * first / (level + pole + own + spread), first * (1 - 1e-14))
        if np.abs(lift - before).max() <= 1e-12 * lift.max():
            break
    return lift
