"""A test for eigenvalues that a solver has missed, which small residuals cannot reveal.

Take σ just below the k-th value, and deflate the k known pairs to above it: B = A − σM + 2σ·MXXᵀM. Then B is positive
definite unless another eigenvalue lies below σ. Conjugate gradients on B meet a direction of negative curvature if
there is one: until they do, they cannot shrink the component of their random start that lies along it.

Reference: Royer, O'Neill and Wright, "A Newton-CG algorithm with complexity guarantees for smooth unconstrained
optimization", Mathematical Programming 180 (2020), which uses CG from a random start to the same end.
"""

import numpy as np

from dgs.core.seeds import generator
from dgs.linalg.alignment import LANES
from dgs.linalg.eigen.convergence import StoppingCriterion
from dgs.linalg.eigen.subspace import Subspace

_MAX_STEPS = 500
_CONVERGED_RZ = 0.3  # a start has less than this squared along a given vector with chance 0.42, so all eight with 0.001
_MAX_RECOVERIES = 12
_MIN_RELATIVE_EIGENVALUE = 0.003  # the k-th value over the mean degree; below it the search is slow, and few are missed
_SMALL = 50_000  # nodes; below it a slower search is affordable
_LOCALISED = 0.02  # the largest fraction of a vector's energy that one node holds, summed over the vectors


class MissedEigenvalueTest:
    """Its methods are collectives."""

    def __init__(self, space: Subspace, seed: int) -> None:
        self._space, self._seed, self.recoveries = space, seed, 0
        self.gave_up = False  # with eigenvalues still missing

    def recover(self, criterion: StoppingCriterion) -> bool:
        """Put the directions of missed eigenvalues into X, and say whether there were any."""
        space = self._space
        shift = space.values[criterion.k - 1] - max(
            criterion.absolute_tolerance(space.values), 1e-6 * space.values[criterion.k - 1]
        )
        if criterion.nullity in (0, criterion.k) or shift <= 0 or not self._at_risk(criterion.k):
            return False
        space.pencil.comm.progress("basis: checking that no eigenvalue is missed")
        search = _NegativeCurvatureSearch(space, criterion.k, shift, self._seed, self.recoveries)
        found = search.negative_directions()[:, : space.block_size - criterion.k]
        self.gave_up = found.shape[1] > 0 and self.recoveries == _MAX_RECOVERIES
        if found.shape[1] == 0 or self.gave_up:
            return False
        self.recoveries += 1
        space.x[:, -found.shape[1] :] = found
        space.rayleigh_ritz()
        return True

    def _at_risk(self, k: int) -> bool:
        """Missed vectors sit on a few nodes, among others like them, as at the fringe of a graph with hubs."""
        pencil, x = self._space.pencil, self._space.x
        least = _MIN_RELATIVE_EIGENVALUE * min(pencil.partition.rows / _SMALL, 1) / self._space.values[k - 1]
        margin = pencil.mass - least * pencil.diagonal
        if pencil.sum_over_blocks(lambda start, stop: margin[start:stop].sum()) < 0:
            return False
        local = x[: len(pencil.mass), :k]
        return pencil.global_max(np.einsum("ij,ij->i", local, local) * pencil.mass) > _LOCALISED


class _NegativeCurvatureSearch:
    """Eight independent runs of Jacobi-preconditioned conjugate gradients. Only directions and residuals are kept."""

    def __init__(self, space: Subspace, k: int, shift: float, seed: int, attempt: int) -> None:
        self._pencil = pencil = space.pencil
        self._deflation_shift = 2 * shift
        self._mass_x = np.empty((len(pencil.mass), k), np.float32)  # MX; reading it is most of the work
        self._directions = Subspace(pencil, np.full(LANES, shift), np.float64)
        self._preconditioner = 1 / (pencil.diagonal + shift * pencil.mass)[:, None]
        self._residuals, self._ap = np.empty((2, len(pencil.mass), LANES))

        def draw(start: int, stop: int) -> np.ndarray:
            np.multiply(space.x[start:stop, :k], pencil.mass[start:stop, None], out=self._mass_x[start:stop])
            random = generator(seed, "probes", attempt, pencil.first + start)
            self._residuals[start:stop] = random.normal(size=(stop - start, LANES)) / np.sqrt(
                self._preconditioner[start:stop]
            )
            return self._rz(start, stop)

        self._initial_rz = pencil.sum_over_blocks(draw)

    def negative_directions(self) -> np.ndarray:
        pencil, rz = self._pencil, self._initial_rz
        negative, running, beta = np.zeros(LANES, dtype=bool), np.ones(LANES, dtype=bool), np.zeros(LANES)
        for _ in range(_MAX_STEPS):
            pencil.each_block(self._update_directions, running, beta)
            pencil.halo.update_ghosts(self._directions.x)
            sums = pencil.sum_over_blocks(self._multiply)
            overlap, curvature = sums[1:], sums[0] + self._deflation_shift * (sums[1:] ** 2).sum(axis=0)
            negative |= running & (curvature <= 0)
            running &= ~negative
            alpha = np.divide(rz, curvature, out=np.zeros(LANES), where=running)
            previous_rz, rz = rz, pencil.sum_over_blocks(self._update_residuals, alpha, self._deflation_shift * overlap)
            running &= rz > _CONVERGED_RZ
            if not running.any():
                break
            beta = np.divide(rz, previous_rz, out=np.ones(LANES), where=running)
        pencil.halo.update_ghosts(self._directions.x)
        return self._directions.x[:, negative]

    def _update_directions(self, start: int, stop: int, running: np.ndarray, beta: np.ndarray) -> None:
        directions = self._directions.x[start:stop]
        directions *= beta
        directions += self._preconditioner[start:stop] * self._residuals[start:stop] * running

    def _multiply(self, start: int, stop: int) -> np.ndarray:
        """pᵀ(A − σM)p, above XᵀMp."""
        directions, ap = self._directions.x[start:stop], self._ap[start:stop]
        self._directions.residual_of(start, stop, ap)
        overlap = self._mass_x[start:stop].T @ directions.astype(np.float32)
        return np.vstack([np.einsum("ij,ij->j", directions, ap), overlap])

    def _update_residuals(self, start: int, stop: int, alpha: np.ndarray, deflation: np.ndarray) -> np.ndarray:
        ap = self._ap[start:stop]
        ap += self._mass_x[start:stop] @ deflation.astype(np.float32)
        self._residuals[start:stop] -= alpha * ap
        return self._rz(start, stop)

    def _rz(self, start: int, stop: int) -> np.ndarray:
        return self._preconditioner[start:stop, 0] @ self._residuals[start:stop] ** 2
