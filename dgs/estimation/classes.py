"""Each node's class and its probabilities, held by the blocks."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from dgs.core.errors import warn
from dgs.models.protocol import ALL, Outlier, Readings
from dgs.parallel.blocks import Block, Blocks, local_blocks
from dgs.parallel.communicator import Communicator
from dgs.parallel.partition import RowPartition

_COLUMN = "probabilities"


@dataclass(frozen=True, eq=False)
class ProbabilityEstimator:
    """A signal for each class: its indicator."""

    names: list[str]
    outliers: Sequence[Outlier] = ()

    def mean(self, block: Block, signals: slice = ALL, rows: slice | np.ndarray = ALL) -> np.ndarray:
        return block.columns[_COLUMN][rows, signals].copy()

    def std(self, block: Block, signals: slice = ALL, rows: slice | np.ndarray = ALL) -> np.ndarray:
        return np.sqrt((p := self.mean(block, signals, rows)) * (1 - p))


@dataclass(frozen=True, eq=False)
class ClassEstimator:
    """One signal: the position in `classes` of the most probable class."""

    names: list[str]
    classes: pa.Array
    accuracy: float | None  # cross-validated
    outliers: Sequence[Outlier] = ()

    @property
    def probabilities(self) -> ProbabilityEstimator:
        return ProbabilityEstimator([str(name) for name in self.classes.to_pylist()])

    def mean(self, block: Block, signals: slice = ALL, rows: slice | np.ndarray = ALL) -> np.ndarray:
        return block.columns[_COLUMN][rows].argmax(axis=1)[:, None].astype(float)

    def std(self, block: Block, signals: slice = ALL, rows: slice | np.ndarray = ALL) -> np.ndarray:
        raise TypeError("A class has no standard deviation.")

    def decoded(self, codes: Any) -> np.ndarray:
        return self.classes.to_numpy(zero_copy_only=False)[np.asarray(codes, np.int64)]


def fit_classes(blocks: Blocks, readings: Readings, classes: pa.Array) -> ClassEstimator:
    """`readings` holds positions in `classes`. The blocks give up their edges, their basis and their model."""
    from dgs.models.gmrf.solver import release_solver

    seen, codes = np.unique(readings.values[:, 0].astype(np.int64), return_inverse=True)
    accuracy, unreached = blocks.workers.run(_fit, blocks.partition, readings.rows, codes, len(seen))[0]
    release_solver(blocks)
    if len(seen) == 1:
        warn(f"Every label is {classes[seen[0]].as_py()!r}, so every node gets that class. Label more nodes.")
    elif unreached:
        warn(f"Components without a label hold {unreached:,} of the nodes. They get the most frequent class.")
    return ClassEstimator(readings.names, classes.take(seen), accuracy)


def _fit(
    comm: Communicator, partition: RowPartition, rows: np.ndarray, codes: np.ndarray, classes: int
) -> tuple[float | None, int]:
    from dgs.models.gmrf.solver import solver_of  # which loads Numba
    from dgs.models.labels.fit import class_probabilities
    from dgs.models.labels.scores import labelled_components

    solver = solver_of(comm, partition)
    probabilities, accuracy = class_probabilities(solver, rows, codes, classes)
    for block, (start, stop) in zip(local_blocks(comm), solver.spans, strict=True):
        block.columns = {_COLUMN: probabilities[start:stop]}
        block.adjacency, block.components, block.u = None, None, np.empty((len(block), 0))
    return accuracy, int(solver.sum(~labelled_components(solver, rows)))
