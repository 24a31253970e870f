"""A shrinkage estimator of the nodes' covariance: principal components, shrunk toward the graph's smooth prior.

Linear shrinkage toward a structured target is from Ledoit and Wolf, "Improved estimation of the covariance matrix of
stock returns", Journal of Empirical Finance 10 (2003). Here `validation` chooses the intensity.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dgs.models.spectral.pca import PcaStatistics, factors_of
from dgs.models.spectral.priors import NUGGET_VARIANCE
from dgs.parallel.blocks import Block


@dataclass(frozen=True)
class Shrinkage:
    """The covariance is EEᵀ + U·diag(`graph_variances`)·Uᵀ + diag(`residual_variance`), where E is `features`."""

    intensity: float = 0.9  # the weight of the target
    nugget: float = NUGGET_VARIANCE  # of the target, whose smooth part has variance 1
    local: bool = False  # whether the target follows each node's variance, or the average

    def features(self, block: Block, rows: slice, smooth: np.ndarray, statistics: PcaStatistics) -> np.ndarray:
        loadings = factors_of(block).loadings[rows].astype(float) * np.sqrt(1 - self.intensity)
        if not self.local:
            return loadings
        scales = np.sqrt(self._scales(block, rows, statistics))[:, None]
        return np.hstack([loadings, scales * block.u[rows, : len(smooth)] * np.sqrt(smooth)])

    def graph_variances(self, smooth: np.ndarray, statistics: PcaStatistics) -> np.ndarray:
        return smooth * (0 if self.local else self.intensity * statistics.mean_variance / (1 + self.nugget))

    def residual_variance(self, block: Block, statistics: PcaStatistics) -> np.ndarray:
        target = self.nugget * self._scales(block, slice(None), statistics)
        return (1 - self.intensity) * factors_of(block).residual + target

    def to_json(self) -> dict[str, Any]:
        return {"share": self.intensity, "own": self.nugget, "local": self.local}

    def _scales(self, block: Block, rows: slice, statistics: PcaStatistics) -> np.ndarray | float:
        variances: np.ndarray | float = statistics.mean_variance
        if self.local:  # a node that has been steady so far need not stay so
            variances = 0.9 * factors_of(block).variances(rows) + 0.1 * statistics.median_variance
        return self.intensity * variances / (1 + self.nugget)
