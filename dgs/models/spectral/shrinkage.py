"""The learned covariance: principal components, mixed with the graph's smooth prior."""

from dataclasses import dataclass

import numpy as np

from dgs.models.spectral.pca import Summary, factors_of
from dgs.models.spectral.priors import OWN_VARIANCE
from dgs.parallel.blocks import Block


@dataclass(frozen=True)
class Blend:
    share: float = 0.9  # of the graph
    own: float = OWN_VARIANCE  # in the graph's part, each node's own variance beside the smooth one
    local: bool = False  # whether the graph's part follows each node's variance, or the average

    def learned(self, block: Block, rows: slice, smooth: np.ndarray, summary: Summary) -> np.ndarray:
        """E, where the nodes' covariance is EEᵀ + U·diag(`graph`)·Uᵀ + diag(`scatter`)."""
        loadings = factors_of(block).loadings[rows].astype(float) * np.sqrt(1 - self.share)
        if not self.local:
            return loadings
        scales = np.sqrt(self._scales(block, rows, summary))[:, None]
        return np.hstack([loadings, scales * block.u[rows, : len(smooth)] * np.sqrt(smooth)])

    def graph(self, smooth: np.ndarray, summary: Summary) -> np.ndarray:
        return smooth * (0 if self.local else self.share * summary.variance / (1 + self.own))

    def scatter(self, block: Block, summary: Summary) -> np.ndarray:
        return (1 - self.share) * factors_of(block).residual + self.own * self._scales(block, slice(None), summary)

    def _scales(self, block: Block, rows: slice, summary: Summary) -> np.ndarray | float:
        # A node that has been steady so far need not stay so.
        variances = 0.9 * factors_of(block).variances(rows) + 0.1 * summary.typical if self.local else summary.variance
        return self.share * variances / (1 + self.own)
