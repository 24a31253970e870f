"""The eigensolvers' stopping criterion, and what they return."""

from dataclasses import dataclass

import numpy as np


class Stagnation(Exception):
    """A solver gives up; another may still succeed. All ranks raise it at the same step."""


@dataclass(frozen=True)
class StoppingCriterion:
    """The first k residuals must be at most tol · min(|λ_k|, λ_k - λ_1), or at the level of rounding."""

    k: int
    tol: float
    norm: float  # of the pencil
    nullity: int

    @property
    def rounding(self) -> float:
        return 100 * float(np.finfo(np.float64).eps) * self.norm

    def requested_tolerance(self, values: np.ndarray) -> float:
        last = values[self.k - 1]
        return float(self.tol * min(abs(last), abs(last - values[0])))

    def absolute_tolerance(self, values: np.ndarray) -> float:
        return max(self.requested_tolerance(values), self.rounding, float(np.finfo(float).tiny))

    def residual_ratio(self, values: np.ndarray, residuals: np.ndarray) -> float:
        """The largest of the first k residuals over the absolute tolerance: at most 1 on convergence."""
        return float(residuals[: self.k].max() / self.absolute_tolerance(values))


@dataclass(frozen=True, eq=False)
class SolverResult:
    """Eigenvalues of the pencil and their residuals, with those beyond k where they are known."""

    values: np.ndarray
    residuals: np.ndarray
    solver: str
    iterations: int
    incomplete: bool = False  # lower eigenvalues are known to be missing
