"""From scores to probabilities: a softmax, mixed with a uniform share for the nodes that no score explains.

Its temperature and that share, the lapse rate, are fitted to held-out labels. References: Guo, Pleiss, Sun and
Weinberger, "On calibration of modern neural networks" (2017); Wichmann and Hill, "The psychometric function" (2001).
"""

import numpy as np
from scipy.special import softmax

PRIOR_MEDIAN = 3.0  # of the inverse temperature, which is log-normal
_PRIOR_LOG_STD = 0.7
_LAPSE_PRIOR = 9  # the lapse rate is Beta(1, this)
_INVERSE_TEMPERATURES = np.geomspace(0.1, 50, 200)
_LAPSE_RATES = np.linspace(0.002, 0.5, 84)
_QUANTILE = 0.05


def probabilities(scores: np.ndarray, inverse_temperature: float, lapse_rate: float = 0) -> np.ndarray:
    return (1 - lapse_rate) * softmax(inverse_temperature * _bounded(scores), axis=1) + lapse_rate / scores.shape[1]


def calibrate(held_out_scores: np.ndarray, codes: np.ndarray) -> tuple[float, float]:
    """A low quantile of the inverse temperature's posterior, to err toward doubt; and the mean lapse rate."""
    (count, classes), lapse = held_out_scores.shape, _LAPSE_RATES[:, None]
    right = (probabilities(held_out_scores, value)[np.arange(count), codes] for value in _INVERSE_TEMPERATURES)
    log_density = np.array([np.log((1 - lapse) * each + lapse / classes).sum(axis=1) for each in right])
    log_density -= (np.log(_INVERSE_TEMPERATURES / PRIOR_MEDIAN)[:, None] / _PRIOR_LOG_STD) ** 2 / 2
    posterior = softmax(log_density + (_LAPSE_PRIOR - 1) * np.log1p(-_LAPSE_RATES))
    inverse_temperature = np.interp(_QUANTILE, posterior.sum(axis=1).cumsum(), _INVERSE_TEMPERATURES)
    return float(inverse_temperature), float(posterior.sum(axis=0) @ _LAPSE_RATES)


def _bounded(scores: np.ndarray) -> np.ndarray:
    """Scores peak beside a label, far more than the certainty does."""
    return scores / np.sqrt(1 + np.einsum("ij,ij->i", scores, scores))[:, None]
