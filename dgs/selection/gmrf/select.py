"""Pick nodes under the sparse model, and measure the picks."""

import math

import numpy as np

from dgs.core.errors import InputError
from dgs.graph.lookup import ids_of
from dgs.models.gmrf.model import GmrfModel
from dgs.selection.constraints import FeasibleSet
from dgs.selection.gmrf import scores
from dgs.selection.gmrf.bound import lower_bound
from dgs.selection.gmrf.rounds import Design, pick_in_rounds
from dgs.selection.picks import Picks, certificate, checked_bound

_WEAK_RATIO = 1.25


def select_gmrf(feasible: FeasibleSet, model: GmrfModel) -> Picks:
    blocks, settings, constraints = feasible.blocks, feasible.settings, feasible.constraints
    importance = blocks.workers.run(scores.begin, blocks.partition, model.design_prior(blocks))[0]
    m = feasible.most_picks
    if settings.target_error is None:
        design = pick_in_rounds(feasible, m)
        feasible.check_complete(design.picks)
    else:
        design = _fewest_picks(feasible, settings.target_error, importance)
        m = len(design.picks)
    picks, mse = design.picks, design.mse
    bound = checked_bound(lower_bound(feasible, m), float(mse[-1]), float(mse[0]))
    blocks.workers.run(scores.end)
    sentence = certificate(mse[-1], bound, m, settings, constraints)
    if mse[-1] > _WEAK_RATIO * bound:
        sentence += " (a weak bound: it counts only the variance of each node given all others)"
    cost = None if constraints.cost is None else float(picks.cost.sum())
    rmse = math.sqrt(mse[-1] / importance)
    return Picks(picks.rows, ids_of(blocks, picks.rows), -np.diff(mse), mse[1:], rmse, bound, sentence, cost, None)


def _fewest_picks(feasible: FeasibleSet, target: float, importance: float) -> Design:
    limits, required, most, target_mse = feasible.limits, feasible.required, feasible.most_picks, importance * target**2
    if (floor := lower_bound(feasible, most)) > target_mse:
        raise _out_of_reach(target, f"{most:,} nodes leave at least {math.sqrt(floor / importance):.3g}")
    least = max(len(required) + int(limits.deficits(required.group).sum()), 1)
    design, m = pick_in_rounds(feasible, most, target_mse), 0
    while True:
        if design.mse[-1] <= target_mse:
            count = max(int(np.argmax(design.mse <= target_mse)), least)
            if count <= len(design.picks) and limits.allow(design.picks[:count]):
                return design.first(count)
            if m and limits.allow(design.picks):
                return design
        elif len(design.picks) < m or m in (0, most):
            reached = math.sqrt(design.mse[-1] / importance)
            raise _out_of_reach(target, f"the {len(design.picks):,} nodes that can be picked leave {reached:.3g}")
        if m == most:
            feasible.check_complete(design.picks)
        # The quotas' minimums are filled last, so they need a fixed number of picks.
        m = min(max(m + 1 + m // 20, count), most)
        design = pick_in_rounds(feasible, m)


def _out_of_reach(target: float, finding: str) -> InputError:
    return InputError(
        f"`target_error` {target:g} is out of reach: {finding}. Raise the target or `m`, lower the noise, or relax the"
        " constraints."
    )
