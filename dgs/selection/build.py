"""From a model and the user's constraints to a problem, or to a message that names the conflict."""

import math

import numpy as np
import pyarrow as pa

from dgs.core.errors import InputError
from dgs.core.formatting import format_list
from dgs.graph.lookup import by_block, ids_of, known_rows, local_indices, numbers
from dgs.models.spectral.model import SpectralModel
from dgs.models.spectral.posterior import CoefficientPosterior
from dgs.models.spectral.priors import square_root
from dgs.parallel.blocks import Block, Blocks, chunks
from dgs.selection.problem import Problem, Share, Spacing, fetch, share_of
from dgs.selection.rules import Rules
from dgs.selection.settings import Constraints, SelectionSettings
from dgs.selection.spectral.candidates import Candidates


def build_problem(
    blocks: Blocks, model: SpectralModel, settings: SelectionSettings, constraints: Constraints
) -> Problem:
    settings.check(blocks.nodes, constraints)
    required_rows = known_rows(blocks, constraints.require, "--require")
    forbidden = known_rows(blocks, constraints.forbid, "--forbid")
    if len(both := np.intersect1d(required_rows, forbidden)):
        raise InputError(f"--require and --forbid both name {format_list(ids_of(blocks, both))}. Take them out of one.")
    if constraints.spacing > 1 and not all(blocks.map(_has_edges)):
        raise InputError("--spacing counts hops, but this basis came without a graph.")
    spacing = Spacing(blocks, constraints.spacing)
    closed = np.concatenate([forbidden, *(_near_required(spacing, row, required_rows) for row in required_rows)])

    labels, least, most, columns = _columns(blocks, constraints)
    unpriced = np.concatenate(blocks.map_each(_share_out, columns, model, closed, required_rows))
    if len(unpriced):
        raise InputError(
            f"--cost gives no cost for {format_list(ids_of(blocks, unpriced))}. List them, or --forbid them."
        )
    required = fetch(blocks, required_rows)
    budget = math.inf if constraints.budget is None else constraints.budget
    taken = np.bincount(required.group, minlength=len(least))
    available = sum(blocks.map(_count_groups, len(least))) + taken
    _check_quotas(labels, least, most, taken, available)
    lacking = np.maximum(least - taken, 0)
    rules = Rules(budget, least, most, _cheapest(blocks, lacking) if budget < math.inf else {})
    capacity = int(np.minimum(available, most).sum())
    if rules.budgeted:
        capacity = min(capacity, _affordable(blocks, rules, required))

    weight = None
    if constraints.importance is not None and model.k:
        weight = np.sum(blocks.map(_weighted_gram), axis=0)
        if not weight.any():
            raise InputError("--importance is zero wherever the signal can be. Give some node a positive importance.")
    prior = CoefficientPosterior(square_root(model.prior), weight)
    problem = Problem(blocks, settings, prior, required, rules, spacing, int(available.sum()) - len(required), capacity)
    _check_size(problem, constraints)
    return problem


def check_constraints(blocks: Blocks, settings: SelectionSettings, constraints: Constraints) -> None:
    """Raise every conflict that `pose` would, before there is a basis."""
    build_problem(blocks, SpectralModel("bandlimited", np.empty((0, 0)), 0, noise=1.0), settings, constraints)
    blocks.map(_drop_share)


def _drop_share(block: Block) -> None:
    del block.scratch["selection"]


def _near_required(spacing: Spacing, row: int, required: np.ndarray) -> np.ndarray:
    near = spacing.near(row)
    if spacing.hops > 1 and len(clash := np.intersect1d(near[near != row], required)):
        first, second = ids_of(spacing.blocks, np.array([row, clash[0]]))
        raise InputError(
            f"--require names {first} and {second}, which are closer than --spacing {spacing.hops}."
            " Lower the spacing, or drop one of them."
        )
    return near


def _columns(
    blocks: Blocks, constraints: Constraints
) -> tuple[list[str], np.ndarray, np.ndarray, list[dict[str, np.ndarray]]]:
    """The quotas' labels and limits, and each block's costs, groups and importances."""
    spread = {}
    for name, table, default in (("cost", constraints.cost, np.nan), ("importance", constraints.importance, 1.0)):
        if table is not None:
            spread[name] = by_block(blocks, table.ids, numbers(table, f"--{name}", zero=True), f"--{name}", default)
    labels: list[str] = []
    quotas = constraints.quotas
    if constraints.groups is not None:
        encoded = pa.array(constraints.groups.values, from_pandas=True).cast(pa.string()).dictionary_encode()
        found = encoded.dictionary.to_pylist()
        if unknown := sorted(set(quotas) - {"*", *found}):
            raise InputError(
                f"--quota names {format_list(unknown)}, but the groups are {format_list(sorted(found), 10)}."
            )
        labels = sorted(label for label in found if label in quotas or "*" in quotas)
        number = {label: index for index, label in enumerate(labels, 1)}
        codes = np.array([*(number.get(label, 0) for label in found), 0], dtype=np.int32)
        groups = codes[encoded.indices.fill_null(-1).to_numpy()]
        spread["group"] = by_block(blocks, constraints.groups.ids, groups, "--groups", 0)
    limits = [(0, None), *(quotas.get(label) or quotas["*"] for label in labels)]
    least, most = np.array([(low, blocks.nodes if high is None else high) for low, high in limits]).T
    columns = [{name: parts[index] for name, parts in spread.items()} for index in range(blocks.partition.blocks)]
    return ["", *labels], least, most, columns


def _check_quotas(
    labels: list[str], least: np.ndarray, most: np.ndarray, taken: np.ndarray, available: np.ndarray
) -> None:
    for group in np.flatnonzero(taken > most):
        raise InputError(
            f"--require names {taken[group]} nodes of group {labels[group]}, but its --quota allows {most[group]}."
        )
    for group in np.flatnonzero(available < least):
        raise InputError(
            f"--quota asks for {least[group]} nodes of group {labels[group]}, but only {available[group]} of its nodes"
            " can be picked. Lower the quota, or relax --forbid or --spacing."
        )


def _check_size(problem: Problem, constraints: Constraints) -> None:
    m, rules, required = problem.settings.m, problem.rules, problem.required
    needed = len(required) + rules.lacking(required.group).sum()
    if m is not None and m < len(required):
        raise InputError(f"--require names {len(required)} nodes, which count toward -m {m}. Raise -m.")
    if m is not None and m < needed:
        who = "--require and the --quota minimums" if len(required) else "The --quota minimums"
        raise InputError(f"{who} need {needed} nodes, more than -m {m}. Raise -m, or lower the quotas.")
    exact = m is not None and not rules.budgeted and problem.settings.target_error is None
    if problem.capacity < (m if m and exact else 1):
        flags = {"--forbid": constraints.forbid is not None, "--quota": constraints.quotas}
        flags |= {"--spacing": constraints.spacing > 1, "--budget": rules.budgeted}
        limits = " and ".join(flag for flag, given in flags.items() if given)
        short = (
            f"only {problem.capacity:,} nodes can be picked, fewer than -m {m}" if exact else "no node can be picked"
        )
        raise InputError(f"Under {limits}, {short}.")


def _cheapest(blocks: Blocks, lacking: np.ndarray) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    rows, cost, group = map(np.concatenate, zip(*blocks.map(_cheapest_in_block, lacking), strict=True))
    kept = {index: _cheapest_places(cost, group == index, lacking[index]) for index in np.flatnonzero(lacking)}
    return {int(index): (rows[places], cost[places]) for index, places in kept.items()}


def _cheapest_in_block(block: Block, lacking: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    nodes, eligible = share_of(block).nodes, share_of(block).eligible
    parts = [_cheapest_places(nodes.cost, eligible & (nodes.group == g), lacking[g]) for g in np.flatnonzero(lacking)]
    places = np.concatenate([np.empty(0, dtype=int), *parts])
    return nodes.rows[places], nodes.cost[places], nodes.group[places]


def _cheapest_places(cost: np.ndarray, among: np.ndarray, count: int) -> np.ndarray:
    return np.flatnonzero(among)[np.argsort(cost[among], kind="stable")[:count]]


def _affordable(blocks: Blocks, rules: Rules, required: Candidates) -> int:
    """The most picks that the budget could buy."""
    budget, spent = rules.budget * (1 + 1e-12), required.cost.sum()
    if spent > budget:
        raise InputError(f"The nodes of --require cost {spent:g}, more than --budget {rules.budget:g}.")
    if (needed := spent + sum(costs.sum() for _, costs in rules.cheapest.values())) > budget:
        raise InputError(f"The cheapest picks that meet --quota cost {needed:g}, more than --budget {rules.budget:g}.")
    costs = np.sort(np.concatenate(blocks.map(_lowest_costs, budget - spent)))
    return len(required) + int((np.cumsum(costs) <= budget - spent).sum())


def _lowest_costs(block: Block, money: float) -> np.ndarray:
    costs = np.sort(share_of(block).nodes.cost[share_of(block).eligible])
    return costs[np.cumsum(costs) <= money]


def _share_out(
    block: Block, columns: dict[str, np.ndarray], model: SpectralModel, closed: np.ndarray, required: np.ndarray
) -> np.ndarray:
    """Set up the block's share, and return the rows that could be picked but have no cost."""
    cost, group, importance = (
        np.broadcast_to(columns.get(name, default), len(block))
        for name, default in (("cost", 0.0), ("group", np.int32(0)), ("importance", 1.0))
    )
    eligible = np.ones(len(block), dtype=bool)
    eligible[local_indices(block, closed)] = False
    rows = np.arange(block.start, block.start + len(block))
    nodes = Candidates(
        rows,
        block.sorted_index,
        block.u if model.k else np.empty((len(block), 0)),
        model.residual_variance(block),
        cost,
        group,
    )
    block.scratch["selection"] = Share(nodes, eligible, importance)
    unpriced = rows[np.isnan(cost)]
    return unpriced[eligible[unpriced - block.start] | np.isin(unpriced, required)]


def _has_edges(block: Block) -> bool:
    return block.adjacency is not None


def _count_groups(block: Block, groups: int) -> np.ndarray:
    return np.bincount(share_of(block).nodes.group[share_of(block).eligible], minlength=groups)


def _weighted_gram(block: Block) -> np.ndarray:
    gram = np.zeros((block.u.shape[1],) * 2)
    for rows in chunks(*block.u.shape):
        scaled = block.u[rows] * np.sqrt(share_of(block).importance[rows, None])
        gram += scaled.T @ scaled
    return gram
