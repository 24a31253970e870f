"""Picks in rounds. Each solves once for the gains, and then grows the set by a fixed factor."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dgs.core.progress import progress_bar
from dgs.models.gmrf.selection.candidates import keep_spacing, propose
from dgs.models.gmrf.selection.coverage import cover_predictors
from dgs.models.gmrf.selection.greedy import pick, take_best
from dgs.models.gmrf.selection.objective import Objective, steering_of
from dgs.models.gmrf.selection.scores import census, has_factor
from dgs.parallel.blas import single_threaded_blas
from dgs.selection.constraints import FeasibleSet
from dgs.selection.nodes import Nodes

_SLOWEST_EXACT_GROWTH, _SLOWEST_GROWTH, _FASTEST_GROWTH = 1.03, 1.15, 4.0
_NODES_FOR_DOUBLING = 200_000
_FEWEST_ROUNDS = 6
_STRATUM_FLOOR, _FLOOR_WITH_HUBS, _FLOOR_FOR_TOTALS = 0.3, 0.45, 0.8  # of its proportional share of the picks
_MOST_STRATA_WITHOUT_HUBS = 4


@dataclass(frozen=True, eq=False)
class Design:
    picks: Nodes
    mse: np.ndarray  # Tr(GΣ) after 0, 1, 2, ... picks; interpolated within a round

    def first(self, count: int) -> "Design":
        return Design(self.picks[:count], self.mse[: count + 1])


def pick_in_rounds(feasible: FeasibleSet, objective: Objective, m: int, target_mse: float = 0) -> Design:
    """Up to m picks: the target, a budget or the spacing can leave fewer. `scores.begin` comes first."""
    read = feasible.fetch(feasible.steering.read)  # they lead the picks, at no cost and in no group
    read = replace(read, cost=np.zeros(len(read)), group=np.zeros_like(read.group))
    first, m = len(read), len(read) + m
    exact = steering_of(feasible).objective is None and feasible.blocks.workers.run(has_factor)[0]
    growth = _growth(feasible.blocks.nodes, m, _SLOWEST_EXACT_GROWTH if exact else _SLOWEST_GROWTH)
    # A round depends only on the picks before it, so these and the errors so far are all that a restart needs.
    name = f"rounds from {len(feasible.required)} to {m} picks or {target_mse}"
    rows, points = feasible.checkpoint.get(name, ([], []))
    picks, curve = read + feasible.fetch(np.array(rows, np.int64)), dict[int, float](points)
    with single_threaded_blas(), progress_bar("picking", m - len(picks)) as bar:
        while True:
            solved = len(picks)
            if solved == m and not objective.is_rough(m):
                mse = curve[solved] = objective.measure(picks.rows)
                break
            mse = curve[solved] = objective.update(picks.rows)
            enough = solved - first >= max(len(feasible.required), 1) and mse <= target_mse and target_mse > 0
            if (solved == m or enough) and ((mse := objective.measure(picks.rows)) <= target_mse or solved == m):
                break
            goal = max(solved + 1, math.floor(objective.growth(solved, growth) * solved))
            picks = _round(feasible, picks, m, min(goal, m), exact)
            if len(picks) == solved:
                mse = objective.measure(picks.rows)
                break
            bar.advance(len(picks) - solved)
            feasible.checkpoint.put(name, (picks.rows[first:].tolist(), [*curve.items()]))
    # The rounds' estimates come from the same random numbers, so they share much of their error.
    values = np.maximum.accumulate(np.array([*curve.values()])[::-1])[::-1]
    values = values * (mse / values[-1]) if values[-1] else np.maximum(values, mse)
    return Design(picks[first:], np.interp(np.log1p(np.arange(first, solved + 1)), np.log1p([*curve]), values))


def _growth(nodes: int, m: int, slowest: float) -> float:
    """A round on a small graph costs little, so it can afford more of them."""
    growth = min(slowest + nodes / _NODES_FOR_DOUBLING, _FASTEST_GROWTH)
    return max(min(growth, m ** (1 / _FEWEST_ROUNDS)), slowest)


def _round(feasible: FeasibleSet, picks: Nodes, m: int, goal: int, exact: bool) -> Nodes:
    """The constraints may turn down many candidates; then others are proposed, from the same gains.

    If those are the `exact` ones of Tr Σ, distance from the earlier picks has nothing to add.
    """
    solved, last_score = len(picks), 0.0
    if solved < (first := len(feasible.steering.read)) + len(feasible.required):
        return picks[:first] + feasible.required[: goal - first]
    if not (gains_only := steering_of(feasible).gains_only):
        picks = _fill_strata(feasible, cover_predictors(feasible, picks, m, goal), m, goal, exact)
    enough = goal if goal == m else (solved + goal + 1) // 2
    while len(picks) < enough and len((candidates := propose(feasible, picks, m, goal)).nodes):
        if gains_only and goal == solved + 1:  # its gains are exact, so distance has nothing to add
            return picks + take_best(candidates, picks, feasible.limits, m, goal)
        new = pick(candidates, picks, solved, last_score, feasible.limits, m, goal, exact)
        picks, last_score = picks + keep_spacing(feasible, new.nodes), new.last_score
        if new.gains_used_up:
            break
    return picks


def _fill_strata(feasible: FeasibleSet, picks: Nodes, m: int, goal: int, exact: bool) -> Nodes:
    """Give the strata that the gains have passed over their least share of `goal` picks."""
    totals = steering_of(feasible).totals
    solved, (fractions, counts) = len(picks), feasible.blocks.workers.run(census, picks.rows, 0.5 if totals else 1)[0]
    has_hubs = np.count_nonzero(fractions) > _MOST_STRATA_WITHOUT_HUBS
    if exact and not has_hubs:
        return picks
    floor = _FLOOR_FOR_TOTALS if totals else _FLOOR_WITH_HUBS if has_hubs else _STRATUM_FLOOR
    deficits = np.floor(floor * fractions * goal).astype(int) - 1 - counts
    if exact:  # where the gains pass over the lowest, as the leaves of a tree with hubs, they are right to
        deficits[np.flatnonzero(fractions)[0]] = 0
    for stratum in np.flatnonzero((deficits > 0) & (counts <= floor * fractions * solved)).tolist():
        stratum_goal = min(len(picks) + deficits[stratum], goal)
        if len(picks) < stratum_goal and len((candidates := propose(feasible, picks, m, goal, stratum)).nodes):
            picks += keep_spacing(feasible, take_best(candidates, picks, feasible.limits, m, stratum_goal))
    return picks
