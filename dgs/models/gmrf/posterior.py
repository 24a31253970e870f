"""The sparse model's posterior: its means and deviations, its draws, and the variances of its weighted sums."""

import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import stdtrit

from dgs.core.seeds import generator, node_normals
from dgs.estimation.field import ALL, DRAWS_FOR_TOTALS, Draws, Factors, Field, Rows
from dgs.estimation.intraclass import intraclass_correlation
from dgs.estimation.regions import Regions
from dgs.estimation.variance_function import product
from dgs.linalg.alignment import LANES
from dgs.models.gmrf.fields import fields_of, keep
from dgs.models.gmrf.interpolation import Batch, batches, systems_of, times_covariance
from dgs.models.gmrf.learned import Learned
from dgs.models.gmrf.signals import Parameters
from dgs.models.gmrf.solver import GraphSolver, solver_of
from dgs.models.gmrf.trend import Trend, keep_predictors
from dgs.models.gmrf.variances import perturbations
from dgs.models.gmrf.white_noise import NORMALS
from dgs.models.predictors import Terms
from dgs.parallel.blocks import Block, Blocks, local_blocks
from dgs.parallel.communicator import Communicator
from dgs.parallel.partition import RowPartition

_HEADINGS = {"a": "smoothness a", "noise_variance": "noise variance", "mean": "mean", "scale": "scale"}
_DOF_WITHOUT_READINGS = 2
_DRAW_TOLERANCE, _TOTAL_TOLERANCE = 1e-3, 1e-4


@dataclass(frozen=True, eq=False)
class Covariance:
    """That of the kriging errors of one quantity's signals, for τ = 1."""

    columns: np.ndarray
    rows: np.ndarray
    weights: np.ndarray  # readings by signals; see `Parameters.batch`
    parameters: Parameters
    terms: Terms
    trend: Trend
    roots: np.ndarray  # see `Coefficients.root`
    errors: np.ndarray  # readings by signals: standardised leave-one-out ones, or NaN


@dataclass(frozen=True, eq=False)
class _System:
    """Of one signal, with the readings that one process holds."""

    column: int
    batch: Batch
    terms: Terms
    trend: Trend
    root: np.ndarray

    def directions(self, solver: GraphSolver) -> np.ndarray:
        """Collective: X root / w at the local nodes, less its mean at the readings."""
        values = np.zeros((len(solver.degrees), self.root.shape[1]))
        if not self.root.size:
            return values
        for rows, features in self.trend.at_nodes(solver, self.terms):
            values[rows] = product(features, self.root) / self.trend.amplitude(features)[:, None]
        read = np.zeros((len(values), 1))
        read[self.batch.rows - solver.first] = self.batch.precision > 0
        return values - solver.sum(read * values) / max(solver.sum(read[:, 0]), 1)


@dataclass(frozen=True, eq=False)
class _Drawn:
    values: np.ndarray  # a block's rows by signals by draws


@dataclass(frozen=True, eq=False)
class GmrfField(Field):
    learned: Mapping[str, Learned]  # by quantity
    covariances: list[Covariance]

    def kept(self, blocks: Blocks) -> "GmrfField":
        """With its arrays in `Block.columns`."""
        blocks.workers.run(keep)
        if any(each.terms for each in self.covariances):
            blocks.map(keep_predictors)
        return replace(self, learned={})

    def mean(self, block: Block, signals: slice = ALL, rows: Rows = ALL) -> np.ndarray:
        return fields_of(block).mean[rows, signals].copy()

    def std(self, block: Block, signals: slice = ALL, rows: Rows = ALL) -> np.ndarray:
        return np.sqrt(fields_of(block).variance[rows, signals])

    def draws(self, blocks: Blocks, signals: slice, numbers: range, seed: int) -> Draws:
        columns = range(len(self.names))[signals]
        blocks.map(_begin_draws, signals, len(numbers))
        for index, column in enumerate(columns):
            own_seed = int(generator(seed, "draws", zlib.crc32(self.names[column].encode())).integers(2**63))
            if systems := self._systems(blocks, column):
                blocks.workers.run_each(_draw, [(each, blocks.partition, index, numbers, own_seed) for each in systems])
        return _drawn

    def total_variances(
        self, blocks: Blocks, signals: slice, regions: Regions, seed: int, factors: Factors | None = None
    ) -> np.ndarray:
        """Exact, by a solve for each region, unless draws are fewer."""
        if len(regions) > DRAWS_FOR_TOTALS:
            return super().total_variances(blocks, signals, regions, seed, factors)
        columns = range(len(self.names))[signals]
        variances = np.full((len(regions), len(columns)), np.nan)
        for index, column in enumerate(columns):
            if systems := self._systems(blocks, column):
                arguments = [(each, blocks.partition, regions, factors) for each in systems]
                variances[:, index] = blocks.workers.run_each(_total_variances, arguments)[0]
        return variances

    def total_reach(
        self, blocks: Blocks, signals: slice, regions: Regions, shown: Field, std: np.ndarray
    ) -> np.ndarray:
        """It grows by the design effect, if held-out errors go together within regions."""
        reach = student_reach(regions.counts(blocks, partial(self._read, signals)))
        correlations = np.zeros(len(self.names))
        for each in self.covariances:
            groups = regions.of(blocks, each.rows)
            for signal in np.flatnonzero(np.isin(each.columns, np.arange(len(self.names))[signals])):
                used = ~np.isnan(errors := each.errors[:, signal])
                correlations[each.columns[signal]] = intraclass_correlation(errors[used], groups[used])
        deviations = partial(shown.std, signals=signals)
        shared = regions.sums(blocks, deviations) ** 2 - regions.sums(blocks, partial(_squares, deviations), power=2)
        shared[-1] = shared[:-1].sum(axis=0)
        return reach * np.sqrt(1 + correlations[signals] * shared.clip(0) / np.where(std > 0, std**2, np.inf))

    def describe(self) -> dict[str, str]:
        """Of several signals, the range of each parameter."""
        ranges = []
        for name, heading in _HEADINGS.items():
            values = [each[name] for each in self.parameters]
            ranges.append(f"{heading} {' to '.join(dict.fromkeys([f'{min(values):.4g}', f'{max(values):.4g}']))}")
        return {"fitted": ", ".join(ranges)}

    def _read(self, signals: slice, block: Block) -> np.ndarray:
        columns = np.arange(len(self.names))[signals]
        read = np.zeros((len(block), len(columns)))
        for each in self.covariances:
            wanted, held = (
                np.isin(each.columns, columns),
                (each.rows >= block.start) & (each.rows < block.start + len(block)),
            )
            cells = np.ix_(each.rows[held] - block.start, np.searchsorted(columns, each.columns[wanted]))
            read[cells] = each.weights[np.ix_(held, wanted)] > 0
        return read

    def _systems(self, blocks: Blocks, column: int) -> list[_System]:
        """For each worker; none if the signal has no reading."""
        for each in self.covariances:
            for signal in np.flatnonzero(each.columns == column):
                weights = each.weights[:, [signal]]
                parts = each.parameters.batch(each.rows, np.zeros(weights.shape), weights).split(blocks)
                return [_System(column, part, each.terms, each.trend, each.roots[signal]) for part in parts]
        return []


def student_reach(readings: np.ndarray) -> np.ndarray:
    """Of a total's 95% interval: only a region's own readings show how it departs from the model."""
    return np.asarray(stdtrit(_DOF_WITHOUT_READINGS + readings, 0.975))


def _squares(values: Callable[[Block], np.ndarray], block: Block) -> np.ndarray:
    return values(block) ** 2


def _begin_draws(block: Block, signals: slice, count: int) -> None:
    block.state.put(_Drawn(np.repeat(fields_of(block).mean[:, signals, None], count, axis=2)))


def _drawn(block: Block) -> np.ndarray:
    return block.state[_Drawn].values


def _draw(comm: Communicator, system: _System, partition: RowPartition, index: int, numbers: range, seed: int) -> None:
    solver, batch = solver_of(comm, partition), system.batch
    nodes, read, directions = len(solver.degrees), batch.rows - solver.first, system.directions(solver)
    for part in batches(len(numbers), solver.nodes):
        own = numbers[part[0] : part[-1] + 1]
        systems = systems_of(solver, batch, len(own), True)
        cg = solver.work_space(systems, len(own))
        for at in range(0, len(own), LANES):
            b = perturbations(solver, batch, LANES, seed, own[at] // LANES, NORMALS)[0][:, own[at] % LANES :]
            cg.rhs[:, at : at + LANES] = b[:, : cg.rhs.shape[1] - at]
        trend = product(directions, node_normals(seed, "trend", np.arange(directions.shape[1]), own))
        cg.rhs[read, : len(own)] -= batch.precision * trend[read]
        errors = cg.solve(systems, _DRAW_TOLERANCE).checked()[:nodes, : len(own)] + trend
        for block, (start, stop) in zip(local_blocks(comm), solver.spans, strict=True):
            fields, white = fields_of(block), node_normals(seed, "nugget", block.sorted_index, own)
            scale, nugget = fields.scale[:, [system.column]], fields.nugget[:, [system.column]]
            _drawn(block)[:, index, part] += scale * errors[start:stop] + nugget * white


def _total_variances(
    comm: Communicator, system: _System, partition: RowPartition, regions: Regions, factors: Factors | None
) -> np.ndarray:
    """cᵀΣc, and the parts of the trend and the nugget. A region with a node that has no deviation has none."""
    solver, signal, batch = solver_of(comm, partition), slice(system.column, system.column + 1), system.batch
    weights, white = [], []
    for block in local_blocks(comm):
        fields, factor = fields_of(block), 1 if factors is None else factors(block, signal)
        scale, nugget = (factor * each[:, signal].astype(float) for each in (fields.scale, fields.nugget))
        weights.append((regions.weights(block) * np.nan_to_num(scale).T).tocsr())
        white.append(regions.weights(block).power(2) @ (nugget**2 + 0 * scale)[:, 0])
    variances, directions = comm.allreduce_blocks(white), system.directions(solver)
    read = batch.rows - solver.first
    for part in batches(len(regions), solver.nodes):
        c = np.vstack([np.empty((0, len(part))), *(each[part].toarray().T for each in weights)])
        solved = times_covariance(solver, batch, True, c, _TOTAL_TOLERANCE)
        variances[part] += solver.sum(c * solved)
        c[read] -= batch.precision * solved[read]
        missed = comm.allreduce_blocks([product(c[slice(*span)].T, directions[slice(*span)]) for span in solver.spans])
        variances[part] += (missed**2).sum(axis=1)
    return variances
