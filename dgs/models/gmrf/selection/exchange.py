"""Thinning's second stage: picks are exchanged for other nodes of their Voronoi cells, if the true error falls.

Kept values screen each other, so picks whose cells do not touch can all try a node in one solve, and each is judged by
the error around it. The columns of the solve are several such trials.

Reference: Mainberger et al., "Optimising spatial and tonal data for homogeneous diffusion inpainting" (SSVM 2011), who
exchange one pixel for each solve.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from dgs.core.progress import progress_bar
from dgs.core.seeds import node_uniforms
from dgs.estimation.known_signal import Truth
from dgs.linalg.alignment import LANES
from dgs.models.gmrf.cross_validation import search
from dgs.models.gmrf.interpolation import batches, interpolate
from dgs.models.gmrf.selection.candidates import independent_set, keep_spacing
from dgs.models.gmrf.selection.objective import Objective
from dgs.models.gmrf.selection.rounds import Design
from dgs.models.gmrf.selection.scores import LocalDesign
from dgs.models.gmrf.selection.thinning import MEAN_TOLERANCE, TrueError, value_weights
from dgs.models.gmrf.selection.voronoi import NeighbouringCells, cell_graph, neighbouring_cells, site_of, voronoi
from dgs.models.gmrf.signals import Parameters, Signals
from dgs.models.gmrf.solver import GraphSolver
from dgs.parallel.blocks import local_blocks
from dgs.parallel.communicator import Communicator
from dgs.parallel.halo import join
from dgs.selection.constraints import FeasibleSet
from dgs.selection.nodes import Nodes, selection_of

_EFFORT, _EFFORT_IF_LARGE = (3, 8), (2, 4)  # stages, and rounds in each. A quarter of the picks try in a round
_LARGE_GRAPH = 50_000
_MOST_COLUMNS = 32  # trials times signals, unless that leaves no trial


@dataclass(frozen=True, eq=False)
class _Cells:
    """Of each local node."""

    sites: np.ndarray  # the nearest; -1 in a component without one
    errors: np.ndarray  # squared, in each trial


@dataclass(frozen=True, eq=False)
class _Unmeasured(Objective):
    """The picks will change, so their error is not worth a full fit."""

    objective: TrueError

    def update(self, rows: np.ndarray) -> float:
        return self.objective.update(rows)

    measure = update

    def growth(self, picks: int, usual: float) -> float:
        return self.objective.growth(picks, usual)

    def release(self) -> None:
        self.objective.release()


def pick_and_exchange(feasible: FeasibleSet, objective: TrueError, pick: Callable[[Objective], Design]) -> Design:
    design = pick(_Unmeasured(objective))
    picks, free = design.picks, len(design.picks) - len(feasible.required)
    if 0 < free < feasible.eligible:
        picks = _exchanged(feasible, objective, picks)
    error = objective.measure(picks.rows)
    # The first picks alone gain nothing from places that were chosen to suit the rest.
    factors = (error / (design.mse[-1] or 1)) ** (np.arange(len(picks)) / len(picks))
    return Design(picks, np.append(np.maximum(design.mse[:-1] * factors, error), error))


def _exchanged(feasible: FeasibleSet, objective: TrueError, picks: Nodes) -> Nodes:
    """A reconstruction fits its parameters to the picks, so each stage does too, and the best stage is kept."""
    seed, tries = feasible.settings.seed, np.zeros(len(picks))
    stages, rounds = _EFFORT if feasible.blocks.nodes <= _LARGE_GRAPH else _EFFORT_IF_LARGE
    count = min(max(_MOST_COLUMNS // len(objective.names), 2), LANES)
    best, (least, parameters) = picks, _fitted(objective, picks.rows)
    with progress_bar("exchanging", stages * rounds) as bar:
        for stage in range(stages):
            for number in range(stage * rounds, (stage + 1) * rounds):
                movers = _movers(feasible, picks, tries + node_uniforms(seed, "movers", picks.rows, number))
                trials = _trials(feasible, picks, movers, count, number)
                chosen = _errors(objective, parameters, picks.rows, movers, trials).argmin(axis=1)
                picks = _moved(feasible, picks, movers, trials[np.arange(len(movers)), chosen])
                tries[movers] += 1
                bar.advance()
            error, parameters = _fitted(objective, picks.rows)
            if error < least:
                best, least = picks, error
    return best


def _fitted(objective: TrueError, rows: np.ndarray) -> tuple[float, Parameters]:
    """The squared error under the parameters that the readings at `rows` lead to, and those."""
    signals = Signals.of(objective.blocks, objective.readings(rows), objective.model.noise)
    parameters = search(signals, signals.harmonic_variance())
    return _errors(objective, parameters, rows, np.arange(len(rows)), rows[:, None]).sum(), parameters


def _movers(feasible: FeasibleSet, picks: Nodes, priority: np.ndarray) -> np.ndarray:
    """The indices of picks whose cells do not touch, the lowest `priority` first. The workers keep all picks' cells."""
    cells = cell_graph(feasible.blocks.workers.run(_find_neighbours, picks.rows), len(picks))
    order = np.argsort(priority)
    order = order[~np.isin(picks.rows[order], feasible.required.rows)]
    cells = cells[order][:, order]
    return np.sort(order[independent_set(cells.indptr, cells.indices, np.ones(cells.nnz, bool))])


def _trials(feasible: FeasibleSet, picks: Nodes, movers: np.ndarray, count: int, number: int) -> np.ndarray:
    """Movers by trials: its own row, and then random ones of its cell that keep the quotas and the budget."""
    cost = np.full(len(picks), -np.inf)
    cost[movers] = picks.cost[movers] if feasible.limits.budgeted else np.inf
    parts = feasible.blocks.workers.run(_propose, picks.rows, picks.group, cost, count - 1, number)
    sites, keys, rows = map(np.concatenate, zip(*parts, strict=True))
    chosen, places = _lowest(sites, keys, count - 1)
    trials = np.repeat(picks.rows[movers, None], count, axis=1)
    trials[np.searchsorted(movers, sites[chosen]), 1 + places] = rows[chosen]
    return trials


def _errors(
    objective: TrueError, parameters: Parameters, rows: np.ndarray, movers: np.ndarray, trials: np.ndarray
) -> np.ndarray:
    """Movers by trials: the squared error at the nodes that are nearer to it than to any other mover."""
    blocks, count, staying = objective.blocks, trials.shape[1], np.delete(rows, movers)
    signals = Signals.of(blocks, objective.readings(np.union1d(rows, trials)), objective.model.noise)
    used = np.column_stack([np.isin(signals.rows, np.append(staying, each)) for each in trials.T])
    blocks.workers.run(_begin_trials, rows[movers], count)
    for columns in batches(signals.count * count, blocks.nodes):
        which, trial = np.divmod(columns, count)
        add = partial(_add_errors, which, trial, signals.centre, signals.spread, signals.rows, used)
        interpolate(blocks, signals.batch(which, parameters, ~used[:, trial]), MEAN_TOLERANCE, add)
    errors = np.zeros((len(movers) + 1, count))
    for part in blocks.workers.run(_sum_errors):
        for sites, sums in part:
            errors[sites] += sums
    return np.where(trials == trials[:, :1], errors[:-1, :1], errors[:-1])  # a pick that stays has only one error


def _moved(feasible: FeasibleSet, picks: Nodes, movers: np.ndarray, rows: np.ndarray) -> Nodes:
    """But for those that would break the spacing."""
    while True:
        changed = rows != picks.rows[movers]
        movers, rows = movers[changed], rows[changed]
        staying = np.delete(np.arange(len(picks)), movers)
        moved = picks[staying] + feasible.fetch(rows)
        if len(spaced := keep_spacing(feasible, moved)) == len(moved):
            return moved[np.argsort(np.append(staying, movers))]
        rows = np.where(np.isin(rows, spaced.rows), rows, picks.rows[movers])


def _lowest(sites: np.ndarray, keys: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The indices of each site's lowest keys, and their places among those."""
    order = np.lexsort((keys, sites))
    places = np.arange(len(order)) - np.searchsorted(sites[order], sites[order])
    return order[places < count], places[places < count]


def _begin_trials(comm: Communicator, rows: np.ndarray, trials: int) -> None:
    _find_cells(comm, rows, trials)


def _find_cells(comm: Communicator, rows: np.ndarray, trials: int) -> np.ndarray:
    design = comm.state[LocalDesign]
    solver = design.posterior.solver
    (sites, local), nodes = solver.local(rows), len(solver.degrees)
    keys = voronoi(solver, design.lengths, local, sites)
    comm.state.put(_Cells(site_of(keys[:nodes]), np.zeros((nodes, trials))))
    return keys


def _find_neighbours(comm: Communicator, rows: np.ndarray) -> NeighbouringCells:
    design = comm.state[LocalDesign]
    return neighbouring_cells(design.posterior.solver, design.lengths, _find_cells(comm, rows, 0), len(rows))


def _propose(
    comm: Communicator, picks: np.ndarray, group: np.ndarray, most_cost: np.ndarray, count: int, number: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    posterior, sites = comm.state[LocalDesign].posterior, comm.state[_Cells].sites
    selections = [selection_of(block) for block in local_blocks(comm)]
    allowed = join([each.eligible for each in selections], bool) & (sites >= 0)
    allowed &= join([each.nodes.group for each in selections], np.int32) == group[sites]
    allowed &= join([each.nodes.cost for each in selections]) <= most_cost[sites]
    allowed[posterior.solver.local(picks)[1]] = False
    sites, rows = sites[allowed], posterior.solver.first + np.flatnonzero(allowed)
    keys = node_uniforms(posterior.prior.seed, "trials", rows, number)
    chosen, _ = _lowest(sites, keys, count)
    return sites[chosen], keys[chosen], rows[chosen]


def _add_errors(
    which: np.ndarray,
    trial: np.ndarray,
    centre: np.ndarray,
    spread: np.ndarray,
    rows: np.ndarray,
    used: np.ndarray,
    solver: GraphSolver,
    x: np.ndarray,
) -> None:
    errors, (held, local) = solver.comm.state[_Cells].errors, solver.local(rows)
    for block, (start, stop) in zip(local_blocks(solver.comm), solver.spans, strict=True):
        residuals = np.nan_to_num(block.state[Truth].values[:, which] - centre[which] - spread[which] * x[start:stop])
        squares = value_weights(block)[:, None] * residuals**2
        for column, own in enumerate(trial):
            errors[start:stop, own] += squares[:, column]
    errors[local] *= ~used[held]


def _sum_errors(comm: Communicator) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each block, its sites and their sums."""
    cells, parts = comm.state.pop(_Cells), []
    for start, stop in comm.state[LocalDesign].posterior.solver.spans:
        sites, index = np.unique(cells.sites[start:stop], return_inverse=True)
        parts.append((sites, np.column_stack([np.bincount(index, each) for each in cells.errors[start:stop].T])))
    return parts
