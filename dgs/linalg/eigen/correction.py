"""Solving (A - shift · M) t = r roughly, with a shift for each column, by Chebyshev iteration on V-cycles."""

import numpy as np

from dgs.core.compile import kernel
from dgs.linalg.alignment import LANES, aligned_zeros
from dgs.linalg.eigen.chebyshev import chebyshev_steps
from dgs.linalg.eigen.subspace import Subspace
from dgs.linalg.multigrid.cycle import VCycle
from dgs.linalg.simd import load, sparse_row_product, store

_HIGHEST = 1.05  # a V-cycle's preconditioned spectrum ends at 1, but for shifts and rounding
_LOWEST_SHIFTED, _LOWEST_PLAIN = 0.3, 0.5  # where it begins on most graphs; modes below converge too, but slowly
_MARGIN = 0.1  # of the shift, by which the modes in X are lifted above it


class Corrector:
    """Its methods are collectives.

    Shifted by an eigenvalue, A is negative on the modes below it. The iteration would amplify those, and with them
    whatever the cycle adds to them, until that outweighs the true correction. So the operator gets a further term
    M X diag(lift) Xᵀ M, which raises them above the shift.
    """

    def __init__(self, cycle: VCycle, space: Subspace) -> None:
        self._cycle, self._pencil, self._values = cycle, space.pencil, space.values
        self._move, self._weighted = (aligned_zeros(len(space.x), space.width, space.dtype) for _ in range(2))
        self._rows = (*space.pencil.local[:2], space.pencil.weights.data.astype(cycle.rhs.dtype))

    def deflate(self, space: Subspace) -> None:
        """Lift the present X in later solves."""
        self._pencil.each_block(_weigh, self._pencil.mass, space.x, self._weighted)
        self._values = space.values

    def subtract_solution(self, space: Subspace, shifts: np.ndarray, shifted: int, plain: int, doubt: float) -> None:
        """X -= t, where r is the cycle's right-hand side, which is used up.

        Only `shifted` cycles make quick progress on the modes just beyond X, but what they bring up from the coarse
        levels is rough. The `plain` cycles after them have no shifts, and clean that up. With `doubt` above 1, the
        iteration allows for a poorer preconditioner.
        """
        free = (np.arange(space.width) >= space.locked).astype(self._move.dtype)[None]
        steps = [(shifts, *step) for step in chebyshev_steps(_LOWEST_SHIFTED / doubt, _HIGHEST, shifted)]
        steps += [(0 * shifts, *step) for step in chebyshev_steps(_LOWEST_PLAIN / doubt, _HIGHEST, plain)]
        for done, (step_shifts, momentum, length) in enumerate(steps, 1):
            direction = self._cycle.apply(step_shifts)
            self._pencil.each_block(_advance, momentum, length * free, direction, self._move, space.x)
            if done < len(steps):
                self._subtract_product(step_shifts)

    def _subtract_product(self, shifts: np.ndarray) -> None:
        pencil, move, lifted = self._pencil, self._move, self._cycle.spare
        pencil.halo.update_ghosts(move)
        lifts = np.maximum((1 + _MARGIN) * shifts - self._values[:, None], 0).astype(move.dtype)
        if shifts.any():
            amounts = lifts * pencil.sum_over_blocks(
                lambda start, stop: self._weighted[start:stop].T @ move[start:stop]
            )
            pencil.each_block(lambda start, stop: np.matmul(self._weighted[start:stop], amounts, lifted[start:stop]))
        operator = (*self._rows, pencil.diagonal, pencil.mass, shifts.astype(move.dtype)[None])
        pencil.each_block(_subtract_product, *operator, move, lifted if shifts.any() else lifted[:0], self._cycle.rhs)


@kernel
def _weigh(start: int, stop: int, mass: np.ndarray, x: np.ndarray, weighted: np.ndarray) -> None:
    for row in range(start, stop):
        for at in range(0, x.shape[1], LANES):
            store(weighted, row, at, mass[row] * load(x, row, at))


@kernel
def _subtract_product(
    start: int,
    stop: int,
    indptr: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray,
    diagonal: np.ndarray,
    mass: np.ndarray,
    shifts: np.ndarray,
    x: np.ndarray,
    lifted: np.ndarray,
    rhs: np.ndarray,
) -> None:
    """rhs -= (A - shift · M) x + lifted, with an empty `lifted` for none."""
    total = np.empty((1, x.shape[1]), x.dtype)
    for row in range(start, stop):
        sparse_row_product(total, 0, x, columns, weights, indptr[row], indptr[row + 1], 1)
        own, inertia = diagonal[row], mass[row]
        for at in range(0, x.shape[1], LANES):
            value = load(x, row, at)
            product = own * value - load(total, 0, at) - inertia * load(shifts, 0, at) * value
            if len(lifted):
                product = product + load(lifted, row, at)
            store(rhs, row, at, load(rhs, row, at) - product)


@kernel
def _advance(
    start: int, stop: int, momentum: float, lengths: np.ndarray, direction: np.ndarray, move: np.ndarray, x: np.ndarray
) -> None:
    for row in range(start, stop):
        for at in range(0, x.shape[1], LANES):
            step = load(lengths, 0, at) * load(direction, row, at) + momentum * load(move, row, at)
            store(move, row, at, step)
            store(x, row, at, load(x, row, at) - step)
