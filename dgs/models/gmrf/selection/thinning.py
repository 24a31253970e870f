"""Thinning: keep the nodes from which known signals are rebuilt best, by greedy insertion in rounds.

Keeping node j moves the estimate along its residual r_j times column j of the fitted model's posterior covariance Σ.
The squared error falls along it at the rate r_j (ΣGr)_j, which one solve gives for all nodes. This is large where the
residuals around a node agree with its own. On a rough signal the rate is large at every spike too, so there the
second-order term is taken off.

Reference: Garland and Heckbert, "Fast polygonal approximation of terrains and height fields" (1995).
"""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pyarrow as pa

from dgs.core.errors import recorded_warnings
from dgs.estimation.field import Field
from dgs.estimation.known_signal import Truth, values_at
from dgs.estimation.readings import Readings, SignalRows
from dgs.graph.lookup import ids_of, local_indices
from dgs.models.gmrf.cross_validation import search
from dgs.models.gmrf.fields import Fields
from dgs.models.gmrf.fit import fit_transformed
from dgs.models.gmrf.interpolation import Batch, batches, interpolate, times_covariance
from dgs.models.gmrf.memory import padded
from dgs.models.gmrf.prior import Gmrf
from dgs.models.gmrf.selection.objective import GmrfSteering, Objective, PosteriorTrace
from dgs.models.gmrf.selection.scores import LocalDesign, end
from dgs.models.gmrf.signals import Parameters, Signals
from dgs.models.gmrf.solver import GraphSolver
from dgs.models.gmrf.white_noise import node_signs
from dgs.models.protocol import SelectionTask
from dgs.parallel.blocks import Block, Blocks, local_blocks
from dgs.parallel.communicator import Communicator
from dgs.parallel.halo import join
from dgs.selection.nodes import selection_of

_GROWTH = 1.2
_BLIND_FRACTION = 0.1  # of m: a first estimate needs picks all over the graph
_BLIND_WITHOUT_M = 16
_REFIT_GROWTH = 2.5
_PRIOR_MODE = 2, 0  # smoother than that of a reconstruction: under a rough field, the picks would be spikes
_MOST_NOISE = 1 / 16  # of the variance of a kept value given the others
_ROUGH = 0.5  # a times the typical eigenvalue; above it, Σ has negative entries that spoil its column sums
_PROBES = 3
MEAN_TOLERANCE, _GAIN_TOLERANCE = 1e-3, 2e-2


@dataclass(frozen=True, eq=False)
class _Residuals:
    values: np.ndarray  # local nodes by signals; 0 for a gap


@dataclass(eq=False)
class TrueError(Objective):
    """Of the reconstruction of the signals that the blocks hold, averaged over each node's values."""

    blocks: Blocks
    model: Gmrf
    names: list[str]
    times: pa.Array | None
    quantities: list[str] | None
    transform: str | None
    m: int | None  # if it is known beforehand
    _fitted: dict[bytes, Parameters] = field(default_factory=dict)
    _measured: dict[tuple[bytes, float], tuple[float, float, bool]] = field(default_factory=dict)

    @property
    def _blind(self) -> int:
        return _BLIND_WITHOUT_M if self.m is None else max(int(_BLIND_FRACTION * self.m), 2)

    def update(self, rows: np.ndarray) -> float:
        workers, readings = self.blocks.workers, self.readings(rows)
        workers.run(_begin_residuals)
        if len(readings.rows):
            signals = Signals.of(self.blocks, readings, self.model.noise)
            parameters = self._parameters(rows, signals)
            for which in batches(signals.count, self.blocks.nodes):
                subtract = partial(_subtract, which, signals.centre[which], signals.spread[which], signals.rows)
                interpolate(self.blocks, signals.batch(which, parameters), MEAN_TOLERANCE, subtract)
        if len(readings.rows) < self._blind:
            PosteriorTrace(self.blocks).update(rows)
        else:  # the signal that varies most lends the others its covariance
            lead = np.argmax(signals.spread, keepdims=True)
            parts = signals.batch(lead, parameters).split(self.blocks)
            rough = parameters.a * signals.typical_eigenvalue(parameters.harmonic_variance) < _ROUGH
            shared = bool(rough), parameters.noise_ratio, self.model.seed
            workers.run_each(_update_gains, [(part, *shared) for part in parts])
        return workers.run(_squared_residuals, not len(readings.rows))[0] * self._all_over_unmeasured(rows)

    def measure(self, rows: np.ndarray) -> float:
        """By the very fit that a reconstruction makes."""
        if not len((readings := self.readings(rows)).rows):
            return self.update(rows)
        errors, _, bounded = self._reconstruct(readings, 1)
        if bounded:  # then the means depend on the deviations
            errors = self._reconstruct(readings, self.calibration(rows))[0]
        return errors * self._all_over_unmeasured(rows)

    def calibration(self, rows: np.ndarray) -> float:
        """The true squared error over the stated one. Picks of extreme values make the readings look rough."""
        if not len((readings := self.readings(rows)).rows):
            return 1
        errors, variances, _ = self._reconstruct(readings, 1)
        return errors / variances if errors and variances else 1

    def growth(self, picks: int, usual: float) -> float:
        return _GROWTH if picks >= self._blind else min(max(usual, 2), (self._blind + 0.5) / max(picks, 1))

    def release(self) -> None:
        self.blocks.workers.run(end, Fields, Truth)

    def _reconstruct(self, readings: Readings, calibration: float) -> tuple[float, float, bool]:
        """At the unmeasured nodes: the squared errors, the variances, and whether the transform has moved a mean."""
        if (key := (readings.rows.tobytes(), calibration)) not in self._measured:
            model = replace(self.model, thinned=calibration)
            with recorded_warnings(silent=True):  # a reconstruction gives them
                fields = fit_transformed(self.blocks, model, readings, self.transform, {})
            errors, variances, moved = np.sum(self.blocks.map(_squared_errors, *fields, readings.rows), axis=0)
            self._measured[key] = float(errors), float(variances), bool(moved)
        return self._measured[key]

    def _all_over_unmeasured(self, rows: np.ndarray) -> float:
        """Of the importance, so that the error is a mean over the unmeasured nodes."""
        total, picked = np.sum(self.blocks.map(_importance, rows), axis=0)
        return float(total / (total - picked)) if picked < total * (1 - 1e-12) else 1

    def readings(self, rows: np.ndarray) -> Readings:
        rows = np.sort(rows)
        values = values_at(self.blocks, rows)
        known = ~np.isnan(values).all(axis=1)
        return Readings(
            rows[known], ids_of(self.blocks, rows[known]), values[known], self.names, self.times, self.quantities
        )

    def _parameters(self, rows: np.ndarray, signals: Signals) -> Parameters:
        """Fitted to the first picks, now and then. They depend only on `rows`, so a restart finds the same."""
        count, spacing = self._blind, signals.harmonic_variance()
        while count * _REFIT_GROWTH <= len(rows):
            count = int(count * _REFIT_GROWTH)
        if len(rows) < count or not len((first := self.readings(rows[:count])).rows):
            return Parameters(0, _MOST_NOISE * spacing, spacing)
        if (key := first.rows.tobytes()) not in self._fitted:
            earlier = Signals.of(self.blocks, first, replace(self.model.noise, stated=False))
            self._fitted = {key: search(earlier, earlier.harmonic_variance(), _PRIOR_MODE)}
        # Under much noise, the picks would be extreme values that pull harder, and the next fit would find more noise.
        a, noise_ratio = self._fitted[key].a, self._fitted[key].noise_ratio
        return Parameters(
            a, min(noise_ratio, _MOST_NOISE * spacing / (1 + a * signals.typical_eigenvalue(spacing))), spacing
        )


def steer_by_signal(blocks: Blocks, model: Gmrf, signal: SignalRows, task: SelectionTask) -> GmrfSteering:
    """The blocks hold the signal already."""
    m = task.settings.m if task.settings.target_error is None and task.constraints.budget is None else None
    objective = TrueError(blocks, model, list(signal.names), signal.times, signal.quantities, task.transform, m)
    return GmrfSteering(counted=_has_value, objective=objective, terms=model.terms, of_unmeasured=True)


def _has_value(block: Block) -> np.ndarray:
    return ~np.isnan(block.state[Truth].values).all(axis=1)


def value_weights(block: Block) -> np.ndarray:
    """Of each of a node's values."""
    counts = (~np.isnan(block.state[Truth].values)).sum(axis=1)
    return selection_of(block).importance / np.maximum(counts, 1)


def _begin_residuals(comm: Communicator) -> None:
    values = [block.state[Truth].values for block in local_blocks(comm)]
    signals = max(comm.allgather(values[0].shape[1] if values else 0))
    comm.state.put(_Residuals(np.vstack([np.empty((0, signals)), *values])))


def _subtract(
    which: np.ndarray, centre: np.ndarray, spread: np.ndarray, kept: np.ndarray, solver: GraphSolver, x: np.ndarray
) -> None:
    residuals = solver.comm.state[_Residuals].values
    residuals[:, which] = np.nan_to_num(residuals[:, which] - centre - spread * x)
    residuals[solver.local(kept)[1]] = 0


def _squared_residuals(comm: Communicator, about_mean: bool) -> float:
    solver, residuals = comm.state[LocalDesign].posterior.solver, comm.state.pop(_Residuals).values
    if about_mean:
        means = solver.sum(np.nan_to_num(residuals)) / np.maximum(solver.sum(~np.isnan(residuals)), 1)
        residuals = np.nan_to_num(residuals - means)
    return float(solver.sum(join([value_weights(block) for block in local_blocks(comm)]) * (residuals**2).sum(axis=1)))


def _update_gains(comm: Communicator, batch: Batch, rough: bool, noise: float, seed: int) -> None:
    design, residuals = comm.state[LocalDesign], comm.state[_Residuals].values
    solver, weights = design.posterior.solver, join([value_weights(block) for block in local_blocks(comm)])
    right = weights[:, None] * residuals
    rates = (residuals * _times_covariance(solver, batch, right)).sum(axis=1)
    own = (right * residuals).sum(axis=1)
    gains = np.maximum(_whole_step(solver, batch, rates, own, noise, seed) if rough else rates, 0)
    design.gains = gains + 1e-6 * (solver.sum(gains) / solver.nodes or 1)  # with nothing to gain, the picks spread out
    design.exact = True


def _whole_step(
    solver: GraphSolver, batch: Batch, rates: np.ndarray, own: np.ndarray, noise: float, seed: int
) -> np.ndarray:
    """The fall in the squared error, of which `own` is each node's part.

    Probes give the means of Σ_jj and (Σ²)_jj. The column sums, which are exact, share them out among the nodes.
    """
    signs = node_signs(solver, padded(_PROBES), seed, "probes", 0)[: len(own), :_PROBES]
    solved = _times_covariance(solver, batch, np.column_stack([np.ones(len(own)), signs]))
    mean_sum, probed = solver.sum(abs(solved[:, 0])) / solver.nodes, solved[:, 1:]
    sums = np.maximum(solved[:, 0], 1e-3 * mean_sum)
    variance = np.sqrt(sums / mean_sum) * abs(solver.sum(signs * probed).mean()) / solver.nodes
    overlap = min(solver.sum(probed**2).mean() / solver.sum(variance * sums), 1)
    # A kept node returns its value, not the smoothed one.
    return 2 * rates / (variance + noise) + own * (noise**2 - overlap * variance * sums) / (variance + noise) ** 2


def _times_covariance(solver: GraphSolver, batch: Batch, right: np.ndarray) -> np.ndarray:
    parts = batches(right.shape[1], solver.nodes)
    return np.hstack(
        [times_covariance(solver, batch, not batch.a.any(), right[:, part], _GAIN_TOLERANCE) for part in parts]
    )


def _squared_errors(block: Block, estimate: Field, gaussian: Field, read: np.ndarray) -> tuple[float, float, bool]:
    """A signal that has no value at any pick counts as rebuilt by zero."""
    mean, truth, weights = np.nan_to_num(estimate.mean(block)), block.state[Truth].values, value_weights(block)
    weights[local_indices(block, read)] = 0
    errors, variances = (
        estimate.difference(mean, truth, np.arange(truth.shape[1])),
        estimate.std(block) ** 2 + 0 * truth,
    )
    moved = (mean != np.nan_to_num(gaussian.mean(block)[:, : truth.shape[1]])).any()
    return (weights * np.nansum(errors**2, axis=1)).sum(), (weights * np.nansum(variances, axis=1)).sum(), moved


def _importance(block: Block, rows: np.ndarray) -> tuple[float, float]:
    importance = selection_of(block).importance
    return importance.sum(), importance[local_indices(block, rows)].sum()
