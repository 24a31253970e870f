"""Baselines that draw nodes at random, without replacement, and picking by a fixed priority."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dgs.core.seeds import node_uniforms
from dgs.models.spectral.posterior import CoefficientPosterior
from dgs.parallel.blocks import Block
from dgs.selection.problem import Problem, share_of
from dgs.selection.rounds import Rounds
from dgs.selection.spectral.spanning import Score, best_open, squared_norms


def uniform(problem: Problem, m: int) -> np.ndarray:
    return _draw(problem, m, _equal)


def leverage(problem: Problem, m: int) -> np.ndarray:
    """In proportion to ‖u‖²."""
    return _draw(problem, m, _leverage)


def optimal_random(problem: Problem, m: int) -> np.ndarray:
    """In proportion to ‖u‖ times the reading's standard deviation: the least variance of an importance-weighted sum."""
    return _draw(problem, m, _leverage_and_size)


def by_priority(problem: Problem, m: int, priority: Score, *arguments: Any) -> np.ndarray:
    """The nodes with the highest `priority(block, *arguments)`, passing over those that the constraints rule out."""
    count = m - len(problem.required)
    rows, sorted_index, values = map(
        np.concatenate, zip(*problem.blocks.map(_top, count, priority, arguments), strict=True)
    )
    if not problem.rules.binding and problem.spacing.hops == 1:
        return np.concatenate([problem.required.rows, rows[np.lexsort((sorted_index, -values))[:count]]])
    rounds = Rounds(problem, m)
    while not rounds.full and (found := best_open(rounds, _priorities)):
        rounds.take(found[1])
    return rounds.rows


def _draw(problem: Problem, m: int, weight: Callable[[Block, CoefficientPosterior], np.ndarray]) -> np.ndarray:
    return by_priority(problem, m, _race, weight, problem.prior, problem.settings.seed)


def _race(
    block: Block, weight: Callable[[Block, CoefficientPosterior], np.ndarray], prior: CoefficientPosterior, seed: int
) -> np.ndarray:
    """Exponential clocks with the weights as their rates ring in the order of successive weighted draws."""
    waits = -np.log1p(-node_uniforms(seed, "draw", block.sorted_index))
    return weight(block, prior) / (waits + 1e-18)


def _equal(block: Block, prior: CoefficientPosterior) -> np.ndarray:
    return np.ones(len(block))


def _leverage(block: Block, prior: CoefficientPosterior) -> np.ndarray:
    return squared_norms(block.u)


def _leverage_and_size(block: Block, prior: CoefficientPosterior) -> np.ndarray:
    return np.sqrt(squared_norms(block.u) * (prior.forms(block.u)[1] + share_of(block).nodes.noise))


def _top(block: Block, count: int, priority: Score, arguments: tuple[Any, ...]) -> tuple[np.ndarray, ...]:
    values = block.scratch["priorities"] = priority(block, *arguments)
    places = np.flatnonzero(share_of(block).eligible)
    places = places[np.lexsort((block.sorted_index[places], -values[places]))[:count]]
    return places + block.start, block.sorted_index[places], values[places]


def _priorities(block: Block) -> np.ndarray:
    return block.scratch["priorities"]
