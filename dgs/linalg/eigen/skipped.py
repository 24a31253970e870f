"""Finding eigenvalues that a solver has skipped, which small residuals cannot reveal.

Take σ just below the k-th value, and lift the k known pairs above it: B = A − σM + 2σ·MXXᵀM. Then B is positive
definite unless another eigenvalue lies below σ. Conjugate gradients on B meet a direction of negative curvature if
there is one: until they do, they cannot shrink the part of their random start that lies along it.
"""

import numpy as np

from dgs.core.seeds import generator
from dgs.linalg.alignment import LANES
from dgs.linalg.eigen.goal import Goal
from dgs.linalg.eigen.subspace import Subspace

_MAX_STEPS = 500
_SHRUNK = 0.3  # a start has less than this squared along a given vector with chance 0.42, so all eight with 0.001
_MAX_RECOVERIES = 12
_CROWDED = 0.003  # the k-th value over the mean degree; below it the search is slow, and skips are rare
_SMALL = 50_000  # nodes; below it a slower search is affordable
_LOCALISED = 0.02  # the largest share of a vector's energy that one node holds, summed over the vectors


class Searcher:
    """Its methods are collectives."""

    def __init__(self, space: Subspace, goal: Goal) -> None:
        self._space, self._goal, self._recoveries = space, goal, 0
        self.gave_up = False  # with eigenvalues still missing

    def recover(self) -> bool:
        """Put the directions of skipped eigenvalues into X, and say whether there were any."""
        space, goal = self._space, self._goal
        shift = space.values[goal.k - 1] - max(goal.allowed(space.values), 1e-6 * space.values[goal.k - 1])
        if goal.nullity in (0, goal.k) or shift <= 0 or not self._at_risk():
            return False
        space.pencil.comm.progress("basis: checking that no eigenvalue is skipped")
        found = _Probes(space, goal, shift, self._recoveries).negative_directions()[:, : space.width - goal.k]
        self.gave_up = found.shape[1] > 0 and self._recoveries == _MAX_RECOVERIES
        if found.shape[1] == 0 or self.gave_up:
            return False
        self._recoveries += 1
        space.x[:, -found.shape[1] :] = found
        space.rayleigh_ritz()
        return True

    def _at_risk(self) -> bool:
        """Skipped vectors sit on a few nodes, among others like them, as at the fringe of a graph with hubs."""
        pencil, k, x = self._space.pencil, self._goal.k, self._space.x
        least = _CROWDED * min(pencil.partition.rows / _SMALL, 1) / self._space.values[k - 1]
        if (
            pencil.sum_over_blocks(
                lambda start, stop: (pencil.mass[start:stop] - least * pencil.diagonal[start:stop]).sum()
            )
            < 0
        ):
            return False
        own = x[: len(pencil.mass), :k]
        return pencil.global_max(np.einsum("ij,ij->i", own, own) * pencil.mass) > _LOCALISED


class _Probes:
    """Eight independent runs of conjugate gradients, scaled by the degrees. Only directions and residuals are kept."""

    def __init__(self, space: Subspace, goal: Goal, shift: float, attempt: int) -> None:
        self._pencil = pencil = space.pencil
        self._lift = 2 * shift
        self._known = np.empty((len(pencil.mass), goal.k), np.float32)  # MX; reading it is most of the work
        self._directions = Subspace(pencil, np.full(LANES, shift), np.float64)
        self._scaling = 1 / (pencil.diagonal + shift * pencil.mass)[:, None]
        self._residuals, self._images = np.empty((2, len(pencil.mass), LANES))

        def draw(start: int, stop: int) -> np.ndarray:
            np.multiply(space.x[start:stop, : goal.k], pencil.mass[start:stop, None], out=self._known[start:stop])
            random = generator(goal.seed, "probes", attempt, pencil.first + start)
            self._residuals[start:stop] = random.normal(size=(stop - start, LANES)) / np.sqrt(self._scaling[start:stop])
            return self._size(start, stop)

        self._sizes = pencil.sum_over_blocks(draw)

    def negative_directions(self) -> np.ndarray:
        pencil, sizes = self._pencil, self._sizes
        negative, running, momentum = np.zeros(LANES, dtype=bool), np.ones(LANES, dtype=bool), np.zeros(LANES)
        for _ in range(_MAX_STEPS):
            pencil.each_block(self._turn, running, momentum)
            pencil.halo.update_ghosts(self._directions.x)
            sums = pencil.sum_over_blocks(self._multiply)
            overlap, curvature = sums[1:], sums[0] + self._lift * (sums[1:] ** 2).sum(axis=0)
            negative |= running & (curvature <= 0)
            running &= ~negative
            length = np.divide(sizes, curvature, out=np.zeros(LANES), where=running)
            before, sizes = sizes, pencil.sum_over_blocks(self._advance, length, self._lift * overlap)
            running &= sizes > _SHRUNK
            if not running.any():
                break
            momentum = np.divide(sizes, before, out=np.ones(LANES), where=running)
        pencil.halo.update_ghosts(self._directions.x)
        return self._directions.x[:, negative]

    def _turn(self, start: int, stop: int, running: np.ndarray, momentum: np.ndarray) -> None:
        directions = self._directions.x[start:stop]
        directions *= momentum
        directions += self._scaling[start:stop] * self._residuals[start:stop] * running

    def _multiply(self, start: int, stop: int) -> np.ndarray:
        """pᵀ(A − σM)p, above XᵀMp."""
        directions, images = self._directions.x[start:stop], self._images[start:stop]
        self._directions.residual_of(start, stop, images)
        overlap = self._known[start:stop].T @ directions.astype(np.float32)
        return np.vstack([np.einsum("ij,ij->j", directions, images), overlap])

    def _advance(self, start: int, stop: int, length: np.ndarray, lifted: np.ndarray) -> np.ndarray:
        images = self._images[start:stop]
        images += self._known[start:stop] @ lifted.astype(np.float32)
        self._residuals[start:stop] -= length * images
        return self._size(start, stop)

    def _size(self, start: int, stop: int) -> np.ndarray:
        return self._scaling[start:stop, 0] @ self._residuals[start:stop] ** 2
