"""Signals that cannot be negative: a Gaussian field, with each node's value passed through a rising function.

Reference: Chilès and Delfiner, Geostatistics, 2nd edition (2012), chapter 6, on such an anamorphosis.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import ndtri

from dgs.core.errors import InputError
from dgs.estimation.field import ALL, Draws, Factors, Field, Rows, runs_of_draws, shared_with
from dgs.estimation.marginals import CensoredNormal, LogNormal, Marginals
from dgs.estimation.readings import Measured, Readings
from dgs.estimation.regions import Regions
from dgs.parallel.blocks import Block, Blocks

_DRAWS_FOR_CURVATURE = 32
_NEGLIGIBLE_CURVATURE = 0.02  # its share of the nodes' variances, in every region
_BIAS_TRIALS = np.linspace(-0.5, 0.5, 41)


@dataclass(frozen=True, eq=False)
class _Anamorphosis(Field):
    normal: Field
    measured: Measured

    @property
    def in_columns(self) -> bool:  # type: ignore[override]
        return self.normal.in_columns

    @abstractmethod
    def marginals(self, mean: np.ndarray, std: np.ndarray, signals: slice, measured: np.ndarray) -> Marginals: ...

    def mean(self, block: Block, signals: slice = ALL, rows: Rows = ALL) -> np.ndarray:
        return self._at(block, signals, rows).mean

    def std(self, block: Block, signals: slice = ALL, rows: Rows = ALL) -> np.ndarray:
        return self._at(block, signals, rows).std

    def interval(
        self, block: Block, signals: slice = ALL, rows: Rows = ALL, level: float = 0.95
    ) -> tuple[np.ndarray, np.ndarray]:
        marginals, reach = self._at(block, signals, rows), ndtri((1 + level) / 2)
        return marginals.at(-reach), marginals.at(reach)

    def exceedance(self, block: Block, limit: float, signals: slice = ALL, rows: Rows = ALL) -> np.ndarray:
        return self._at(block, signals, rows).above(limit)

    def draws(self, blocks: Blocks, signals: slice, numbers: range, seed: int) -> Draws:
        return partial(self._drawn, signals, self.normal.draws(blocks, signals, numbers, seed), False)

    def total_variances(
        self, blocks: Blocks, signals: slice, regions: Regions, seed: int, factors: Factors | None = None
    ) -> np.ndarray:
        """The part that is linear in the Gaussian field, and from draws the rest, which is uncorrelated with it."""
        assert factors is None
        linear = self.normal.total_variances(blocks, signals, regions, seed, self._slopes)
        own, curved = np.moveaxis(regions.sums(blocks, partial(self._variances, signals), power=2), 2, 0)
        drawn = np.zeros(linear.shape)
        if (matters := curved > _NEGLIGIBLE_CURVATURE * own).any():
            for numbers in runs_of_draws(_DRAWS_FOR_CURVATURE, blocks.nodes * linear.shape[1]):
                rest = partial(self._drawn, signals, self.normal.draws(blocks, signals, numbers, seed), True)
                drawn += (regions.sums(blocks, rest) ** 2).sum(axis=2) / _DRAWS_FOR_CURVATURE
        return linear + np.maximum(curved, drawn * matters.any(axis=0))

    def describe(self) -> dict[str, str]:
        return self.normal.describe()

    def with_held_out(self) -> Field:
        if (held_out := self.normal.held_out) is None:
            return self
        marginals = self.marginals(held_out.mean, held_out.std, ALL, np.zeros(held_out.mean.shape, bool))
        return replace(
            self,
            held_out=replace(held_out, mean=marginals.mean, std=marginals.std),
            normal=replace(self.normal, held_out=None),
        )

    def _at(self, block: Block, signals: slice, rows: Rows = ALL) -> Marginals:
        mean, std = self.normal.mean(block, signals, rows), self.normal.std(block, signals, rows)
        return self.marginals(mean, std, signals, self.measured.at(block, signals, rows))

    def _per_std(self, block: Block, signals: slice) -> np.ndarray:
        std = self.normal.std(block, signals)
        return np.divide(1, std, out=np.zeros(std.shape), where=std != 0)

    def _slopes(self, block: Block, signals: slice) -> np.ndarray:
        return self._at(block, signals).slope * self._per_std(block, signals)

    def _variances(self, signals: slice, block: Block) -> np.ndarray:
        marginals = self._at(block, signals)
        return np.stack([marginals.std**2, np.maximum(marginals.std**2 - marginals.slope**2, 0)], axis=2)

    def _drawn(self, signals: slice, draws: Draws, less_linear_part: bool, block: Block) -> np.ndarray:
        marginals, errors = self._at(block, signals), np.moveaxis(draws(block), 2, 0) - self.normal.mean(block, signals)
        normal = errors * self._per_std(block, signals)
        values = marginals.at(normal) - (marginals.mean + marginals.slope * normal if less_linear_part else 0)
        return np.moveaxis(values, 0, 2)


@dataclass(frozen=True, eq=False)
class _Censored(_Anamorphosis):
    """It keeps the Gaussian field's means, so they add up as they did, and its deviations."""

    bounded: np.ndarray  # of each signal

    def marginals(self, mean: np.ndarray, std: np.ndarray, signals: slice, measured: np.ndarray) -> Marginals:
        return CensoredNormal(mean, std, self.bounded[signals], measured)

    def total_interval(
        self, blocks: Blocks, signals: slice, regions: Regions, total: np.ndarray, std: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """It reaches down by as much as the bound has raised the nodes' means, since those errors all have one sign."""
        unraised = regions.sums(blocks, partial(self.normal.mean, signals=signals))
        lower, upper = (CensoredNormal(each, std, self.bounded[signals]) for each in (unraised, total))
        reach = self.normal.total_reach(blocks, signals, regions, self, std)
        return lower.at(-reach), upper.at(reach)


@dataclass(frozen=True, eq=False)
class _Exponential(_Anamorphosis):
    offsets: np.ndarray  # of each signal
    biases: np.ndarray  # of each signal's logarithms, over their variances

    def marginals(self, mean: np.ndarray, std: np.ndarray, signals: slice, measured: np.ndarray) -> Marginals:
        offsets = self.offsets[signals]
        with np.errstate(divide="ignore"):
            room = np.maximum(mean - np.log(offsets), 0) / 8
        std = np.where(measured, np.minimum(std, room), std)  # so that a reading comes back as it was
        return LogNormal(mean + np.where(measured, -0.5, self.biases[signals]) * np.nan_to_num(std) ** 2, std, offsets)

    def total_interval(
        self, blocks: Blocks, signals: slice, regions: Regions, total: np.ndarray, std: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """That of a lognormal number with the same moments (Fenton, 1960), but down to 0 if readings of 0 occur."""
        variance = np.log1p(np.divide(std, total, out=np.zeros(std.shape), where=total != 0) ** 2)
        reach = self.normal.total_reach(blocks, signals, regions, self, std)
        lower, upper = (total * np.exp(sign * reach * np.sqrt(variance) - variance / 2) for sign in (-1, 1))
        return np.where(self.offsets[signals] > 0, np.maximum(total - reach * std, 0), lower), upper


def censored(normal: Field, readings: Readings, bounded: np.ndarray) -> Field:
    if not bounded.any():
        return normal
    return _Censored(normal.names, normal, Measured.of(readings), bounded, **shared_with(normal)).with_held_out()


def fit_logarithms(fit: Callable[[Readings], Field], readings: Readings, offset: float | None = None) -> Field:
    """Of the values plus an offset, which comes from the readings unless it is given."""
    offsets, families = np.empty(len(readings.names)), readings.families().values()
    for columns in families:
        offsets[columns] = log_offset(readings.values[:, columns]) if offset is None else offset
    normal = fit(replace(readings, values=logarithms(readings, offsets)))
    biases, outliers = np.zeros(len(offsets)), []
    if (held_out := normal.held_out) is not None:
        for columns in families:
            values, mean, std = (array[:, columns].ravel() for array in (readings.values, held_out.mean, held_out.std))
            biases[columns] = _bias(values, mean, std, offsets[columns[0]])
    for each in normal.outliers:
        found = np.maximum(np.exp([each.reading, each.expected]) - offsets[readings.names.index(each.signal)], 0)
        outliers.append(replace(each, reading=float(found[0]), expected=float(found[1])))
    shared = shared_with(replace(normal, outliers=outliers))
    return _Exponential(normal.names, normal, Measured.of(readings), offsets, biases, **shared).with_held_out()


def log_offset(values: np.ndarray) -> float:
    """Nothing without zeros. Otherwise the lower quartile of the others, so that the units do not matter."""
    if not (values == 0).any():
        return 0.0
    return float(np.quantile(values[values > 0], 0.25)) if (values > 0).any() else 1.0


def logarithms(readings: Readings, offsets: np.ndarray) -> np.ndarray:
    values = readings.values
    for node, signal in np.argwhere((values < 0) | (values + offsets == 0))[:1]:
        kind = "cannot be negative" if values[node, signal] else "are never 0, since the model was learned without a 0"
        raise InputError(
            f"The reading of {readings.names[signal]} at node {readings.ids[node]} is {values[node, signal]:g}, but"
            f" --transform log is for signals that {kind}. Correct it, name it in --missing, or give --transform none."
        )
    return np.log(values + offsets)


def _bias(values: np.ndarray, mean: np.ndarray, std: np.ndarray, offset: float) -> float:
    """That with which the held-out means add up to their readings, whatever the shape of the errors.

    Reference: Snowdon, "A ratio estimator for bias correction in logarithmic regressions", Can. J. For. Res. 21 (1991).
    """
    if not (used := np.isfinite(mean + std)).any():
        return 0.0
    mean, std = mean[used], std[used]
    sums = [LogNormal(mean + bias * std**2, std, offset).mean.sum() for bias in _BIAS_TRIALS]
    return float(np.interp(values[used].sum(), sums, _BIAS_TRIALS))
