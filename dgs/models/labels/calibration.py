"""From scores to probabilities, by a softmax whose temperature is fitted to held-out labels.

References: Guo, Pleiss, Sun and Weinberger, "On calibration of modern neural networks" (2017); Platt, "Probabilistic
outputs for support vector machines" (1999), for the targets that keep a few lucky labels from giving certainty.
"""

import numpy as np
from scipy.special import log_softmax, softmax

_INVERSE_TEMPERATURES = np.geomspace(0.1, 50, 200)
PRIOR_MEDIAN, _PRIOR_LOG_STD = 3.0, 0.7
_QUANTILE = 0.05


def probabilities(scores: np.ndarray, inverse_temperature: float) -> np.ndarray:
    return softmax(inverse_temperature * _bounded(scores), axis=1)


def fit_inverse_temperature(held_out_scores: np.ndarray, codes: np.ndarray) -> float:
    """A low quantile of its posterior, so that few labels err toward doubt. The prior is log-normal."""
    count, classes = held_out_scores.shape
    doubt, scores = 1 / (count + 2), _bounded(held_out_scores)
    targets = np.where(codes[:, None] == np.arange(classes), 1 - doubt, doubt / max(classes - 1, 1))
    fit = [(targets * log_softmax(value * scores, axis=1)).sum() for value in _INVERSE_TEMPERATURES]
    prior = -((np.log(_INVERSE_TEMPERATURES / PRIOR_MEDIAN) / _PRIOR_LOG_STD) ** 2) / 2
    return float(np.interp(_QUANTILE, softmax(fit + prior).cumsum(), _INVERSE_TEMPERATURES))


def _bounded(scores: np.ndarray) -> np.ndarray:
    """Scores peak beside a label, far more than the certainty does."""
    return scores / np.sqrt(1 + np.einsum("ij,ij->i", scores, scores))[:, None]
