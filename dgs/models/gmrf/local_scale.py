"""The scale 1/τ as it varies over the graph: a local average of the squared standardised leave-one-out errors."""

import numpy as np

from dgs.models.gmrf.interpolation import Batch, Consumer, interpolate
from dgs.models.gmrf.signals import Signals
from dgs.models.gmrf.strata import STRATA

_SMOOTHING = 3  # the noise of the averaging, over the variance of a reading given the others
_PRIOR_READINGS = 3  # how many readings' worth of pull the overall scale has in each component
_EXPONENTS, _EXPONENT_SPREAD = np.linspace(-1, 2, 31), 0.3
SMALLEST_SCALE = 1e-3  # of the overall one: the solver's tolerance
_SCREENING_TOLERANCE = 0.03  # of a scale that only decides on outliers


def informative(signals: Signals) -> np.ndarray:
    """A reading that is alone in its component has no neighbour to differ from. If all are, they count."""
    _, components = np.unique(signals.components, return_inverse=True)
    counts = np.zeros((components.max() + 1, signals.count), dtype=int)
    np.add.at(counts, components, signals.known)
    accompanied = signals.known & (counts[components] > 1)
    return np.where(accompanied.any(axis=0), accompanied, signals.known)


def stratum_factors(signals: Signals, squares: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Strata by signals: the scale as a power of the degree, by penalised maximum likelihood."""
    octaves = np.clip(np.arange(STRATA), signals.strata.min(), signals.strata.max()) - signals.strata.mean()
    factors = 2 ** np.outer(octaves, _EXPONENTS)
    sums, counts = np.zeros((2, STRATA, signals.count))
    np.add.at(sums, signals.strata, squares * used)
    np.add.at(counts, signals.strata, used)
    deviance = counts.sum(axis=0) * np.log((1 / factors).T @ sums + 1e-300) + np.log(factors).T @ counts
    return factors[:, (deviance + (_EXPONENTS[:, None] / _EXPONENT_SPREAD) ** 2).argmin(axis=0)]


def smooth_squares(
    signals: Signals, relative_squares: np.ndarray, used: np.ndarray, consumer: Consumer | None = None
) -> np.ndarray:
    """The local scale over the overall one, less 1, at the readings. The arguments have a column for each signal."""
    precision, count = 1 / (_SMOOTHING * signals.harmonic_variance), used.shape[1]
    levels = np.full(count, _PRIOR_READINGS * precision)
    batch = Batch(signals.rows, np.where(used, relative_squares - 1, 0), used * precision, np.zeros(count), levels)
    return interpolate(signals.blocks, batch, SMALLEST_SCALE if consumer else _SCREENING_TOLERANCE, consumer)
