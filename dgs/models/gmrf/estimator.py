"""The fitted signals and their standard deviations, which the blocks hold."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dgs.models.protocol import ALL, Outlier
from dgs.parallel.blocks import Block


@dataclass(frozen=True, eq=False)
class Fields:
    """Nodes by signals: those of a block, or of a process."""

    mean: np.ndarray
    variance: np.ndarray


@dataclass(frozen=True, eq=False)
class GmrfEstimator:
    """It stands until the next fit on the same blocks."""

    names: list[str]
    outliers: list[Outlier]
    parameters: list[dict[str, Any]]  # of each signal, for the Laplacian whose largest weight is 1

    def mean(self, block: Block, signals: slice = ALL, rows: slice | np.ndarray = ALL) -> np.ndarray:
        return block.state[Fields].mean[rows, signals].copy()

    def std(self, block: Block, signals: slice = ALL, rows: slice | np.ndarray = ALL) -> np.ndarray:
        return np.sqrt(block.state[Fields].variance[rows, signals])
