"""Collective Gauss-Seidel for L + aL² + diag(d) in mixed form, with its own a and d for each system.

With s = √a and the lumped mass M, the unknowns are x and v = s M⁻¹L x:

    (L + diag(d)) x + s L v = b
             s L x  -   M v = 0

Every level then has the stencil of its Laplacian, and L² is never formed. The smoother solves for both unknowns of a
node at once. A vector holds the x of every system, and then their v.

References: Ciarlet and Raviart, "A mixed finite element method for the biharmonic equation" (1974); Borzì and Schulz,
"Multigrid methods for PDE optimization", SIAM Review 51 (2009), section 5.
"""

from typing import Any

import numpy as np

from dgs.core.compile import kernel
from dgs.linalg.alignment import LANES
from dgs.linalg.multigrid.level import Level
from dgs.linalg.simd import load, sparse_row_product, store


class CollectiveGaussSeidel:
    def __init__(self, level: Level, d: np.ndarray, a: np.ndarray) -> None:
        self._each_block, a = level.each_block, a.astype(level.dtype)[None]
        added_mass, nodes = np.empty_like(d), (level.halo.extend(level.diagonal), level.halo.extend(level.mass))
        level.each_block(_added_mass, *level.entries, *nodes, d, a, added_mass)
        self._matrix = *level.entries, level.diagonal, level.pivots, level.mass, added_mass, d, np.sqrt(a)

    def presmooth(self, rhs: np.ndarray, x: np.ndarray) -> None:
        self._each_block(_forward_sweep, self._matrix, rhs, x)

    def residual(self, x: np.ndarray, residual: np.ndarray) -> None:
        self._each_block(_remaining_residual, self._matrix, x, residual)

    def postsmooth(self, rhs: np.ndarray, before: np.ndarray, x: np.ndarray) -> None:
        self._each_block(_backward_sweep, self._matrix, rhs, before, x)


@kernel
def _added_mass(
    start: int,
    stop: int,
    cuts: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray,
    degrees: np.ndarray,
    mass: np.ndarray,
    d: np.ndarray,
    a: np.ndarray,
    added: np.ndarray,
) -> None:
    """Damping for v where a large d pins x: about twice what eliminating the neighbours would add to the node's mass.

    Without it the smoother diverges at a pinned node whose neighbours depend mostly on it.
    """
    for row in range(start, stop):
        slope = limit = 1e-30  # of that addition, for small and for large a
        for entry in range(cuts[row, 0], cuts[row, 3]):
            fraction = weights[entry] / degrees[columns[entry]]
            slope += fraction * weights[entry]
            limit += fraction * fraction * mass[columns[entry]]
        degree = degrees[row]
        for at in range(0, d.shape[1], LANES):
            pinned = load(d, row, at) / (load(d, row, at) + degree + degree * degree / mass[row] * load(a, 0, at))
            store(added, row, at, 2 * pinned * (slope * load(a, 0, at)) / (1.0 + slope / limit * load(a, 0, at)))


@kernel
def _solve_node(pivot: float, mass: Any, d: Any, s: Any, b: Any, c: Any, x_sum: Any, v_sum: Any) -> tuple[Any, Any]:
    """x and v at one node, from its right-hand sides and the weighted sums of its neighbours."""
    first, second = b + x_sum + s * v_sum, (c + s * x_sum) / mass
    coupling = s * pivot
    x = (first + coupling * second) / (pivot + d + coupling * coupling / mass)
    return x, ((coupling / mass) * first - (pivot + d) * second) / (pivot + d + coupling * coupling / mass)


@kernel
def _forward_sweep(start: int, stop: int, matrix: tuple[np.ndarray, ...], rhs: np.ndarray, x: np.ndarray) -> None:
    cuts, columns, weights, _, pivots, mass, added_mass, d, s = matrix
    sums, systems = np.empty((1, x.shape[1]), x.dtype), d.shape[1]
    for row in range(start, stop):
        sparse_row_product(sums, 0, x, columns, weights, cuts[row, 0], cuts[row, 1], 1)
        for at in range(0, systems, LANES):
            given = load(rhs, row, at), load(rhs, row, systems + at), load(sums, 0, at), load(sums, 0, systems + at)
            first, second = _solve_node(
                pivots[row], mass[row] + load(added_mass, row, at), load(d, row, at), load(s, 0, at), *given
            )
            store(x, row, at, first)
            store(x, row, systems + at, second)


@kernel
def _remaining_residual(
    start: int, stop: int, matrix: tuple[np.ndarray, ...], x: np.ndarray, residual: np.ndarray
) -> None:
    """After `_forward_sweep`, only the entries that it did not see are left over."""
    cuts, columns, weights, degrees, pivots, _, added_mass, d, s = matrix
    sums, systems = np.empty((1, x.shape[1]), x.dtype), d.shape[1]
    for row in range(start, stop):
        sparse_row_product(sums, 0, x, columns, weights, cuts[row, 1], cuts[row, 3], 1)
        damping = pivots[row] - degrees[row]
        for at in range(0, systems, LANES):
            x_sum = load(sums, 0, at) + damping * load(x, row, at)
            v_sum = load(sums, 0, systems + at) + damping * load(x, row, systems + at)
            store(residual, row, at, x_sum + load(s, 0, at) * v_sum)
            store(
                residual,
                row,
                systems + at,
                load(s, 0, at) * x_sum - load(added_mass, row, at) * load(x, row, systems + at),
            )


@kernel
def _backward_sweep(
    start: int, stop: int, matrix: tuple[np.ndarray, ...], rhs: np.ndarray, before: np.ndarray, x: np.ndarray
) -> None:
    cuts, columns, weights, degrees, pivots, mass, added_mass, d, s = matrix
    sums, systems = np.empty((2, x.shape[1]), x.dtype), d.shape[1]
    for row in range(stop - 1, start - 1, -1):
        sparse_row_product(sums, 0, before, columns, weights, cuts[row, 0], cuts[row, 2], -1)
        sparse_row_product(sums, 1, x, columns, weights, cuts[row, 2], cuts[row, 3], -1)
        damping = pivots[row] - degrees[row]
        for at in range(0, systems, LANES):
            v_at = systems + at
            x_sum = load(sums, 0, at) + load(sums, 1, at) + damping * load(before, row, at)
            v_sum = load(sums, 0, v_at) + load(sums, 1, v_at) + damping * load(before, row, v_at)
            c = load(rhs, row, v_at) - load(added_mass, row, at) * load(before, row, v_at)
            given = load(rhs, row, at), c, x_sum, v_sum
            first, second = _solve_node(
                pivots[row], mass[row] + load(added_mass, row, at), load(d, row, at), load(s, 0, at), *given
            )
            store(x, row, at, first)
            store(x, row, v_at, second)
