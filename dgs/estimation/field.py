"""Signals on every node, as a model gives them. Files, tables, scores and pictures are made from this alone."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pyarrow as pa
from scipy.special import ndtr, ndtri

from dgs.core.errors import InputError
from dgs.estimation.regions import Regions
from dgs.parallel.blocks import Block, Blocks

ALL = slice(None)
Rows = slice | np.ndarray
Draws = Callable[[Block], np.ndarray]  # a block's rows by signals by draws
Factors = Callable[[Block, slice], np.ndarray]  # a block's rows by those signals

DRAWS_FOR_TOTALS = 200  # which give a standard deviation to 5%
_VALUES_AT_ONCE = 2**24


@dataclass(frozen=True)
class Outlier:
    node: Any
    signal: str
    reading: float
    expected: float  # from the other readings
    score: float  # their difference, in standard deviations


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Each reading as the others predict it. Arrays are readings by signals, and NaN where none was held out."""

    mean: np.ndarray
    std: np.ndarray
    weight: np.ndarray | float = 1  # in proportion to the unmeasured nodes that it is like
    independence: np.ndarray | float = 1  # below 1 where it was held out with its neighbours


@dataclass(frozen=True)
class Score:
    """The root mean square error at the unmeasured nodes, of one signal or of all its snapshots."""

    signal: str
    rmse: float
    low: float  # of a 95% range
    high: float
    baseline: float  # that of the readings' plain mean
    count: int  # of the values that it is about


@dataclass(frozen=True, eq=False)
class Field(ABC):
    """The posterior given some readings. Arrays are the block's `rows` by `signals`.

    It is small, and is sent to the blocks. What it needs of size N is in `Block.u` and `Block.columns`, which a result
    keeps, along with the edges.
    """

    in_columns: ClassVar[bool] = True  # whether it has added to `Block.columns`; if not, the run's blocks serve it

    names: list[str]
    outliers: Sequence[Outlier] = field(default=(), kw_only=True)
    parameters: Sequence[Mapping[str, Any]] = field(default=(), kw_only=True)  # what was fitted to each signal
    times: pa.Array | None = field(default=None, kw_only=True)  # of each signal, if they are snapshots
    quantities: list[str] | None = field(default=None, kw_only=True)  # of each signal, if there are several
    time_column: str | None = field(default=None, kw_only=True)  # as the readings name it
    classes: pa.Array | None = field(default=None, kw_only=True)  # if given, `mean` is a position in it
    held_out: HeldOut | None = field(default=None, kw_only=True)  # until `scores.scored` has made figures of it
    scores: Sequence[Score] = field(default=(), kw_only=True)
    held_out_rmse: float | None = field(default=None, kw_only=True)  # over all signals
    held_out_range: tuple[float, float] | None = field(default=None, kw_only=True)
    baseline_rmse: float | None = field(default=None, kw_only=True)  # that of the readings' plain mean
    # For each signal in a band: ‖error‖ is at most this times ‖noise‖.
    amplification: np.ndarray | None = field(default=None, kw_only=True)

    @abstractmethod
    def mean(self, block: Block, signals: slice = ALL, rows: Rows = ALL) -> np.ndarray: ...

    @abstractmethod
    def std(self, block: Block, signals: slice = ALL, rows: Rows = ALL) -> np.ndarray: ...

    def interval(
        self, block: Block, signals: slice = ALL, rows: Rows = ALL, level: float = 0.95
    ) -> tuple[np.ndarray, np.ndarray]:
        mean, reach = self.mean(block, signals, rows), self.std(block, signals, rows)
        reach = reach * ndtri((1 + level) / 2)
        return mean - reach, mean + reach

    def exceedance(self, block: Block, limit: float, signals: slice = ALL, rows: Rows = ALL) -> np.ndarray:
        """The probability that the value is above the limit."""
        return above(self.mean(block, signals, rows), self.std(block, signals, rows), limit)

    def draws(self, blocks: Blocks, signals: slice, numbers: range, seed: int) -> Draws:
        """Joint draws. `numbers` start at a multiple of 8. The result stands until the next call."""
        raise InputError("This estimate has no posterior, so it gives neither draws nor totals.")

    def total(self, blocks: Blocks, signals: slice, regions: Regions) -> np.ndarray:
        """Regions by signals."""
        return regions.sums(blocks, partial(self.mean, signals=signals))

    def total_variances(
        self, blocks: Blocks, signals: slice, regions: Regions, seed: int, factors: Factors | None = None
    ) -> np.ndarray:
        """Regions by signals: those of the weighted sums, with each value times its factor."""
        squares = []
        for numbers in runs_of_draws(DRAWS_FOR_TOTALS, blocks.nodes * len(self.names[signals])):
            errors = partial(_errors, self, signals, self.draws(blocks, signals, numbers, seed), factors)
            squares.append((regions.sums(blocks, errors) ** 2).sum(axis=2))
        return np.sum(squares, axis=0) / DRAWS_FOR_TOTALS

    def total_reach(
        self, blocks: Blocks, signals: slice, regions: Regions, shown: "Field", std: np.ndarray
    ) -> np.ndarray | float:
        """Regions by signals: how many deviations the 95% interval of a total reaches to each side.

        `std` are those of the totals of `shown`, which is this field or a transform of it.
        """
        return float(ndtri(0.975))

    def total_interval(
        self, blocks: Blocks, signals: slice, regions: Regions, total: np.ndarray, std: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """That of 95%."""
        reach = self.total_reach(blocks, signals, regions, self, std)
        return total - reach * std, total + reach * std

    def difference(self, values: np.ndarray, others: np.ndarray, signals: np.ndarray) -> np.ndarray:
        """Of two arrays with a column for each of `signals`."""
        return values - others

    @property
    def probabilities(self) -> "Field | None":
        """Of classes: a signal for each, its indicator."""
        return None

    def describe(self) -> dict[str, str]:
        """Lines for the user on what was fitted, by their headings."""
        return {}


def shared_with(other: Field) -> dict[str, Any]:
    """The keywords for a field that wraps another."""
    return {each.name: getattr(other, each.name) for each in fields(Field) if each.kw_only}


def above(mean: np.ndarray, std: np.ndarray, limit: np.ndarray | float) -> np.ndarray:
    """The probability of a normal number being above the limit. `std` may be 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(std == 0, mean > limit, ndtr((mean - limit) / std))


def runs_of_draws(count: int, values: int) -> list[range]:
    """The numbers of `count` draws of so many values each, in runs that fit in memory."""
    step = max(_VALUES_AT_ONCE // values // 8, 1) * 8
    return [range(start, min(start + step, count)) for start in range(0, count, step)]


def _errors(posterior: Field, signals: slice, draws: Draws, factors: Factors | None, block: Block) -> np.ndarray:
    errors = draws(block) - posterior.mean(block, signals)[..., None]
    return errors if factors is None else errors * factors(block, signals)[..., None]
