"""What the solvers aim for, and what they return."""

from dataclasses import dataclass

import numpy as np

from dgs.linalg.eigen.memory import block_width
from dgs.linalg.pencil import Pencil


class Stalled(Exception):
    """A solver gives up; another may still succeed. All members raise it at the same step."""


@dataclass(frozen=True)
class Goal:
    k: int
    tol: float
    norm: float  # of the pencil
    nullity: int
    seed: int

    @property
    def rounding(self) -> float:
        return 100 * float(np.finfo(np.float64).eps) * self.norm

    def requested(self, values: np.ndarray) -> float:
        last = values[self.k - 1]
        return float(self.tol * min(abs(last), abs(last - values[0])))

    def allowed(self, values: np.ndarray) -> float:
        return max(self.requested(values), self.rounding, float(np.finfo(float).tiny))

    def excess(self, values: np.ndarray, residuals: np.ndarray) -> float:
        """The worst of the first k residuals over what is allowed: at most 1 when the goal is met."""
        return float(residuals[: self.k].max() / self.allowed(values))

    @property
    def width(self) -> int:
        return block_width(self.k)

    def working_precision(self, pencil: Pencil, iterated: Pencil, eigenvalue: float) -> type:
        """Collective: single, unless `eigenvalue` would drown in its rounding, or weights would leave its range."""
        smallest = -pencil.global_max(-np.where(pencil.diagonal > 0, pencil.diagonal, 1))
        whole, inner = (level.global_max(level.diagonal / level.mass) for level in (pencil, iterated))
        return np.float32 if whole < 1e8 * eigenvalue and inner < 3e6 * eigenvalue and smallest > 1e-15 else np.float64


@dataclass(frozen=True, eq=False)
class Outcome:
    """Eigenvalues of the pencil and their residuals, with those beyond k where they are known."""

    values: np.ndarray
    residuals: np.ndarray
    solver: str
    iterations: int
    incomplete: bool = False  # lower eigenvalues are known to be missing
