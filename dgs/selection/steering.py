"""What is known of the signal when the nodes are picked."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from dgs.parallel.blocks import Block


class Objective(Protocol):
    """What the sparse model's rounds lower: the squared error after readings at `rows`, summed with importance."""

    def update(self, rows: np.ndarray) -> float:
        """Leave each node's gain on the workers. Returns the error, perhaps roughly."""

    def measure(self, rows: np.ndarray) -> float:
        """The error as it is reported."""

    def growth(self, picks: int, usual: float) -> float:
        """The factor by which the next round may multiply the picks."""

    def release(self) -> None:
        """Give back what the workers hold for it."""


@dataclass(frozen=True, eq=False)
class Steering:
    # The rows that were read. They inform the picks and keep the spacing, but count toward no limit.
    read: np.ndarray = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    # A factor on the importance of each of a block's nodes. It runs on the workers.
    importance: Callable[[Block], np.ndarray] | None = None
    # Which of a block's nodes have an error that counts at all. It runs on the workers.
    counted: Callable[[Block], np.ndarray] | None = None
    variance_scale: float = 1  # from a spectral model's variances to the signal's
    objective: Objective | None = None  # in place of Tr(GΣ), under the sparse model


BLIND = Steering()
