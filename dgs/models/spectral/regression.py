"""The LMMSE estimate as a least-squares problem, factored once for all signals and corrected for each one's gaps."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Solution:
    """One column or entry for each signal."""

    coefficients: np.ndarray
    residuals: np.ndarray  # of each reading from the fit, in standard deviations of its scatter; 0 in a gap
    slack: np.ndarray  # 1 − each reading's leverage: left out, it would be residual/slack from the fit
    misfit: np.ndarray  # yᵀC⁻¹y, with C the covariance of the readings
    log_determinant: np.ndarray  # of C


@dataclass(frozen=True, eq=False)
class Regression:
    """Readings = features·z + scatter, where z ~ N(0, I) but for `free` last entries that have no prior.

    q·r is the QR factorisation of the whitened features on top of the prior's rows.
    """

    q: np.ndarray
    inverse: np.ndarray  # of r
    deviation: np.ndarray

    @classmethod
    def of(cls, features: np.ndarray, scatter: np.ndarray, free: int) -> "Regression":
        deviation, width = np.sqrt(scatter), features.shape[1]
        q, r = np.linalg.qr(np.vstack([features / deviation[:, None], np.eye(width - free, width)]))
        return cls(q, np.linalg.inv(r), deviation)

    def solve(self, values: np.ndarray) -> Solution:
        """`values` has NaN for a gap."""
        count, gaps = len(values), np.isnan(values)
        q, whitened = self.q[:count], np.where(gaps, 0, values) / self.deviation[:, None]
        rotated = q.T @ whitened
        slack = np.repeat(1 - np.einsum("ij,ij->i", q, q)[:, None], values.shape[1], axis=1)
        log_determinant = 2 * (np.log(self.deviation) @ ~gaps - np.log(np.abs(np.diag(self.inverse))).sum())
        for missing, signals in patterns(gaps):
            directions, left, kept = self._weakened(missing)
            here = rotated[:, signals]
            again = left[:count].T @ whitened[:, signals] / kept[:, None]
            rotated[:, signals] = here + directions @ (again - directions.T @ here)
            slack[:, signals] -= (left[:count] ** 2 @ (1 - kept**2))[:, None]
            log_determinant[signals] += 2 * np.log(kept).sum()
        residuals = np.where(gaps, 0, whitened - q @ rotated)
        misfit = (residuals**2).sum(axis=0) + ((self.q[count:] @ rotated) ** 2).sum(axis=0)
        return Solution(self.inverse @ rotated, residuals, np.maximum(slack, 1e-14), misfit, log_determinant)

    def variances(self, features: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        """Of features·z, for each row and signal. A gap adds one term to what all signals share."""
        seen = features @ self.inverse
        variances = np.repeat(np.einsum("ij,ij->i", seen, seen)[None], gaps.shape[1], axis=0)
        for missing, signals in patterns(gaps):
            directions, _, kept = self._weakened(missing)
            variances[signals] += (seen @ directions) ** 2 @ np.maximum(1 / kept**2 - 1, 0)
        return variances.T

    def _weakened(self, missing: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Without some rows, q keeps its length in all but a few directions: their SVD, as (right, left, values)."""
        span = np.linalg.qr(self.q[missing].T)[0]
        rest = self.q @ span
        rest[missing] = 0
        left, kept, right = np.linalg.svd(rest, full_matrices=False)
        return span @ right.T, left, np.maximum(kept, 1e-15)


def patterns(gaps: np.ndarray) -> Iterator[tuple[np.ndarray, list[int]]]:
    """Each distinct set of missing readings, with the signals that have it."""
    groups: dict[bytes, list[int]] = {}
    for signal in np.flatnonzero(gaps.any(axis=0)).tolist():
        groups.setdefault(gaps[:, signal].tobytes(), []).append(signal)
    return ((np.flatnonzero(gaps[:, signals[0]]), signals) for signals in groups.values())
