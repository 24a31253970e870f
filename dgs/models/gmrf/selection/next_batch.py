"""The next batch: pick more densely where the readings so far show large errors, and forecast the error after it.

A node's expected squared error is a local scale times the fitted model's own variance. The scale steers the picks as
importance. More readings change only the model's variance, which does not depend on their values.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dgs.core.errors import InputError
from dgs.estimation.field import ALL, Field
from dgs.estimation.readings import Measured, Readings, check_variation
from dgs.estimation.scores import doubt_of
from dgs.graph.lookup import ids_of, local_indices
from dgs.models.caveats import warn_of_outliers
from dgs.models.gmrf.fields import Fields, allocate
from dgs.models.gmrf.fit import fit_transformed
from dgs.models.gmrf.learned import Learned
from dgs.models.gmrf.posterior import Covariance
from dgs.models.gmrf.prior import Gmrf
from dgs.models.gmrf.selection.objective import GmrfSteering, Objective, PosteriorTrace
from dgs.models.gmrf.selection.scores import end
from dgs.models.gmrf.signals import Signals
from dgs.models.gmrf.variances import find_variances, forget_variances
from dgs.parallel.blocks import Block, Blocks
from dgs.selection.nodes import selection_of

_EXPONENT = 0.75  # of the scale: it is an estimate, and a smooth signal's error falls faster than the design prior's
_FLOOR = 0.02  # of the mean scale, so that a place that has looked flat so far is not given up


@dataclass(frozen=True, eq=False)
class _Calibrated:
    """A block's nodes by signals."""

    scale: np.ndarray  # 0 for a signal that shows none
    counted: np.ndarray  # not measured so far, and with a scale


@dataclass(frozen=True, eq=False)
class ExpectedError(Objective):
    """The mean squared error at the values that stay unmeasured, in the signals' units, times the total importance."""

    blocks: Blocks
    model: Gmrf
    read: np.ndarray
    covariances: list[Covariance]
    noise_ratios: np.ndarray  # of each signal
    largest: np.ndarray | float = np.inf  # variance of each

    def update(self, rows: np.ndarray) -> float:
        PosteriorTrace(self.blocks).update(rows)
        return self.measure(rows)

    def measure(self, rows: np.ndarray) -> float:
        self.store_model_variances(new := np.setdiff1d(rows, self.read))
        squares, counted, importance = np.sum(self.blocks.map(_totals, new, self.noise_ratios, self.largest), axis=0)
        return float(squares / counted * importance) if counted else 0.0

    def release(self) -> None:
        self.blocks.workers.run(end)

    def store_model_variances(self, new: np.ndarray) -> None:
        for each in self.covariances:
            rows = np.union1d(each.rows, new)
            if not len(rows):
                continue
            values = np.zeros((len(rows), len(each.columns)))
            values[np.searchsorted(rows, each.rows)] = np.where(each.weights > 0, 0, np.nan)
            signals = Signals.of(self.blocks, Readings(rows, ids_of(self.blocks, rows), values, []), self.model.noise)
            find_variances(signals, each.parameters, self.model.seed, each.columns)
        self.blocks.workers.run(forget_variances)


def steer_by_readings(
    blocks: Blocks, model: Gmrf, readings: Readings, transform: str | None, given: Mapping[str, Learned]
) -> GmrfSteering:
    check_variation(readings)
    field, gaussian = fit_transformed(blocks, model, readings, transform, given)
    if field.held_out_rmse is None:
        raise InputError("The `readings` are too few to show their errors. Name the nodes that were read in `require`.")
    warn_of_outliers(field.outliers, dropped=False)
    covariances = [each for each in gaussian.covariances if each.columns[0] < len(readings.names)]
    noise_ratios, families = np.ones(len(readings.names)), readings.families()
    for each in covariances:
        noise_ratios[each.columns] = each.parameters.noise_ratio
    variances, counts = np.sum(blocks.map(_keep_variances, field, Measured.of(readings)), axis=0)
    factors, unknown = np.zeros((2, len(readings.names)))
    for score in field.scores:  # so that the error before the batch is the one that a reconstruction states
        columns = families[score.signal]
        factors[columns] = score.rmse**2 * counts[columns].sum() / (variances[columns].sum() or 1)
        unknown[columns] = score.baseline**2 * (counts[columns] > 0)
    objective = ExpectedError(blocks, model, readings.rows, covariances, noise_ratios)
    objective.store_model_variances(readings.rows[:0])
    mean_scale = sum(blocks.map(_find_scale, noise_ratios, factors, unknown)) / blocks.nodes
    return GmrfSteering(
        readings.rows,
        _Importance(mean_scale or 1),
        objective=objective,
        terms=model.terms,
        doubt=doubt_of(field),
        of_unmeasured=True,
    )


def steer_by_learned(blocks: Blocks, model: Gmrf, learned: list[Learned]) -> GmrfSteering:
    """Before any reading: the picks are blind, but their error is that of signals like the past ones."""
    blocks.workers.run(allocate, blocks.partition, len(learned))
    blocks.map(_put_scale, np.array([each.mean_scale for each in learned]))
    nothing = np.empty(0, np.int64)
    covariances = [
        Covariance(
            np.array([column]),
            nothing,
            np.empty((0, 1)),
            each.parameters,
            (),
            each.trend,
            np.empty((1, 0, 0)),
            np.empty((0, 1)),
        )
        for column, each in enumerate(learned)
    ]
    ratios, variances = np.array(
        [(each.parameters.noise_ratio, np.exp(each.overall.log_variance)) for each in learned]
    ).T
    return GmrfSteering(
        objective=ExpectedError(blocks, model, nothing, covariances, ratios, 2 * variances),
        terms=model.terms,
        of_unmeasured=True,
    )


def _put_scale(block: Block, scales: np.ndarray) -> None:
    block.state.put(_Calibrated(np.tile(scales, (len(block), 1)), np.ones((len(block), len(scales)), bool)))


@dataclass(frozen=True)
class _Importance:
    mean_scale: float

    def __call__(self, block: Block) -> np.ndarray:
        return (block.state[_Calibrated].scale.mean(axis=1) / self.mean_scale + _FLOOR) ** _EXPONENT


def _keep_variances(block: Block, field: Field, measured: Measured) -> np.ndarray:
    """For each signal: their sum at the unmeasured nodes, and their number."""
    kept = block.state.put(_Calibrated(field.std(block) ** 2, ~measured.at(block, ALL, ALL)))
    counted = kept.counted & np.isfinite(kept.scale)
    return np.array([np.where(counted, kept.scale, 0).sum(axis=0), counted.sum(axis=0)])


def _model_variance(block: Block, noise_ratios: np.ndarray) -> np.ndarray:
    return np.nan_to_num(block.state[Fields].variance[:, : len(noise_ratios)], nan=1e100) + noise_ratios


def _find_scale(block: Block, noise_ratios: np.ndarray, factors: np.ndarray, unknown: np.ndarray) -> float:
    """A node without an estimate counts with the variance `unknown`."""
    scale, counted = vars(block.state[_Calibrated]).values()
    scale[:] = np.where(np.isnan(scale), unknown, scale * factors) / _model_variance(block, noise_ratios)
    counted &= unknown > 0
    return float(scale.mean(axis=1).sum())


def _totals(block: Block, new: np.ndarray, noise_ratios: np.ndarray, largest: np.ndarray) -> tuple[float, float, float]:
    calibrated, importance = block.state[_Calibrated], selection_of(block).stated_importance
    weights = importance[:, None] * calibrated.counted
    weights[local_indices(block, new)] = 0
    return (
        (weights * np.minimum(calibrated.scale * _model_variance(block, noise_ratios), largest)).sum(),
        weights.sum(),
        importance.sum(),
    )
