"""The correction equation (A - shift · M) t = r, with a shift for each column, solved approximately.

The method is Chebyshev iteration, preconditioned by V-cycles, with Hotelling deflation of the current Ritz vectors.

References: Sleijpen and van der Vorst, "A Jacobi-Davidson iteration method for linear eigenvalue problems", SIAM J.
Matrix Anal. Appl. 17 (1996); Saad, Numerical Methods for Large Eigenvalue Problems, 2nd edition (2011), section 4.2.
"""

import numpy as np

from dgs.core.compile import kernel
from dgs.linalg.alignment import LANES, aligned_zeros
from dgs.linalg.eigen.chebyshev import chebyshev_steps
from dgs.linalg.eigen.cycle import ShiftedCycle
from dgs.linalg.eigen.subspace import Subspace
from dgs.linalg.simd import load, sparse_row_product, store

_HIGHEST = 1.05  # a V-cycle's preconditioned spectrum ends at 1, but for shifts and rounding
_LOWEST_SHIFTED, _LOWEST_UNSHIFTED = 0.3, 0.5  # where it begins on most graphs; modes below converge too, but slowly
_MARGIN = 0.1  # of the shift, by which the modes in X are deflated beyond it


class Corrector:
    """Its methods are collectives.

    Shifted by an eigenvalue, A is negative on the modes below it. The iteration would amplify those, and with them
    whatever the cycle adds to them, until that outweighs the true correction. So the operator gets the deflation
    term M X diag(σ) Xᵀ M, whose σ move them above the shift.
    """

    def __init__(self, cycle: ShiftedCycle, space: Subspace) -> None:
        self._cycle, self._pencil, self.values = cycle, space.pencil, space.values
        width = cycle.rhs.shape[1]
        self._update = aligned_zeros(len(space.x), width, space.dtype)
        self.mass_x = aligned_zeros(len(space.x), space.block_size, space.dtype)
        # A cycle that is narrower than X works on copies of a panel of columns at a time.
        self._panel = aligned_zeros(len(space.x), width, np.float64) if width < space.block_size else None
        self.rhs = cycle.rhs if self._panel is None else aligned_zeros(len(space.x), space.block_size, space.dtype)
        self._rows = (*space.pencil.local[:2], space.pencil.weights.data.astype(cycle.rhs.dtype))

    def deflate(self, space: Subspace) -> None:
        """Deflate the present X in later solves."""
        self._pencil.each_block(_multiply_by_mass, self._pencil.mass, space.x, self.mass_x)
        self.values = space.values

    def shrink(self, space: Subspace) -> None:
        """X will only pass on corrections from now on. With panels, these can overwrite their right-hand sides."""
        if self._panel is not None:
            self._pencil.each_block(_copy_rows, space.x, self.rhs)
            space.x = self.rhs

    def subtract_solution(
        self, space: Subspace, shifts: np.ndarray, shifted: int, unshifted: int, safety: float, from_zero: bool
    ) -> None:
        """X -= t or, `from_zero`, X = -t, where r is `rhs`, which is used up."""
        x, width = space.x if self._panel is None else self._panel, self._update.shape[1]
        free = (np.arange(space.block_size) >= space.locked).astype(self._update.dtype)[None]
        for columns in (slice(first, first + width) for first in range(0, space.block_size, width)):
            if x is self._panel:
                self._pencil.each_block(_copy_rows, self.rhs[:, columns], self._cycle.rhs)
            if from_zero:
                x[:] = 0
            elif x is self._panel:
                self._pencil.each_block(_copy_rows, space.x[:, columns], x)
            self._iterate(x, free[:, columns], shifts[columns], shifted, unshifted, safety)
            if x is self._panel:
                self._pencil.each_block(_copy_rows, x, space.x[:, columns])

    def _iterate(
        self, x: np.ndarray, free: np.ndarray, shifts: np.ndarray, shifted: int, unshifted: int, safety: float
    ) -> None:
        """Chebyshev iteration on the `free` columns of x, from the cycle's right-hand side.

        Only `shifted` cycles make quick progress on the modes just beyond X, but what they bring up from the coarse
        levels is rough. The `unshifted` cycles after them smooth it. The lower bounds of the preconditioned spectrum
        are divided by the `safety` factor, to allow for a poorer preconditioner.
        """
        steps = [(shifts, *step) for step in chebyshev_steps(_LOWEST_SHIFTED / safety, _HIGHEST, shifted)]
        steps += [(0 * shifts, *step) for step in chebyshev_steps(_LOWEST_UNSHIFTED / safety, _HIGHEST, unshifted)]
        for done, (step_shifts, beta, alpha) in enumerate(steps, 1):
            direction = self._cycle.apply(step_shifts)
            self._pencil.each_block(_chebyshev_update, beta, alpha * free, direction, self._update, x)
            if done < len(steps):
                self._subtract_product(step_shifts)

    def _subtract_product(self, shifts: np.ndarray) -> None:
        pencil, update, deflation = self._pencil, self._update, self._cycle.spare
        pencil.halo.update_ghosts(update)
        sigma = np.maximum((1 + _MARGIN) * shifts - self.values[:, None], 0).astype(update.dtype)
        if shifts.any():
            coefficients = sigma * pencil.sum_over_blocks(
                lambda start, stop: self.mass_x[start:stop].T @ update[start:stop]
            )
            pencil.each_block(
                lambda start, stop: np.matmul(self.mass_x[start:stop], coefficients, deflation[start:stop])
            )
        operator = (*self._rows, pencil.diagonal, pencil.mass, shifts.astype(update.dtype)[None])
        pencil.each_block(
            _subtract_product, *operator, update, deflation if shifts.any() else deflation[:0], self._cycle.rhs
        )


def _copy_rows(start: int, stop: int, source: np.ndarray, target: np.ndarray) -> None:
    target[start:stop] = source[start:stop]


@kernel
def _multiply_by_mass(start: int, stop: int, mass: np.ndarray, x: np.ndarray, mass_x: np.ndarray) -> None:
    for row in range(start, stop):
        for at in range(0, x.shape[1], LANES):
            store(mass_x, row, at, mass[row] * load(x, row, at))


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
    deflation: np.ndarray,
    rhs: np.ndarray,
) -> None:
    """rhs -= (A - shift · M) x + deflation, with an empty `deflation` for none."""
    neighbour_sum = np.empty((1, x.shape[1]), x.dtype)
    for row in range(start, stop):
        sparse_row_product(neighbour_sum, 0, x, columns, weights, indptr[row], indptr[row + 1], 1)
        row_diagonal, row_mass = diagonal[row], mass[row]
        for at in range(0, x.shape[1], LANES):
            value = load(x, row, at)
            product = row_diagonal * value - load(neighbour_sum, 0, at) - row_mass * load(shifts, 0, at) * value
            if len(deflation):
                product = product + load(deflation, row, at)
            store(rhs, row, at, load(rhs, row, at) - product)


@kernel
def _chebyshev_update(
    start: int, stop: int, beta: float, alphas: np.ndarray, direction: np.ndarray, update: np.ndarray, x: np.ndarray
) -> None:
    for row in range(start, stop):
        for at in range(0, x.shape[1], LANES):
            step = load(alphas, 0, at) * load(direction, row, at) + beta * load(update, row, at)
            store(update, row, at, step)
            store(x, row, at, load(x, row, at) - step)
