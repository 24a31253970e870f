"""The earlier home of the spectral estimator."""

from dgs.models.spectral.estimator import SpectralEstimator as Estimator

__all__ = ["Estimator"]
