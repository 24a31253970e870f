"""Signals that cannot be negative, fitted as log(y + c).

The estimate is the posterior median, and its standard deviation that of the delta method: (estimate + c) times the
logarithm's. Reference: Box and Cox, "An analysis of transformations", J. R. Statist. Soc. B 26 (1964).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from dgs.core.errors import InputError
from dgs.core.progress import progress
from dgs.models.protocol import ALL, Estimator, Outlier
from dgs.parallel.blocks import Block

Fit = Callable[[pa.Array, np.ndarray, list[str]], Estimator]  # of ids, values and names

_OFFSETS_SHOWN = 5
_LARGEST_LOG = 700  # whose exponential is finite


@dataclass(frozen=True, eq=False)
class LogEstimator:
    logarithms: Estimator
    names: list[str]
    offsets: np.ndarray  # c, of each signal

    @property
    def outliers(self) -> Sequence[Outlier]:
        restored = []
        for each in self.logarithms.outliers:
            signal = self.logarithms.names.index(each.signal)
            reading, expected = _restore(np.array([each.reading, each.expected]), self.offsets[signal]).tolist()
            restored.append(replace(each, signal=self.names[signal], reading=reading, expected=expected))
        return restored

    def mean(self, block: Block, signals: slice = ALL, rows: slice | np.ndarray = ALL) -> np.ndarray:
        return _restore(self.logarithms.mean(block, signals, rows), self.offsets[signals])

    def std(self, block: Block, signals: slice = ALL, rows: slice | np.ndarray = ALL) -> np.ndarray:
        return (self.mean(block, signals, rows) + self.offsets[signals]) * self.logarithms.std(block, signals, rows)


def fit_logarithms(fit: Fit, ids: pa.Array, values: np.ndarray, names: list[str]) -> LogEstimator:
    values = np.asarray(values, dtype=float)
    for node, signal in np.argwhere(values < 0)[:1]:
        raise InputError(
            f"The reading of {names[signal]} at node {ids[node]} is {values[node, signal]:g}, but `transform` log is"
            " for signals that cannot be negative. Correct it, name it in `missing`, or give `transform` none."
        )
    offsets = np.array([_offset(column) for column in values.T])
    for signal in np.flatnonzero(offsets)[:_OFFSETS_SHOWN]:
        progress(f"{names[signal]} has zeros, so it is fitted as log(value + {offsets[signal]:.6g})")
    return LogEstimator(fit(ids, np.log(values + offsets), [f"log({name})" for name in names]), names, offsets)


def log_interval(values: np.ndarray, reach: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`reach` is a multiple of the standard deviations of the estimates `values`."""
    shifted = np.maximum(values + offsets, np.finfo(float).tiny)
    return _restore(np.log(shifted) - reach / shifted, offsets), _restore(np.log(shifted) + reach / shifted, offsets)


def _offset(readings: np.ndarray) -> float:
    """Nothing without zeros. Otherwise the lower quartile of the others, so that the units do not matter."""
    if not (readings == 0).any():
        return 0.0
    positive = readings[(readings > 0) & np.isfinite(readings)]
    return float(np.quantile(positive, 0.25)) if len(positive) else 1.0


def _restore(logarithms: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    values = np.exp(np.minimum(logarithms, _LARGEST_LOG)) - offsets
    return np.where(values <= 1e-12 * offsets, 0, values)  # a zero comes back with rounding
