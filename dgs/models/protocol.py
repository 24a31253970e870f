"""What selection, reconstruction, storage and the report may assume of a signal model.

A model, a posterior and an estimator are small, and are sent to the blocks. Whatever they need of size N is held by
the blocks: a model's in `Block.u` and `Block.columns`, which a run stores, and the others' in `Block.state`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pyarrow as pa

from dgs.parallel.blocks import Block, Blocks

ALL = slice(None)


@dataclass(frozen=True, eq=False)
class Readings:
    """Values at some nodes of the graph."""

    rows: np.ndarray  # ascending
    ids: pa.Array
    values: np.ndarray  # rows by signals, with NaN for a gap
    names: list[str]


@dataclass(frozen=True)
class Outlier:
    node: Any
    signal: str
    reading: float
    expected: float  # from the other readings
    score: float  # their difference, in standard deviations


class Posterior(Protocol):
    """The covariance of the signal, given readings at some nodes. It does not depend on their values."""

    def variance(self, block: Block) -> np.ndarray:
        """The expected squared error at each of the block's nodes."""

    def gains(self, block: Block) -> np.ndarray:
        """By how much one more reading at each of the block's nodes would lower Tr Σ."""


class Estimator(Protocol):
    """The posterior given the readings' values too. Arrays are the block's `rows` by `signals`."""

    @property
    def names(self) -> list[str]: ...

    @property
    def outliers(self) -> Sequence[Outlier]: ...

    def mean(self, block: Block, signals: slice = ALL, rows: slice | np.ndarray = ALL) -> np.ndarray: ...

    def std(self, block: Block, signals: slice = ALL, rows: slice | np.ndarray = ALL) -> np.ndarray: ...


class Model(Protocol):
    """A Gaussian prior on the signal, and the noise of its readings."""

    @property
    def kind(self) -> str:
        """Its name in summary.json."""

    @property
    def needs_edges(self) -> bool:
        """Whether `condition` and `fit` read `Block.adjacency`."""

    @property
    def learned_columns(self) -> int:
        """How many columns it has added to `Block.u`, after the graph's basis."""

    @property
    def units(self) -> str:
        """What its errors are measured in, to follow a number: "of the signal's standard deviation"."""

    def condition(self, blocks: Blocks, rows: np.ndarray) -> Posterior: ...

    def mse_curve(self, blocks: Blocks, rows: np.ndarray, sizes: Sequence[int]) -> np.ndarray:
        """Tr Σ after readings at `rows[:size]`, for each of `sizes`."""

    def fit(self, blocks: Blocks, readings: Readings, *, drop_outliers: bool = False) -> Estimator: ...

    def to_json(self) -> dict[str, Any]:
        """The `model` entry of summary.json."""

    def tables(self) -> dict[str, pa.Table]:
        """What a run stores beside `to_json`, by file name."""
