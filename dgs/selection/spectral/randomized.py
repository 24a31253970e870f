"""Randomized greedy: Algorithm 2 of Hashemi, Shafipour, Vikalo and Mateos."""

import math

import numpy as np

from dgs.core.seeds import generator
from dgs.models.spectral.posterior import CoefficientPosterior
from dgs.parallel.blocks import Block, chunks
from dgs.selection.problem import Problem, share_of
from dgs.selection.rounds import Offer, Opening, Rounds, merits_of, offer, winner
from dgs.selection.rules import Rules
from dgs.selection.spectral.candidates import Candidates


def subset_size(nodes: int, m: int, epsilon: float) -> int:
    """⌈(N/m)·ln(1/ε)⌉, and at most N."""
    return nodes if epsilon == 0 else min(nodes, math.ceil(nodes / m * -math.log(epsilon)))


def randomized(problem: Problem, m: int) -> np.ndarray:
    """Each round takes the best of a uniform sample of the open nodes.

    The driver draws how many of the sample fall in each block, and the block draws which.
    """
    blocks, rules, seed = problem.blocks, problem.rules, problem.settings.seed
    rounds = Rounds(problem, m)
    size = subset_size(problem.eligible, max(m - len(problem.required), 1), problem.settings.epsilon)
    change: CoefficientPosterior | Candidates = problem.after(problem.required)
    while not rounds.full:
        opening = rounds.opening()
        if opening.closed is None or rules.binding or problem.spacing.hops > 1:
            counts = np.array(blocks.map(_count_open, opening))
        step = len(rounds.rows)
        shares = generator(seed, "subset", step).multivariate_hypergeometric(counts, min(size, counts.sum()))
        found = winner(blocks.map(_offer, change, opening, rules, shares, seed, step))
        if found is None:
            break
        change = found[1]
        rounds.take(change)
        counts[np.searchsorted(blocks.partition.starts, change.rows[0], side="right") - 1] -= 1
    return rounds.rows


def _count_open(block: Block, opening: Opening) -> int:
    return int(np.count_nonzero(opening.mask(block)))


def _offer(
    block: Block,
    change: CoefficientPosterior | Candidates,
    opening: Opening,
    rules: Rules,
    shares: np.ndarray,
    seed: int,
    step: int,
) -> Offer:
    if isinstance(change, Candidates):
        change = block.scratch["posterior"].plus(change.u[0], change.noise[0])
    block.scratch["posterior"] = change
    places = np.flatnonzero(opening.mask(block))
    drawn = generator(seed, "share", step, block.index).choice(
        places, shares[block.index], replace=False, shuffle=False
    )
    drawn.sort()
    parts = (share_of(block).nodes[drawn[rows]] for rows in chunks(len(drawn), block.u.shape[1], floats=2**17))
    return winner([offer(part, merits_of(rules, part, *change.forms(part.u))) for part in parts])
