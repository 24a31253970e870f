"""Ridge regression with a penalty for each group of features, chosen by the marginal likelihood (empirical Bayes).

Reference: MacKay, "Bayesian interpolation", Neural Computation 4 (1992).
"""

from dataclasses import dataclass

import numpy as np

_SIGNAL_TO_NOISE = np.array([0, *np.logspace(-0.5, 8, 18)])  # the trials for a group's coefficients
_ENTRY_PRICE = 3  # the deviance that a group must save
_SWEEPS = 3
_SCORING_STEPS = 4
_LARGEST_SCORE = 15  # so that one wild error cannot throw a step


@dataclass(frozen=True, eq=False)
class Regression:
    coefficients: np.ndarray
    root: np.ndarray  # their posterior covariance is root rootᵀ
    prior_variances: np.ndarray  # over the noise's
    degrees_of_freedom: float  # that the fit has used

    @classmethod
    def zero(cls, features: int) -> "Regression":
        return cls(np.zeros(features), np.zeros((features, 0)), np.zeros(features), 0)


def shrunken_regression(gram: np.ndarray, count: int, groups: np.ndarray) -> Regression:
    """`gram` is [X y]ᵀ K⁻¹ [X y] for `count` independent readings, whose covariance is a multiple of K."""
    gram = _semidefinite(gram)
    information, ratios = np.diag(gram)[:-1], np.zeros(len(groups))
    if not gram[-1, -1] > 0:
        return Regression.zero(len(groups))
    for _ in range(_SWEEPS):
        before = ratios
        for group in np.unique(groups[information > 0]):
            unit = 1 / information[(groups == group) & (information > 0)].mean()
            trials = [np.where(groups == group, unit * trial, ratios) for trial in _SIGNAL_TO_NOISE]
            deviances = [
                _deviance(gram, count, trial) + _ENTRY_PRICE * trial[groups == group].any() for trial in trials
            ]
            ratios = trials[int(np.argmin(deviances))]
        if np.array_equal(before, ratios):
            break
    factor = _factor(gram, ratios)
    inverse = np.linalg.inv(factor[:-1, :-1])
    root = np.eye(len(groups))[:, ratios > 0] * np.sqrt(ratios)[:, None] @ inverse.T
    used = len(inverse) - float((inverse**2).sum())
    return Regression(root @ factor[-1, :-1], root * factor[-1, -1] / np.sqrt(count), ratios, used)


def log_variance_regression(features: np.ndarray, squares: np.ndarray, groups: np.ndarray) -> Regression:
    """Coefficients c such that the mean of `squares` goes with exp(features c): a gamma model, by Fisher scoring."""
    if not squares.any():
        return Regression.zero(len(groups))
    squares = squares / squares.mean()
    centred, response = features - features.mean(axis=0), np.log(squares + 0.01)
    centred[:, np.ptp(features, axis=0) == 0] = 0
    for _ in range(1 + _SCORING_STEPS):
        columns = np.column_stack([centred, response - response.mean()])
        found = shrunken_regression(columns.T @ columns, len(squares) - 1, groups)
        if not found.coefficients.any():
            break
        logs = centred @ found.coefficients
        relative = squares * np.exp(-logs)
        response = logs + np.minimum(relative / relative.mean(), _LARGEST_SCORE)
    return found


def _semidefinite(gram: np.ndarray) -> np.ndarray:
    """Iterative solves leave it a little unsymmetric and indefinite."""
    scale = np.sqrt(np.maximum(np.diag(gram), 0))
    outer = np.outer(scale, scale)
    values, vectors = np.linalg.eigh((gram + gram.T) / 2 / np.where(outer > 0, outer, np.inf))
    return (vectors * np.maximum(values, 1e-12)) @ vectors.T * outer


def _factor(gram: np.ndarray, ratios: np.ndarray) -> np.ndarray:
    """Cholesky's, for the features in use scaled to a unit prior. Its last entry is the residual's norm."""
    kept, scale = np.append(ratios > 0, True), np.sqrt(np.append(ratios[ratios > 0], 1))
    prior = np.diag(np.append(np.ones(len(scale) - 1), 0))
    return np.linalg.cholesky(gram[np.ix_(kept, kept)] * np.outer(scale, scale) + prior)


def _deviance(gram: np.ndarray, count: int, ratios: np.ndarray) -> float:
    logs = 2 * np.log(np.diag(_factor(gram, ratios)))
    return float(logs[:-1].sum() + count * logs[-1])
