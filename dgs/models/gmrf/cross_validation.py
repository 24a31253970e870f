"""The smoothness a and the noise of each signal, by K-fold cross-validation and a pattern search on a lattice.

A prior that prefers a little smoothness and little noise decides where the readings are too few to.
"""

import numpy as np

from dgs.core.progress import progress_bar
from dgs.core.seeds import generator
from dgs.models.gmrf.interpolation import batches, interpolate
from dgs.models.gmrf.signals import Parameters, Signals

Point = tuple[int, int]  # indices into the two lists below

_SMOOTHNESS = np.array([0, 1 / 16, 1 / 4, 1, 4, 16, 64])  # a times the typical eigenvalue
_NOISE = np.array([1 / 256, 1 / 16, 1 / 4, 1, 4, 16, 64])  # over the variance of a reading given the others
_FIRST_POINTS = [(0, 0), (0, 3), (0, 5), (2, 0), (2, 3), (3, 1), (4, 0), (5, 1)]
_PRIOR_MODE, _PRIOR_SPREAD = np.array([2, 0]), np.array([2.0, 2.5])
_STATED_NOISE_WEIGHT = 25
_FOLDS = 8
_ENOUGH_ERRORS = 1000  # held-out ones; more are used while they cost little
_CHEAP_ENTRIES = 400_000  # nodes times folds
_MAX_MOVES = 4
_NEGLIGIBLE_GAIN = 0.01  # of the mean squared error
_MODERATE_NOISE, _GAIN_FOR_MORE_NOISE = 3, 0.02  # each step beyond this index must gain that much
_MAX_SEARCHES = 16
_TRIAL_ITERATIONS = 80


def fit_parameters(signals: Signals) -> Parameters:
    """Of more than `_MAX_SEARCHES` signals, each takes the parameters of the searched one nearest in roughness."""
    folds = _assign_folds(len(signals.rows))
    varying = np.flatnonzero(signals.spread > 0)
    searched, nearest = varying, np.arange(len(varying))
    if len(varying) > _MAX_SEARCHES:
        roughness = _roughness(signals, varying, folds)
        quantiles = np.linspace(0, len(varying) - 1, _MAX_SEARCHES).round().astype(int)
        chosen = np.argsort(roughness, kind="stable")[quantiles]
        searched, nearest = varying[chosen], abs(roughness[:, None] - roughness[chosen]).argmin(axis=1)
    best = np.empty((len(searched), 2), dtype=int)
    with progress_bar("fitting", len(searched)) as bar:
        for index, signal in enumerate(searched):
            best[index] = _search(signals, int(signal), folds)
            bar.advance()
    points = np.zeros((signals.count, 2), dtype=int)
    points[varying] = best[nearest]
    return _parameters(signals, points)


def _assign_folds(readings: int) -> np.ndarray:
    """Each run of rows gets every fold once. Rows are in a locality order, so a fold is spread evenly."""
    runs = np.tile(np.arange(_FOLDS), (-(-readings // _FOLDS), 1))
    return generator(0, "folds").permuted(runs, axis=1).ravel()[:readings]


def _parameters(signals: Signals, points: np.ndarray) -> Parameters:
    smoothness, noise = _SMOOTHNESS[points[:, 0]], _NOISE[points[:, 1]]
    return Parameters(smoothness / signals.typical_eigenvalue, noise * signals.harmonic_variance / (1 + smoothness))


def _search(signals: Signals, signal: int, folds: np.ndarray) -> Point:
    readings = int(signals.known[:, signal].sum())
    used = min(_FOLDS, max(-(-_ENOUGH_ERRORS * _FOLDS // readings), _CHEAP_ENTRIES // signals.blocks.nodes))
    errors = max(int((signals.known[:, signal] & (folds < used)).sum()), 1)
    scores: dict[Point, float] = {}
    points, best = _FIRST_POINTS, _FIRST_POINTS[0]
    for _ in range(_MAX_MOVES):
        lattice = np.tile(points, (used, 1))
        trials = np.full(len(lattice), signal), lattice, np.repeat(np.arange(used), len(points))
        squares = _held_out_squares(signals, *trials, folds).reshape(used, -1).sum(axis=0)
        penalty = _penalty(signals, np.array(points), squares / errors * signals.spread[signal] ** 2) / errors
        # A held-out reading is farther from the others than most nodes are, so short-range structure passes for noise.
        penalty += _GAIN_FOR_MORE_NOISE * np.maximum(np.array(points)[:, 1] - _MODERATE_NOISE, 0)
        before = scores.get(best, np.inf)
        scores.update(zip(points, np.nan_to_num(np.log(squares + 1e-300) + penalty, nan=np.inf), strict=True))
        best = min(scores, key=scores.__getitem__)
        points = [point for point in _neighbours(best) if point not in scores]
        if not points or scores[best] > before - _NEGLIGIBLE_GAIN:
            break
    return best


def _penalty(signals: Signals, points: np.ndarray, mse: np.ndarray) -> np.ndarray:
    """Twice the negative log prior. A stated noise speaks against the points that would explain far less by noise."""
    penalty = (((points - _PRIOR_MODE) / _PRIOR_SPREAD) ** 2).sum(axis=1)
    if signals.noise_stated:
        noise = _NOISE[points[:, 1]]
        white = mse * noise / (noise + np.sqrt(1 + noise))
        penalty += _STATED_NOISE_WEIGHT * np.log(np.maximum(signals.typical_noise / (2 * white + 1e-300), 1)) ** 2
    return penalty


def _neighbours(point: Point) -> list[Point]:
    rows, columns = (
        range(max(at - 1, 0), min(at + 2, len(axis))) for at, axis in zip(point, (_SMOOTHNESS, _NOISE), strict=True)
    )
    return [(row, column) for row in rows for column in columns]


def _roughness(signals: Signals, which: np.ndarray, folds: np.ndarray) -> np.ndarray:
    """The logarithm of the harmonic interpolant's mean squared error, over the signal's variance."""
    halves, first = folds % 2, np.zeros(len(which), dtype=int)
    squares = _held_out_squares(signals, which, np.zeros((len(which), 2), dtype=int), first, halves)
    return np.log(np.nan_to_num(squares) / np.maximum(signals.known[halves == 0][:, which].sum(axis=0), 1) + 1e-12)


def _held_out_squares(
    signals: Signals, which: np.ndarray, points: np.ndarray, held_out_fold: np.ndarray, folds: np.ndarray
) -> np.ndarray:
    """For each trial, the sum of its squared errors at the readings that it held out; NaN if it did not converge."""
    squares = np.empty(len(which))
    for trials in batches(len(which), signals.blocks.nodes):
        held_out = folds[:, None] == held_out_fold[trials]
        batch = signals.batch(which[trials], _parameters(signals, points[trials]), held_out)
        predicted = interpolate(signals.blocks, batch, signals.rough_tolerance, trial=_TRIAL_ITERATIONS)
        weights = (held_out & signals.known[:, which[trials]]) * (signals.weights / signals.relative_noise)[:, None]
        squares[trials] = (weights * (predicted - batch.values) ** 2).sum(axis=0)
    return squares
