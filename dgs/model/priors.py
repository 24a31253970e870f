"""Priors on the coefficients of the basis."""

import numpy as np

from dgs.core.errors import InputError

OWN_VARIANCE = 0.3  # of the smooth model, where the in-band signal has variance 1 at an average node
NOISE_VARIANCE = 0.01


def smooth_variances(eigenvalues: np.ndarray | None, k: int, m: int, nodes: int) -> np.ndarray:
    """Variances that fall as 1 / frequency, level off below a tenth of the m-th frequency, and sum to `nodes`."""
    variances = np.ones(k)
    if eigenvalues is not None:
        frequencies = np.abs(eigenvalues[:k] - eigenvalues[0])
        knee = frequencies[min(m, k) - 1] / 10
        if knee > 1e-13 * np.abs(eigenvalues[:k]).max():
            variances = 1 / (frequencies + knee)
    return variances * (nodes / variances.sum())


def checked_prior(prior: np.ndarray, k: int) -> np.ndarray:
    """The user's covariance, or its diagonal, as a symmetric positive semidefinite matrix."""
    prior = np.asarray(prior, dtype=float)
    if prior.shape in ((k,), (k, 1), (1, k)):
        prior = np.diag(prior.ravel())
    if prior.shape != (k, k):
        shape = " by ".join(map(str, prior.shape))
        raise InputError(f"--prior is {shape}, but the basis has {k} vectors. Give a {k} by {k} matrix, or change -k.")
    if not np.isfinite(prior).all() or not prior.any():
        raise InputError("--prior must hold finite numbers, not all of them zero.")
    if np.abs(prior - prior.T).max() > 1e-6 * np.abs(prior).max():
        raise InputError("--prior is not symmetric, so it is no covariance matrix.")
    prior = (prior + prior.T) / 2
    spectrum = np.linalg.eigvalsh(prior)
    if spectrum[0] < -1e-6 * spectrum[-1]:
        raise InputError(f"--prior has the negative eigenvalue {spectrum[0]:.3g}, so it is no covariance matrix.")
    return prior


def square_root(covariance: np.ndarray) -> np.ndarray:
    """F with FFᵀ = covariance, and a column for each direction that has variance."""
    variances = np.diag(covariance)
    if np.count_nonzero(covariance) == np.count_nonzero(variances):
        return np.diag(np.sqrt(np.maximum(variances, 0)))[:, variances > 0]
    variances, directions = np.linalg.eigh(covariance)
    kept = variances > len(variances) * np.finfo(float).eps * variances[-1]
    return directions[:, kept] * np.sqrt(variances[kept])
