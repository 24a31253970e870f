"""The covariance of the coefficients after some readings, and the error that it stands for."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dgs.parallel.blocks import chunks


@dataclass(frozen=True, eq=False)
class CoefficientPosterior:
    """Σ = root·rootᵀ. The square root keeps Σ positive where the noise is far below the signal."""

    root: np.ndarray
    weight: np.ndarray | None = None  # G, where the nodes' errors do not count equally

    def weigh(self, vectors: np.ndarray) -> np.ndarray:
        return vectors if self.weight is None else self.weight @ vectors

    @cached_property
    def mse(self) -> float:
        """Tr(GΣ)."""
        return float(np.vdot(self.root, self.weigh(self.root)))

    def times(self, vectors: np.ndarray) -> np.ndarray:
        return self.root @ (self.root.T @ vectors)

    def given(self, u: np.ndarray, noise: np.ndarray) -> "CoefficientPosterior":
        """After readings at the rows `u`, with variances `noise`."""
        seen = (u @ self.root) / np.sqrt(noise)[:, None]
        identity = np.eye(self.root.shape[1])
        if np.vdot(seen, seen) < 1e6:
            factor = np.linalg.cholesky(identity + seen.T @ seen).T
        else:  # the product would round the identity away
            factor = np.asarray(np.linalg.qr(np.vstack([seen, identity]), mode="r"))
        return CoefficientPosterior(self.root @ np.linalg.inv(factor), self.weight)

    def plus(self, u: np.ndarray, noise: float) -> "CoefficientPosterior":
        """After one more reading, by Potter's rank-1 update. A negative `noise` takes that reading back."""
        seen = u @ self.root
        total = noise + seen @ seen
        step = 1 / (total * (1 + np.sqrt(noise / total)))
        return CoefficientPosterior(self.root - np.outer(self.root @ seen, step * seen), self.weight)

    def gain(self, u: np.ndarray, noise: float) -> float:
        """By how much one more reading lowers `mse`."""
        seen = u @ self.root
        moved = self.root @ seen
        return float(moved @ self.weigh(moved) / (noise + seen @ seen))

    @cached_property
    def axes(self) -> tuple[np.ndarray, np.ndarray]:
        """A root of Σ whose columns' errors add up independently, and those errors."""
        errors, rotation = np.linalg.eigh(self.root.T @ self.weigh(self.root))
        return self.root @ rotation, np.maximum(errors, 0)

    def forms(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """uᵀΣGΣu and uᵀΣu for each row. A reading there would gain the first over the noise plus the second."""
        if len(u) < 8 * u.shape[1]:  # too few rows to pay for `axes`
            seen = u @ self.root
            moved = self.root @ seen.T
            return np.einsum("ij,ij->j", moved, self.weigh(moved)), np.einsum("ij,ij->i", seen, seen)
        root, errors = self.axes
        reach, variance, ones = np.empty(len(u)), np.empty(len(u)), np.ones(len(errors))
        for rows in chunks(len(u), u.shape[1], floats=32768):
            seen = u[rows] @ root
            seen *= seen
            np.dot(seen, errors, out=reach[rows])
            np.dot(seen, ones, out=variance[rows])
        return reach, variance

    def slopes(self, u: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """uᵀΣGΣu/σ² for each row: the rate at which the first bit of a reading there lowers `mse`."""
        return self.forms(u)[0] / noise


@dataclass(frozen=True, eq=False)
class RankOneUpdate:
    """Σ ← Σ − vvᵀ/total: what one reading does. A negative `total` takes a reading back."""

    v: np.ndarray
    pull: np.ndarray  # ΣGv
    size: float  # vᵀGv
    total: float

    @classmethod
    def of(cls, posterior: CoefficientPosterior, u: np.ndarray, noise: float) -> "RankOneUpdate":
        seen = u @ posterior.root
        v = posterior.root @ seen
        weighed = posterior.weigh(v)
        return cls(v, posterior.times(weighed), v @ weighed, noise + seen @ seen)

    def apply(self, u: np.ndarray, reach: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`CoefficientPosterior.forms` after the step, from those before it, in O(k) a row."""
        p, q = np.empty(len(u)), np.empty(len(u))
        for rows in chunks(*u.shape):
            np.dot(u[rows], self.v, out=p[rows])
            np.dot(u[rows], self.pull, out=q[rows])
        scaled = p * (1 / self.total)
        p *= scaled
        q *= -2
        q += scaled * self.size
        q *= scaled
        return np.add(reach, q, out=q), np.subtract(variance, p, out=p)
