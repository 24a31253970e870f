"""One pass over U that finds the nodes worth a closer look on the driver."""

from collections.abc import Callable

import numpy as np

from dgs.graph.lookup import local_indices
from dgs.parallel.blocks import Block
from dgs.selection.problem import Problem, share_of
from dgs.selection.rules import Rules
from dgs.selection.spectral.candidates import Candidates

Worth = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of each node, from its row of U and its noise

_DEPTH = 6


def pool_size(m: int) -> int:
    return max(3072, 4 * m)


def survey(problem: Problem, worth: Worth, m: int, size: int, around: np.ndarray) -> Candidates:
    """About `size` eligible nodes of high `worth`, such as `CoefficientPosterior.slopes`.

    The best nodes crowd together, so the pool takes the best of each run of rows: rows are ordered by locality.
    It adds the best few in the runs of the rows `around`, since a good spot may deserve several picks,
    and the allowed set of m with the largest total worth, on which the certificate rests.
    """
    run = -(-problem.eligible // size) or 1
    rules, required = problem.rules, problem.required
    parts = problem.blocks.map(_survey, worth, rules, required, m, run, around)
    spread, rows, values, cost, group = map(np.concatenate, zip(*parts, strict=True))
    return problem.fetch(np.union1d(spread, rows[_contenders(rules, required, m, values, cost, group)]))


def _contenders(
    rules: Rules, required: Candidates, m: int, values: np.ndarray, cost: np.ndarray, group: np.ndarray
) -> np.ndarray:
    places = rules.leaders(values, group, required.group, m - len(required))
    if rules.budgeted:
        places = np.union1d(places, rules.bargains(values, cost, rules.budget - required.cost.sum())[0])
    return places


def _survey(
    block: Block, worth: Worth, rules: Rules, required: Candidates, m: int, run: int, around: np.ndarray
) -> tuple[np.ndarray, ...]:
    nodes, places = share_of(block).nodes, np.flatnonzero(share_of(block).eligible)
    values = worth(nodes.u, nodes.noise)[places]
    rows, cost, group = nodes.rows[places], nodes.cost[places], nodes.group[places]
    spread = _best_of_runs(values, run)
    merits = rules.merits(values, cost)
    if rules.budgeted:
        spread = np.union1d(spread, _best_of_runs(merits, run))
    if run > 1 and len(places):
        centres = np.searchsorted(places, local_indices(block, around))
        windows = np.clip(centres[:, None] + np.arange(-run, run + 1), 0, len(places) - 1)
        spread = np.union1d(spread, np.take_along_axis(windows, np.argsort(-merits[windows])[:, :_DEPTH], axis=1))
    top = _contenders(rules, required, m, values, cost, group)
    return rows[spread], rows[top], values[top], cost[top], group[top]


def _best_of_runs(values: np.ndarray, run: int) -> np.ndarray:
    runs = np.pad(values, (0, -len(values) % run), constant_values=-np.inf).reshape(-1, run)
    return runs.argmax(axis=1) + run * np.arange(len(runs))
