"""The eigensolvers' stopping criterion, and what they return.

A residual r puts a Ritz vector within an angle of r / gap of the wanted subspace, where the gap reaches to the
eigenvalues beyond the block. On most graphs that gap is a fair fraction of λ_k. In a cluster it is not: a node joined
to all others adds 1 to every nonzero eigenvalue, and leaves their gaps as they were. There the tolerance is measured
against the spread of the Ritz values too.

Reference: Davis and Kahan, "The rotation of eigenvectors by a perturbation. III", SIAM J. Numer. Anal. 7 (1970).
"""

from dataclasses import dataclass, replace

import numpy as np

_SPREADS = 10  # so at the default `tol`, r / gap is at most 0.1, and 1% of a vector's energy lies beyond the block
_RESOLUTION = 1e-7  # of λ_k. Without it a repeated eigenvalue, whose spread is 0, would be iterated to rounding level
_CLUSTER_VISIBLE = 1e-2  # residual over λ_k. Before that, Ritz values are close together on any graph


class Stagnation(Exception):
    """A solver gives up; another may still succeed. All ranks raise it at the same step."""


class UnsuitedSolver(Stagnation):
    """The other solver suits this spectrum better. If that one fails, this one runs again as the last resort."""


@dataclass(frozen=True)
class StoppingCriterion:
    """The first k residuals must be at most tol · min(|λ_k|, λ_k - λ_1), or at the level of rounding."""

    k: int
    tol: float
    norm: float  # of the pencil
    nullity: int
    clustered: bool = False  # the tolerance is measured against the spread too

    @property
    def rounding(self) -> float:
        return 100 * float(np.finfo(np.float64).eps) * self.norm

    def spread(self, values: np.ndarray) -> float:
        """Of the last twentieth of the wanted Ritz values, together with those of the guard vectors."""
        return float(values[-1] - values[self.k - 1 - self.k // 20])

    def adapted_to(self, values: np.ndarray, residuals: np.ndarray) -> "StoppingCriterion":
        """This criterion, which becomes `clustered` once the Ritz values show a cluster at λ_k."""
        scale = self._scale(values)
        visible = residuals[: self.k].max() <= max(self.tol, _CLUSTER_VISIBLE) * scale
        # The last guard vectors may be far from converged, so look also at the nonzero values up to the third.
        spread = min(self.spread(values), values[self.k + 2] - values[self.nullity])
        return replace(self, clustered=True) if visible and _SPREADS * spread < scale else self

    def requested_tolerance(self, values: np.ndarray) -> float:
        return self.tol * self._scale(values)

    def absolute_tolerance(self, values: np.ndarray) -> float:
        tolerance = self.requested_tolerance(values)
        if self.clustered:
            tolerance = min(
                tolerance, max(self.tol * _SPREADS * self.spread(values), _RESOLUTION * self._scale(values))
            )
        return max(tolerance, self.rounding, float(np.finfo(float).tiny))

    def residual_ratio(self, values: np.ndarray, residuals: np.ndarray) -> float:
        """The largest of the first k residuals over the absolute tolerance: at most 1 on convergence."""
        return float(residuals[: self.k].max() / self.absolute_tolerance(values))

    def is_met_without_spread(self, values: np.ndarray, residuals: np.ndarray) -> bool:
        return replace(self, clustered=False).residual_ratio(values, residuals) <= 1

    def _scale(self, values: np.ndarray) -> float:
        last = values[self.k - 1]
        return float(min(abs(last), abs(last - values[0])))


@dataclass(frozen=True, eq=False)
class SolverResult:
    """Eigenvalues of the pencil and their residuals, with those beyond k where they are known."""

    values: np.ndarray
    residuals: np.ndarray
    solver: str
    iterations: int
    incomplete: bool = False  # lower eigenvalues are known to be missing
