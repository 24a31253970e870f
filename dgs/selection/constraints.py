"""From the user's constraints to the feasible sets of picks, or to a message that names the conflict.

Nothing here depends on the model, so conflicts are found before any is built.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from dgs.core.errors import InputError
from dgs.core.formatting import format_list
from dgs.graph.lookup import ids_of, known_rows, split_by_block
from dgs.graph.node_tables import Codes, Numbers, distinct_labels, send_values, take_values
from dgs.parallel.blocks import Block, Blocks
from dgs.parallel.halo import join
from dgs.selection.checkpoint import SelectionCheckpoint
from dgs.selection.limits import BudgetAndQuotas
from dgs.selection.nodes import BlockSelection, Nodes, selection_of
from dgs.selection.settings import Constraints, SelectionSettings
from dgs.selection.spacing import Spacing
from dgs.selection.steering import BLIND, Steering

_COST, _GROUPS, _IMPORTANCE = "`cost`", "`groups`", "`importance`"


@dataclass(eq=False)
class FeasibleSet:
    """The driver's part of the constraints. Each block holds its own as a `BlockSelection`."""

    blocks: Blocks
    settings: SelectionSettings
    constraints: Constraints
    required: Nodes  # in the order given
    limits: BudgetAndQuotas
    spacing: Spacing
    eligible: int  # how many nodes could be picked beside the required ones
    capacity: int  # no more picks than this can keep the budget and the quotas
    checkpoint: SelectionCheckpoint = field(default_factory=SelectionCheckpoint, kw_only=True)
    steering: Steering = field(default=BLIND, kw_only=True)

    @property
    def most_picks(self) -> int:
        return min(self.settings.m or self.capacity, self.capacity)

    def fetch(self, rows: np.ndarray) -> Nodes:
        return Nodes(*self.blocks.at_rows(_take, rows))

    def check_complete(self, picks: Nodes) -> None:
        """Name the conflict if a method's picks are fewer than were asked for, or leave a quota unmet."""
        m, limits = self.most_picks, self.limits
        if len(picks) and limits.allow(picks) and (limits.budgeted or len(picks) == m):
            return
        if self.spacing.hops == 1:
            raise InputError("`budget` buys no node that `quota` allows. Raise the budget or the quotas.")
        goal = "meeting `quota` within `budget`" if limits.budgeted else f"`m` {m}" + " with `quota`" * limits.binding
        raise _spacing_conflict(self.spacing, goal, f"the search found room for only {_nodes(len(picks))}")

    def release(self) -> None:
        self.blocks.map(_release)


def resolve(
    blocks: Blocks, settings: SelectionSettings, constraints: Constraints, steering: Steering = BLIND
) -> FeasibleSet:
    """Check the constraints against the graph and each other, and leave a `BlockSelection` on each block."""
    settings.check(blocks.nodes, constraints)
    required_rows = known_rows(blocks, constraints.require, "`require`")
    required_rows = required_rows[~np.isin(required_rows, steering.read)]
    forbidden = known_rows(blocks, constraints.forbid, "`forbid`")
    if len(both := np.intersect1d(required_rows, forbidden)):
        raise InputError(f"`require` and `forbid` both name {format_list(ids_of(blocks, both))}. Take them out of one.")
    if constraints.spacing > 1 and not all(blocks.map(_has_edges)):
        raise InputError("`spacing` counts hops, but this basis came without a graph.")
    labels = _send_groups(blocks, constraints)
    _send_tables(blocks, constraints, np.concatenate([required_rows, forbidden, steering.read]), steering)
    spacing = Spacing(blocks, constraints.spacing)
    spacing.exclude_near(required_rows)
    spacing.exclude_near(steering.read, refuse=False)
    required = Nodes(*blocks.at_rows(_take, required_rows))
    if constraints.cost is not None:
        _check_costs(blocks, required)

    quotas = [(0, None), *(constraints.quotas.get(label) or constraints.quotas["*"] for label in labels[1:])]
    least, most = np.array([(low, blocks.nodes if high is None else high) for low, high in quotas]).T
    taken = np.bincount(required.group, minlength=len(least))
    available = sum(blocks.map(_count_groups, len(least))) + taken
    _check_quotas(labels, least, most, taken, available)
    budget = math.inf if constraints.budget is None else constraints.budget
    cheapest = _cheapest(blocks, np.maximum(least - taken, 0)) if budget < math.inf else {}
    limits = BudgetAndQuotas(budget, least, most, cheapest)
    capacity = int(np.minimum(available, most).sum())
    if limits.budgeted:
        capacity = min(capacity, _affordable(blocks, limits, required))
    eligible = int(available.sum()) - len(required)
    feasible = FeasibleSet(
        blocks, settings, constraints, required, limits, spacing, eligible, capacity, steering=steering
    )
    _check_size(feasible)
    return feasible


def check_constraints(blocks: Blocks, settings: SelectionSettings, constraints: Constraints) -> None:
    resolve(blocks, settings, constraints).release()


def _send_groups(blocks: Blocks, constraints: Constraints) -> list[str]:
    """The labels of the groups with a quota, from index 1."""
    if constraints.groups is None:
        return [""]
    quotas, found = constraints.quotas, distinct_labels(blocks, constraints.groups)
    if unknown := sorted(set(quotas) - {"*", *found}):
        raise InputError(f"`quota` names {format_list(unknown)}, but the groups are {format_list(found, 10)}.")
    labels = [label for label in found if label in quotas or "*" in quotas]
    send_values(blocks, constraints.groups, _GROUPS, Codes(labels))
    return ["", *labels]


def _send_tables(blocks: Blocks, constraints: Constraints, excluded: np.ndarray, steering: Steering) -> None:
    sent = set() if constraints.groups is None else {_GROUPS}
    for table, what in ((constraints.cost, _COST), (constraints.importance, _IMPORTANCE)):
        if table is not None:
            send_values(blocks, table, what, Numbers(what, zero=True))
            sent.add(what)
    indices = [part.indices for part in split_by_block(blocks, excluded, excluded)]
    if not any(blocks.map_each(_put_selection, indices, sent, steering.importance, steering.counted)):
        raise InputError("`importance` is zero at every node. Give some node a positive importance.")


def _check_costs(blocks: Blocks, required: Nodes) -> None:
    missing = np.concatenate([required.rows[np.isnan(required.cost)], *blocks.map(_eligible_without_cost)])
    if len(missing):
        raise InputError(
            f"`cost` gives no cost for {format_list(ids_of(blocks, missing))}. List them, or name them in `forbid`."
        )


def _check_quotas(
    labels: list[str], least: np.ndarray, most: np.ndarray, taken: np.ndarray, available: np.ndarray
) -> None:
    for group in np.flatnonzero(taken > most):
        raise InputError(
            f"`require` names {taken[group]} nodes of group {labels[group]}, but its `quota` allows {most[group]}."
        )
    for group in np.flatnonzero(available < least):
        raise InputError(
            f"`quota` asks for {least[group]} nodes of group {labels[group]}, but only {available[group]} of its nodes"
            " can be picked. Lower the quota, or relax `forbid` or `spacing`."
        )


def _check_size(feasible: FeasibleSet) -> None:
    constraints = feasible.constraints
    m, limits, required = feasible.settings.m, feasible.limits, feasible.required
    needed = len(required) + limits.deficits(required.group).sum()
    if m is not None and m < len(required):
        raise InputError(f"`require` names {len(required)} nodes, which count toward `m` {m}. Raise `m`.")
    if m is not None and m < needed:
        who = "`require` and the `quota` minimums" if len(required) else "The `quota` minimums"
        raise InputError(f"{who} need {needed} nodes, more than `m` {m}. Raise `m`, or lower the quotas.")
    exact = m is not None and not limits.budgeted and feasible.settings.target_error is None
    if feasible.capacity < (m if m and exact else 1):
        parameters = {"`forbid`": constraints.forbid is not None, "`quota`": constraints.quotas}
        parameters |= {"`spacing`": constraints.spacing > 1, "`budget`": limits.budgeted}
        parameters |= {"`readings`": len(feasible.steering.read) > 0}
        causes = " and ".join(name for name, given in parameters.items() if given)
        short = (
            f"only {feasible.capacity:,} nodes can be picked, fewer than `m` {m}" if exact else "no node can be picked"
        )
        raise InputError(f"Under {causes}, {short}.")
    if m is not None and exact:
        room = len(required) + feasible.spacing.room_for(m - len(required), feasible.eligible)
        if room < m:
            raise _spacing_conflict(feasible.spacing, f"`m` {m}", f"there is room for at most {_nodes(room)}")


def _spacing_conflict(spacing: Spacing, goal: str, finding: str) -> InputError:
    return InputError(
        f"`spacing` {spacing.hops} conflicts with {goal}: {finding}. Lower the spacing, or ask for fewer nodes."
    )


def _nodes(count: int) -> str:
    return f"{count:,} node{'s' * (count != 1)}"


def _cheapest(blocks: Blocks, deficits: np.ndarray) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    rows, cost, group = map(np.concatenate, zip(*blocks.map(_cheapest_in_block, deficits), strict=True))
    kept = {index: _cheapest_indices(cost, group == index, deficits[index]) for index in np.flatnonzero(deficits)}
    return {int(index): (rows[indices], cost[indices]) for index, indices in kept.items()}


def _cheapest_in_block(block: Block, deficits: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    nodes, eligible = selection_of(block).nodes, selection_of(block).eligible
    parts = [
        _cheapest_indices(nodes.cost, eligible & (nodes.group == g), deficits[g]) for g in np.flatnonzero(deficits)
    ]
    indices = join(parts, int)
    return nodes.rows[indices], nodes.cost[indices], nodes.group[indices]


def _cheapest_indices(cost: np.ndarray, among: np.ndarray, count: int) -> np.ndarray:
    return np.flatnonzero(among)[np.argsort(cost[among], kind="stable")[:count]]


def _affordable(blocks: Blocks, limits: BudgetAndQuotas, required: Nodes) -> int:
    """The most picks that the budget could buy."""
    budget, spent = limits.budget * (1 + 1e-12), required.cost.sum()
    if spent > budget:
        raise InputError(f"The nodes of `require` cost {spent:g}, more than `budget` {limits.budget:g}.")
    if (needed := spent + sum(costs.sum() for _, costs in limits.cheapest.values())) > budget:
        raise InputError(f"The cheapest picks that meet `quota` cost {needed:g}, more than `budget` {limits.budget:g}.")
    costs = np.sort(np.concatenate(blocks.map(_lowest_costs, budget - spent)))
    return len(required) + int((np.cumsum(costs) <= budget - spent).sum())


def _lowest_costs(block: Block, remaining_budget: float) -> np.ndarray:
    costs = np.sort(selection_of(block).nodes.cost[selection_of(block).eligible])
    return costs[np.cumsum(costs) <= remaining_budget]


def _put_selection(
    block: Block,
    excluded: np.ndarray,
    sent: set[str],
    factor: Callable[[Block], np.ndarray] | None,
    counted: Callable[[Block], np.ndarray] | None,
) -> bool:
    """Returns whether any of the block's nodes has some importance."""
    size = len(block)
    cost = take_values(block, _COST, np.nan) if _COST in sent else np.broadcast_to(0.0, size)
    group = take_values(block, _GROUPS, 0).astype(np.int32) if _GROUPS in sent else np.broadcast_to(np.int32(0), size)
    importance = take_values(block, _IMPORTANCE, 1) if _IMPORTANCE in sent else np.broadcast_to(1.0, size)
    eligible = np.ones(size, dtype=bool)
    eligible[excluded] = False
    nodes = Nodes(np.arange(block.start, block.start + size), block.sorted_index, cost, group)
    stated = importance if counted is None else importance * counted(block)
    importance = stated if factor is None else stated * factor(block)
    block.state.put(BlockSelection(nodes, eligible, importance, stated))
    return bool(importance.any())


def _release(block: Block) -> None:
    block.state.discard(BlockSelection)


def _take(block: Block, indices: np.ndarray) -> tuple[np.ndarray, ...]:
    return tuple(vars(selection_of(block).nodes[indices]).values())


def _eligible_without_cost(block: Block) -> np.ndarray:
    selection = selection_of(block)
    return selection.nodes.rows[selection.eligible & np.isnan(selection.nodes.cost)]


def _has_edges(block: Block) -> bool:
    return block.adjacency is not None


def _count_groups(block: Block, groups: int) -> np.ndarray:
    return np.bincount(selection_of(block).nodes.group[selection_of(block).eligible], minlength=groups)
