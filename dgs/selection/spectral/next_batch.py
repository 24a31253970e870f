"""The next batch under a spectral model. Readings leave its covariance as it is, but for one factor: its scale."""

import numpy as np

from dgs.models.protocol import Estimator, Posterior, Readings
from dgs.models.spectral.model import SpectralModel
from dgs.parallel.blocks import Block, Blocks
from dgs.selection.steering import Steering


def steer_spectral(blocks: Blocks, model: SpectralModel, readings: Readings) -> Steering:
    """A history or a stated prior is in the signal's units already."""
    estimator = model.fit(blocks, readings)  # which warns of readings that do not fit the model
    if not model.standardised:
        return Steering(readings.rows)
    totals = np.sum(blocks.map(_variances, estimator, model.condition(blocks, readings.rows)), axis=0)
    return Steering(readings.rows, variance_scale=float(totals[0] / totals[1]))


def _variances(block: Block, estimator: Estimator, posterior: Posterior) -> tuple[float, float]:
    fitted = estimator.std(block) ** 2
    return np.nansum(fitted), (posterior.variance(block)[:, None] * ~np.isnan(fitted)).sum()
