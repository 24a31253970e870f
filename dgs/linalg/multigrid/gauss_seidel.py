"""The hybrid smoother for L on many columns: Gauss-Seidel inside each block, and damped Jacobi between blocks.

Reference: Baker, Falgout, Kolev and Yang, "Multigrid smoothers for ultraparallel computing", SIAM J. Sci. Comput. 33
(2011).
"""

import numpy as np

from dgs.core.compile import kernel
from dgs.linalg.alignment import LANES
from dgs.linalg.multigrid.level import Level
from dgs.linalg.simd import load, prefetch, sparse_row_product, store


class GaussSeidel:
    """Forward before the coarse correction and backward after it, so that the cycle is symmetric."""

    def __init__(self, level: Level) -> None:
        self._level, pivots = level, level.pivots
        self._matrix = (
            *level.entries,
            level.diagonal,
            pivots if pivots.min(initial=1) > 0 else np.where(pivots > 0, pivots, 1),
        )

    def presmooth(self, rhs: np.ndarray, x: np.ndarray, residual: np.ndarray) -> None:
        self._level.each_block(_forward_sweep, *self._matrix, rhs, x)
        self._level.halo.update_ghosts(x)
        self._level.each_block(_remaining_residual, *self._matrix, x, residual)

    def postsmooth(self, rhs: np.ndarray, before: np.ndarray, x: np.ndarray) -> None:
        self._level.each_block(_backward_sweep, *self._matrix, rhs, before, x)


@kernel
def _forward_sweep(
    start: int,
    stop: int,
    cuts: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray,
    diagonal: np.ndarray,
    pivots: np.ndarray,
    rhs: np.ndarray,
    x: np.ndarray,
) -> None:
    """A forward sweep from zero."""
    total = np.empty((1, x.shape[1]), x.dtype)
    for row in range(start, stop):
        sparse_row_product(total, 0, x, columns, weights, cuts[row, 0], cuts[row, 1], 1)
        inverse = 1 / pivots[row]
        for at in range(0, x.shape[1], LANES):
            store(x, row, at, inverse * (load(rhs, row, at) + load(total, 0, at)))


@kernel
def _remaining_residual(
    start: int,
    stop: int,
    cuts: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray,
    diagonal: np.ndarray,
    pivots: np.ndarray,
    x: np.ndarray,
    residual: np.ndarray,
) -> None:
    """After `_forward_sweep`, only the entries that it did not see are left over."""
    for row in range(start, stop):
        sparse_row_product(residual, row, x, columns, weights, cuts[row, 1], cuts[row, 3], 1)
        damping = pivots[row] - diagonal[row]
        if damping:
            for at in range(0, x.shape[1], LANES):
                store(residual, row, at, load(residual, row, at) + damping * load(x, row, at))


@kernel
def _backward_sweep(
    start: int,
    stop: int,
    cuts: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray,
    diagonal: np.ndarray,
    pivots: np.ndarray,
    rhs: np.ndarray,
    before: np.ndarray,
    x: np.ndarray,
) -> None:
    """A backward sweep from `before` into x."""
    totals = np.empty((2, x.shape[1]), x.dtype)
    for row in range(stop - 1, start - 1, -1):
        sparse_row_product(totals, 0, before, columns, weights, cuts[row, 0], cuts[row, 2], -1)
        sparse_row_product(totals, 1, x, columns, weights, cuts[row, 2], cuts[row, 3], -1)
        inverse, damping = 1 / pivots[row], pivots[row] - diagonal[row]
        for at in range(0, x.shape[1], LANES):
            prefetch(rhs, row - 8, at)
            prefetch(x, row - 8, at)
            neighbours = load(totals, 0, at) + load(totals, 1, at)
            store(x, row, at, inverse * (load(rhs, row, at) + neighbours + damping * load(before, row, at)))
