"""A reconstruction that is too large for an estimator to carry, as blocks of its own."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from dgs.models.protocol import ALL, Outlier
from dgs.parallel.blocks import Block, Blocks

if TYPE_CHECKING:
    from dgs.models.gmrf.estimator import GmrfEstimator


@dataclass(frozen=True, eq=False)
class HeldEstimator:
    """Its values are in `Block.columns`, which a result keeps, and which no later fit writes into."""

    names: list[str]
    outliers: Sequence[Outlier]
    parameters: list[dict[str, Any]]

    def mean(self, block: Block, signals: slice = ALL, rows: slice | np.ndarray = ALL) -> np.ndarray:
        return block.columns["mean"][rows, signals].copy()

    def std(self, block: Block, signals: slice = ALL, rows: slice | np.ndarray = ALL) -> np.ndarray:
        return np.sqrt(block.columns["variance"][rows, signals])


def hold(blocks: Blocks, estimator: "GmrfEstimator") -> HeldEstimator:
    """The blocks give up their edges, their basis and their model."""
    from dgs.models.gmrf.solver import release_solver

    blocks.map(_keep_fields_only)
    release_solver(blocks)
    return HeldEstimator(estimator.names, estimator.outliers, estimator.parameters)


def _keep_fields_only(block: Block) -> None:
    from dgs.models.gmrf.estimator import Fields

    fields = block.state.pop(Fields)
    block.columns = {"mean": fields.mean, "variance": fields.variance}
    block.adjacency, block.components, block.u = None, None, np.empty((len(block), 0))
