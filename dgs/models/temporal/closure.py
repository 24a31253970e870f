"""Close stations on trial: at the latest times, which the model has not seen, only those that it picks are read.

Gaps within the history flatter it. They are short, and lie between readings; and picks seek out the places where its
covariance is too hopeful. Nor can it show changes slower than itself, so later the open stations are tried in turn.

Reference: Tashman, "Out-of-sample tests of forecasting accuracy", International Journal of Forecasting 16 (2000).
"""

from dataclasses import replace

import numpy as np

from dgs.core.seeds import generator
from dgs.models.temporal.dense import DenseSpectrum
from dgs.models.temporal.design import Errors
from dgs.models.temporal.gaps import ROUGH_TOLERANCE, Gaps, Precision, first_guess
from dgs.models.temporal.holdout import CLOSED_SHARE
from dgs.models.temporal.series import Series
from dgs.models.temporal.uncertainty import (
    DRAWS_WORK,
    Deviations,
    Map,
    conformal_factor,
    deviations,
    excess_in_gaps,
    trust_in,
)

_FOLDS, _ENOUGH_STATIONS = 4, 20


def tried_with_closures(
    series: Series, precision: Precision, table: np.ndarray, latest: np.ndarray, seed: int, run: Map
) -> Series:
    """With the scale of the errors at closed stations, for their intervals and for the error that picks state."""
    assert series.validation is not None
    spectrum, transform = series.validation.spectrum, series.transform
    stations = _read_before_and_at(~np.isnan(table), latest)
    if not (count := int(CLOSED_SHARE * len(stations))):
        return series
    if isinstance(spectrum, DenseSpectrum):
        stations = stations[_left_by_greedy(spectrum, precision, stations, count)]
    else:
        stations = generator(seed, "closed").permutation(stations)[:count]
    cells, filled, found = _closed(series, precision, table, stations, latest, seed, run)
    estimates, truth, trust = filled.take(cells), table.take(cells), trust_in(min(count, len(latest)))
    rows, steps = np.divmod(cells, table.shape[1])
    calibration = series.calibration.with_closed(found, estimates - truth, steps, trust)
    means, stds = transform.moments(estimates, calibration.applied(found, closed=True))
    errors, slopes = means - transform.inverse(truth), transform.slopes_squared(filled.mean(axis=1), filled.var(axis=1))
    inflation = (errors @ errors + 1e-300) / (slopes[rows] @ found.model**2 + 1e-300)
    in_gaps, _, unread = series.scores.excess
    scores = replace(
        series.scores,
        inflation=float(inflation**trust * series.scores.inflation ** (1 - trust)),
        excess=(in_gaps, excess_in_gaps(errors, stds, cells, table.shape[1], trust), unread),
    )
    return replace(series, calibration=calibration, scores=scores)


def widening_since(
    series: Series, precision: Precision, table: np.ndarray, latest: np.ndarray, seed: int, run: Map
) -> float:
    """Of closed stations' deviations at the `latest` times: what the open ones need in cross-validation, at least 1."""
    stations, sizes, tried = _read_before_and_at(~np.isnan(table), latest), [], 0
    if len(stations) < 2:
        return 1
    for fold in range(min(_FOLDS, len(stations))):
        cells, filled, found = _closed(series, precision, table, rows := stations[fold::_FOLDS], latest, seed, run)
        sizes.append(abs(filled.take(cells) - table.take(cells)) / series.calibration.applied(found, closed=True))
        if (tried := tried + len(rows)) >= _ENOUGH_STATIONS:
            break
    return max(conformal_factor(np.concatenate(sizes)), 1)


def _read_before_and_at(read: np.ndarray, latest: np.ndarray) -> np.ndarray:
    return np.flatnonzero(read[:, latest].any(axis=1) & np.delete(read, latest, axis=1).any(axis=1))


def _closed(
    series: Series, precision: Precision, table: np.ndarray, rows: np.ndarray, steps: np.ndarray, seed: int, run: Map
) -> tuple[np.ndarray, np.ndarray, Deviations]:
    """The flat indices of the readings at these rows and steps; the table filled without them; their deviations."""
    read, closed = ~np.isnan(table), np.zeros(table.shape, bool)
    closed[np.ix_(rows, steps)] = True
    cells, gaps = np.flatnonzero(closed & read), Gaps(precision, closed | ~read)
    filled = gaps.fill(first_guess(np.where(closed, np.float32(np.nan), table)), ROUGH_TOLERANCE)
    return cells, filled, deviations(gaps, filled, cells, series.transform.zero, seed, DRAWS_WORK / 8, run)


def _left_by_greedy(spectrum: DenseSpectrum, precision: Precision, stations: np.ndarray, count: int) -> np.ndarray:
    """A mask of so many stations. The picks go by the covariance within one snapshot."""
    passing = spectrum.band_covariances(precision.network, spectrum.weights * np.isfinite(spectrum.time.memories))
    covariance = passing.sum(axis=0).real * precision.scale * precision.scale[:, None]
    errors, left = Errors(covariance[np.ix_(stations, stations)][None]), np.ones(len(stations), bool)
    while left.sum() > count:
        best = np.where(left, errors.gains(np.ones(len(left))), -1).argmax(axis=0, keepdims=True)
        errors, left[best] = errors.given(best), False
    return left
