"""A fitted estimator: small enough to send to every block, where it gives the signals and their uncertainty."""

from dataclasses import dataclass

import numpy as np

from dgs.models.protocol import ALL, Outlier
from dgs.models.spectral.parameters import MEAN, SpectralParameters
from dgs.models.spectral.regression import Regression
from dgs.parallel.blocks import Block


@dataclass(frozen=True, eq=False)
class SpectralEstimator:
    model: SpectralParameters
    names: list[str]
    rows: np.ndarray  # of the readings, ascending
    values: np.ndarray  # readings by signals, with NaN for a gap
    root: np.ndarray  # of the prior
    coefficients: np.ndarray  # basis vectors by signals
    offsets: np.ndarray
    scales: np.ndarray  # of each signal's variances
    levels: np.ndarray  # each signal's factor on the scatter
    regressions: dict[float, Regression]  # by level
    outliers: list[Outlier]

    def mean(self, block: Block, signals: slice = ALL, rows: slice | np.ndarray = ALL) -> np.ndarray:
        """The block's `rows` by `signals`."""
        estimates = block.u[rows] @ self.coefficients[:, signals]
        estimates += self.offsets[signals]
        if MEAN in block.columns:
            estimates += block.columns[MEAN][rows, None]
        places, readings = self._measured(block, signals, rows)
        estimates[places] = np.where(np.isnan(readings), estimates[places], readings)
        return estimates

    estimate = mean

    def std(self, block: Block, signals: slice = ALL, rows: slice | np.ndarray = ALL) -> np.ndarray:
        features = features_of(self.model, block.u[rows], self.root)
        gaps, levels = np.isnan(self.values[:, signals]), self.levels[signals]
        variances = np.empty((len(features), len(levels)))
        for level in np.unique(levels):
            variances[:, levels == level] = self.regressions[level].variances(features, gaps[:, levels == level])
        variances += self.model.nugget_at(block)[rows, None] * levels
        places, readings = self._measured(block, signals, rows)
        noise = self.model.noise_at(block)[rows][places, None] * levels
        variances[places] = np.where(np.isnan(readings), variances[places], noise)
        variances *= self.scales[signals]
        return np.sqrt(variances, out=variances)

    def _measured(self, block: Block, signals: slice, rows: slice | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The places among `rows` that return their readings, and those readings."""
        wanted = np.arange(0) if self.model.bandlimited else np.arange(block.start, block.start + len(block))[rows]
        found = np.minimum(np.searchsorted(self.rows, wanted), len(self.rows) - 1)
        places = np.flatnonzero(self.rows[found] == wanted)
        return places, self.values[found[places], signals]


def features_of(model: SpectralParameters, u: np.ndarray, root: np.ndarray) -> np.ndarray:
    """The smooth model has one more feature, for the offset."""
    return np.column_stack([u @ root, np.ones(len(u))]) if model.standardised else u @ root
