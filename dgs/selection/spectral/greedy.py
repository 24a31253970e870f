"""Exact greedy at O(Nk) a pick: every node's gain is updated instead of computed again."""

import math

import numpy as np

from dgs.models.spectral.posterior import CoefficientPosterior, RankOneUpdate
from dgs.parallel.blocks import Block
from dgs.selection.problem import Problem, share_of
from dgs.selection.rounds import Offer, Opening, Rounds, merits_of, offer, winner
from dgs.selection.rules import Rules
from dgs.selection.spectral.candidates import TIE


def greedy(problem: Problem, m: int) -> np.ndarray:
    rounds, rules = Rounds(problem, m), problem.rules
    posterior = problem.after(problem.required)
    change: CoefficientPosterior | RankOneUpdate = posterior
    while not rounds.full and (found := winner(problem.blocks.map(_offer, change, rounds.opening(), rules))):
        merit, pick = found
        u, noise = pick.u[0], pick.noise[0]
        exact = rules.merits(np.array([posterior.gain(u, noise)]), pick.cost)[0]
        # The updates cancel as Σ shrinks. Once that could decide a tie, the round is run again on fresh gains.
        if isinstance(change, RankOneUpdate) and not math.isclose(merit, exact, rel_tol=TIE / 10):
            change = posterior
            continue
        change = RankOneUpdate.of(posterior, u, noise)
        posterior = posterior.plus(u, noise)
        rounds.take(pick)
    return rounds.rows


def updated_forms(block: Block, change: CoefficientPosterior | RankOneUpdate) -> tuple[np.ndarray, np.ndarray]:
    """The block's `CoefficientPosterior.forms`: afresh, or those of the call before after one more step."""
    forms = (
        change.apply(block.u, *block.scratch["forms"]) if isinstance(change, RankOneUpdate) else change.forms(block.u)
    )
    block.scratch["forms"] = forms
    return forms


def _offer(block: Block, change: CoefficientPosterior | RankOneUpdate, opening: Opening, rules: Rules) -> Offer:
    nodes = share_of(block).nodes
    merits = merits_of(rules, nodes, *updated_forms(block, change))
    merits[~opening.mask(block)] = -np.inf
    return offer(nodes, merits)
