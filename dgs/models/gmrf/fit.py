"""From readings to signals with standard deviations: fit the parameters, solve, screen for outliers, and scale."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtrit

from dgs.models.caveats import warn_of_missing_results, warn_of_outliers
from dgs.models.gmrf.cross_validation import fit_parameters
from dgs.models.gmrf.design import NOISE
from dgs.models.gmrf.estimator import Fields, GmrfEstimator
from dgs.models.gmrf.interpolation import batches, interpolate
from dgs.models.gmrf.local_scale import SMALLEST_SCALE, informative, smooth_squares
from dgs.models.gmrf.outliers import find_outliers, standardised_errors
from dgs.models.gmrf.signals import Parameters, Signals
from dgs.models.gmrf.solver import GraphSolver, solver_of
from dgs.models.gmrf.variances import LeaveOneOut, store_variances
from dgs.models.protocol import Readings
from dgs.parallel.blocks import Blocks, local_blocks
from dgs.parallel.communicator import Communicator
from dgs.parallel.partition import RowPartition

_ASSUMED_NOISE = 0.01  # of the noise and nugget together, unless the user has said how much is noise


@dataclass(frozen=True)
class Noise:
    variance: float  # where the blocks have no column for it
    stated: bool  # by the user, so that it is in the signal's units


@dataclass(frozen=True, eq=False)
class _Fit:
    signals: Signals
    parameters: Parameters
    leave_one_out: LeaveOneOut
    errors: np.ndarray  # leave-one-out, standardised


def fit_readings(
    blocks: Blocks, readings: Readings, noise: Noise, seed: int, drop_outliers: bool, given: Parameters | None = None
) -> GmrfEstimator:
    """The parameters are fitted unless they are `given`."""
    blocks.workers.run(_allocate, blocks.partition, len(readings.names))
    fit = _solve(blocks, readings, noise, seed, given)
    flagged, outliers = find_outliers(fit.signals, readings, fit.parameters, fit.errors, fit.leave_one_out)
    warn_of_outliers(outliers, drop_outliers)
    if drop_outliers and outliers:
        readings = replace(readings, values=np.where(flagged, np.nan, readings.values))
        fit = _solve(blocks, readings, noise, seed, given)
    scales = _scale_fields(fit, readings, noise)
    warn_of_missing_results(readings.names, fit.signals.known.sum(axis=0), fit.signals.spread == 0)
    return GmrfEstimator(readings.names, outliers, _describe(fit, scales))


def fit_means(blocks: Blocks, readings: Readings, noise: Noise) -> GmrfEstimator:
    """Without standard deviations and outliers, for half the work."""
    blocks.workers.run(_allocate, blocks.partition, len(readings.names))
    signals = Signals.of(blocks, readings, noise.variance)
    _store_means(signals, fit_parameters(signals))
    blocks.workers.run(_keep_readings, blocks.partition, readings.rows, readings.values)
    return GmrfEstimator(readings.names, [], [])


def _allocate(comm: Communicator, partition: RowPartition, signals: int) -> None:
    shape = len(partition.rows_of(comm)), signals
    fields = comm.state.put(Fields(np.empty(shape), np.full(shape, np.nan)))
    for block, (start, stop) in zip(local_blocks(comm), partition.spans_of(comm), strict=True):
        block.state.put(Fields(fields.mean[start:stop], fields.variance[start:stop]))


def _solve(blocks: Blocks, readings: Readings, noise: Noise, seed: int, given: Parameters | None) -> _Fit:
    signals = Signals.of(blocks, readings, noise.variance)
    parameters = given or fit_parameters(signals)
    fitted = _store_means(signals, parameters)
    leave_one_out = store_variances(signals, parameters, seed)
    errors = standardised_errors(signals, np.arange(signals.count), parameters, fitted, leave_one_out)
    return _Fit(signals, parameters, leave_one_out, errors)


def _store_means(signals: Signals, parameters: Parameters) -> np.ndarray:
    """Returns the standardised means at the readings."""
    fitted = np.empty(signals.values.shape)
    centre = np.where(signals.known.any(axis=0), signals.centre, np.nan)
    for which in batches(signals.count, signals.blocks.nodes):
        store = partial(_store_mean, which, centre[which], signals.spread[which])
        fitted[:, which] = interpolate(
            signals.blocks, signals.batch(which, parameters[which]), signals.tolerance, store
        )
    return fitted


def _store_mean(which: np.ndarray, centre: np.ndarray, spread: np.ndarray, solver: GraphSolver, x: np.ndarray) -> None:
    solver.comm.state[Fields].mean[:, which] = centre + spread * x


def _keep_readings(comm: Communicator, partition: RowPartition, rows: np.ndarray, values: np.ndarray) -> None:
    (held, read), mean = solver_of(comm, partition).local(rows), comm.state[Fields].mean
    mean[read] = np.where(np.isnan(values[held]), mean[read], values[held])


@dataclass(frozen=True, eq=False)
class _Scaling:
    """What turns the variances for τ = 1 of some signals into the signals' own."""

    which: np.ndarray
    rows: np.ndarray
    values: np.ndarray  # the readings as given
    read_components: list[np.ndarray]
    noise: Noise
    typical_noise: float
    noise_ratio: np.ndarray
    scale: np.ndarray  # 1/τ overall
    spread: np.ndarray
    widening: np.ndarray
    tolerance: float

    def __call__(self, solver: GraphSolver, local_excess: np.ndarray) -> None:
        fields, noise = solver.comm.state[Fields], solver.column(NOISE, self.noise.variance)
        held, local_rows = solver.local(self.rows)
        for column, signal in enumerate(self.which):
            values, spread = self.values[:, column], self.spread[column]
            if not spread:
                fields.variance[:, signal] = np.nan
                continue
            known = ~np.isnan(values[held])
            read, readings = local_rows[known], values[held][known]
            scale = self.scale[column] * np.maximum(1 + local_excess[:, column].astype(float), SMALLEST_SCALE)
            smooth = scale * fields.variance[:, signal] + (self.tolerance * spread) ** 2
            white = scale * self.noise_ratio[column]
            # White variation beyond the stated noise is the signal's own: a nugget, which a reading does measure.
            white_at_readings = white[read] * noise[read] / self.typical_noise
            variance = smooth + (np.maximum(white - self.typical_noise, 0) if self.noise.stated else white)
            variance[~np.isin(solver.components, self.read_components[column])] = spread**2
            variance = np.minimum(variance, (np.nanmax(values) - np.nanmin(values)) ** 2)
            if self.noise.stated:
                noisy = np.minimum(noise[read] / white_at_readings, 1)
                fields.mean[read, signal] = readings + noisy * (fields.mean[read, signal] - readings)
                variance[read] = noisy**2 * smooth[read] + (1 - noisy) * noise[read] * (noisy < 1)
                variance[read] += (
                    noise[read] * (1 - white_at_readings / np.maximum(noise[read], white_at_readings)) ** 2
                )
            else:
                fields.mean[read, signal], variance[read] = readings, _ASSUMED_NOISE * white_at_readings
            fields.variance[:, signal] = variance * self.widening[column]


def _scale_fields(fit: _Fit, readings: Readings, noise: Noise) -> np.ndarray:
    """Returns 1/τ of each signal."""
    signals, used = fit.signals, informative(fit.signals)
    squares = fit.errors**2 * used
    overall = squares.sum(axis=0) / np.maximum(used.sum(axis=0), 1)
    scales = overall * signals.spread**2
    # The scale and the variances are themselves estimates. Student's t makes ±1.96 deviations a 95% interval again.
    freedom = 1 / (1 / np.maximum(used.sum(axis=0) - 1, 1) + 1 / fit.leave_one_out.draws)
    widening = (stdtrit(freedom, 0.975) / ndtri(0.975)) ** 2
    for which in batches(signals.count, signals.blocks.nodes):
        scaling = _Scaling(
            which,
            signals.rows,
            readings.values[:, which],
            [np.unique(signals.components[signals.known[:, signal]]) for signal in which],
            noise,
            signals.typical_noise,
            fit.parameters.noise_ratio[which],
            scales[which],
            signals.spread[which],
            widening[which],
            signals.tolerance,
        )
        relative = squares[:, which] / np.where(overall[which] > 0, overall[which], 1)
        smooth_squares(signals, relative, used[:, which], scaling)
    return scales


def _describe(fit: _Fit, scales: np.ndarray) -> list[dict[str, Any]]:
    columns = fit.parameters.a, fit.parameters.noise_ratio * scales, fit.signals.centre, scales
    return [
        dict(zip(("a", "noise_variance", "mean", "scale"), map(float, row), strict=True))
        for row in zip(*columns, strict=True)
    ]
