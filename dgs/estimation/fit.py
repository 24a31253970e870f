"""From a table of readings to an estimator."""

import numpy as np
import pyarrow as pa

from dgs.estimation.readings import match_readings
from dgs.models.spectral.estimator import SpectralEstimator
from dgs.models.spectral.model import SpectralModel
from dgs.parallel.blocks import Blocks


def fit(
    blocks: Blocks,
    model: SpectralModel,
    ids: pa.Array,
    values: np.ndarray,
    names: list[str],
    *,
    drop_outliers: bool = False,
) -> SpectralEstimator:
    return model.fit(blocks, match_readings(blocks, ids, values, names), drop_outliers=drop_outliers)
