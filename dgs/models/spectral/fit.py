"""From readings to an estimator."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from scipy.special import chdtri, ndtri, stdtrit

from dgs.core.errors import warn
from dgs.core.formatting import format_list
from dgs.models.protocol import Outlier, Readings
from dgs.models.spectral.estimator import SpectralEstimator, features_of
from dgs.models.spectral.parameters import SpectralParameters
from dgs.models.spectral.priors import square_root
from dgs.models.spectral.regression import Regression, Solution
from dgs.parallel.blas import single_threaded_blas
from dgs.parallel.blocks import Block, Blocks

# Under the smooth model a signal may scatter less than assumed, or more. Its readings choose among these factors, and
# each step away from 1 must raise their log-likelihood by _STEP_COST.
_LEVELS = (1.0, 1 / 4, 4.0, 1 / 16, 1 / 64, 1 / 256)
_STEP_COST = 1.5
_FALSE_ALARMS = 1e-5  # for each signal that follows the model


def fit_readings(
    blocks: Blocks, model: SpectralParameters, readings: Readings, drop_outliers: bool
) -> SpectralEstimator:
    model.check_reading_count(len(readings.rows))
    with single_threaded_blas():
        sensors = Sensors(blocks, model, readings.rows)
        fitted = sensors.fit(readings.values)
        cleaned, outliers = _screen(sensors, fitted, readings.ids, readings.names)
    _warn(model, cleaned, outliers, readings.names, drop_outliers)
    return sensors.estimator(cleaned if drop_outliers else fitted, readings.names, outliers)


@dataclass(frozen=True, eq=False)
class _Fit:
    values: np.ndarray
    centres: np.ndarray  # what was taken off each signal before solving, to keep its digits
    levels: np.ndarray
    solution: Solution
    freedom: np.ndarray  # readings less the offset


class Sensors:
    """The model at the nodes that have readings."""

    def __init__(self, blocks: Blocks, model: SpectralParameters, rows: np.ndarray) -> None:
        """`rows` ascend."""
        self.model, self.rows, self.root = model, rows, square_root(model.prior)
        u, self.scatter, self.mean = blocks.at_rows(_at_sensors, rows, model)
        self.free = int(model.standardised)
        features = features_of(model, u, self.root)
        levels = _LEVELS if self.free else (1.0,)
        self.regressions = {level: Regression.of(features, level * self.scatter, self.free) for level in levels}

    def fit(self, values: np.ndarray) -> _Fit:
        counts = (~np.isnan(values)).sum(axis=0)
        centres = np.nansum(values, axis=0) / np.maximum(counts, 1) * self.free
        centred, freedom = values - self.mean[:, None] - centres, counts - self.free
        best = self.regressions[1.0].solve(centred)
        chosen, lowest = np.ones(len(counts)), _surprise(best, freedom, 1.0)
        for level, regression in list(self.regressions.items())[1:]:
            # Only a signal that gained from the step before can gain from this one.
            signals = np.flatnonzero((chosen == min(4 * level, 1)) & (best.misfit > 0))
            solution = regression.solve(centred[:, signals])
            surprise = _surprise(solution, freedom[signals], level)
            better = surprise < lowest[signals]
            for name, array in vars(best).items():
                array[..., signals[better]] = getattr(solution, name)[..., better]
            chosen[signals[better]], lowest[signals[better]] = level, surprise[better]
        return _Fit(values, centres, chosen, best, freedom)

    def estimator(self, fitted: _Fit, names: list[str], outliers: list[Outlier]) -> SpectralEstimator:
        coefficients, offsets, scales = fitted.solution.coefficients, fitted.centres, np.ones(len(names))
        if self.free:
            offsets = np.where(fitted.freedom < 0, np.nan, offsets + coefficients[-1])
            # The scale is itself estimated. Student's t widens ±1.96 standard deviations to a 95% interval again.
            freedom = np.where(fitted.freedom > 0, fitted.freedom, np.nan)
            scales = fitted.solution.misfit / freedom * (stdtrit(freedom, 0.975) / ndtri(0.975)) ** 2
        coefficients = self.root @ coefficients[: self.root.shape[1]]
        regressions = {level: self.regressions[level] for level in np.unique(fitted.levels)}
        parts = (self.root, coefficients, offsets, scales, fitted.levels, regressions, outliers)
        return SpectralEstimator(self.model, names, self.rows, fitted.values, *parts)


def _at_sensors(block: Block, places: np.ndarray, model: SpectralParameters) -> tuple[np.ndarray, ...]:
    return block.u[places], model.residual_variance(block)[places], model.mean_at(block)[places]


def _surprise(solution: Solution, freedom: np.ndarray, level: float) -> np.ndarray:
    """Minus the log-likelihood at the best offset and scale, plus the cost of the level."""
    likelihood = (solution.log_determinant + freedom * np.log(solution.misfit + 1e-300)) / 2
    return likelihood + _STEP_COST * abs(np.log(level) / np.log(4))


def _scores(sensors: Sensors, fitted: _Fit) -> np.ndarray:
    """How far each reading is from what the others predict, in standard deviations; NaN where they cannot tell."""
    solution, others = fitted.solution, np.where(fitted.freedom > 1, fitted.freedom - 1, np.nan)
    scores = solution.residuals / np.sqrt(solution.slack)
    scale = (solution.misfit - scores**2) / others  # as the others see it
    # Readings that agree to the last digit are no evidence of a tiny scale.
    rounding = (1e-9 * np.abs(fitted.centres)) ** 2 + 1e-12 * solution.misfit + 1e-300
    scale = np.maximum(scale, rounding) if sensors.free else np.fmax(scale, 1)
    return np.where(np.isnan(fitted.values) | (solution.slack < 1e-10), np.nan, scores / np.sqrt(scale))


def _screen(sensors: Sensors, fitted: _Fit, ids: pa.Array, names: list[str]) -> tuple[_Fit, list[Outlier]]:
    """Take out the worst reading and look again, since one bad reading makes its neighbours look bad too."""
    outliers: list[Outlier] = []
    for _ in range(min(8, len(ids) // 4)):
        scores = _scores(sensors, fitted)
        flagged = _contradicted(sensors, fitted, np.abs(scores))
        if not flagged.any():
            break
        solution = fitted.solution
        for node, signal in np.argwhere(flagged):
            error = solution.residuals[node, signal] / solution.slack[node, signal]
            reading = float(fitted.values[node, signal])
            expected = float(reading - error * np.sqrt(sensors.scatter[node] * fitted.levels[signal]))
            outliers.append(Outlier(ids[node].as_py(), names[signal], reading, expected, float(scores[node, signal])))
        fitted = _refit(sensors, fitted, flagged)
    return fitted, sorted(outliers, key=lambda outlier: -abs(outlier.score))


def _contradicted(sensors: Sensors, fitted: _Fit, scores: np.ndarray) -> np.ndarray:
    known, scores = ~np.isnan(scores), np.nan_to_num(scores)
    # A sensor that is well off in most of many signals is broken, even if no one reading would prove it.
    suspicion = np.where(known.sum(axis=1) >= 10, (scores > 3).sum(axis=1) / np.maximum(known.sum(axis=1), 1), 0)
    if suspicion.max() > 0.5:
        return known & (np.arange(len(scores)) == np.where(suspicion > 0.5, scores.sum(axis=1), 0).argmax())[:, None]
    tail = _FALSE_ALARMS / 2 / np.maximum(fitted.freedom, 1)
    limits = -stdtrit(np.maximum(fitted.freedom - 1, 1), tail) if sensors.free else -ndtri(tail)
    return (scores > limits) & (np.arange(len(scores))[:, None] == scores.argmax(axis=0))


def _refit(sensors: Sensors, fitted: _Fit, flagged: np.ndarray) -> _Fit:
    """Without the flagged readings. Signals that have none are not solved again."""
    signals = np.flatnonzero(flagged.any(axis=0))
    part = sensors.fit(np.where(flagged, np.nan, fitted.values)[:, signals])

    def merged(whole: object, name: str, new: object) -> np.ndarray:
        array = getattr(whole, name).copy()
        array[..., signals] = getattr(new, name)
        return array

    solution = Solution(**{name: merged(fitted.solution, name, part.solution) for name in vars(part.solution)})
    return _Fit(**{name: merged(fitted, name, part) for name in vars(part) if name != "solution"}, solution=solution)


def _warn(model: SpectralParameters, fitted: _Fit, outliers: list[Outlier], names: list[str], dropped: bool) -> None:
    def signals(mask: np.ndarray) -> str:
        return format_list([names[signal] for signal in np.flatnonzero(mask)])

    smooth = model.standardised
    if (empty := np.isnan(fitted.values).all(axis=0)).any():
        warn(f"There is no reading of {signals(empty)}: the result is {'empty' if smooth else 'the prior mean'}.")
    if smooth and (single := fitted.freedom == 0).any():
        warn(f"One reading of {signals(single)} gives its level, but no standard deviation. Measure more nodes.")
    if outliers:
        worst, nodes = outliers[0], [node for node, _ in Counter(outlier.node for outlier in outliers).most_common()]
        warn(
            f"The other readings contradict {len(outliers):,} {'readings' if outliers[1:] else 'reading'} at"
            f" {'nodes' if nodes[1:] else 'node'} {format_list(nodes)}. The worst is {worst.reading:.4g}"
            f" for {worst.signal} at node {worst.node}, where they suggest {worst.expected:.4g}."
            + (" They were dropped." if dropped else " Check the sensors, or give --drop-outliers.")
        )
    freedom = np.maximum(fitted.freedom, 1)
    # A calibration below 1 narrows the intervals at other nodes. It does not say that signals themselves vary less.
    misfit = fitted.solution.misfit * min(model.diagnostics.get("calibration", 1), 1)
    if smooth:
        if (rough := (fitted.levels > 1) & (freedom >= 20)).mean() > 0.5:
            warn(
                f"The readings of {signals(rough)} are hardly smooth on this graph, so the result is little better than"
                " their mean. Check the edges and --weights, or learn the model from --history."
            )
    elif (wild := misfit > np.maximum(chdtri(freedom, 1e-4), 3 * freedom)).mean() > 0.25:
        factor = np.sqrt(np.median((misfit / freedom)[wild]))
        way_out = "raise --noise-variance or -k, or use the default model" if model.bandlimited else "renew --history"
        warn(
            f"The readings of {signals(wild)} do not fit the model: they stray {factor:.3g} times as far as it expects,"
            f" so the standard deviations are too small. Check their units, or {way_out}."
        )
