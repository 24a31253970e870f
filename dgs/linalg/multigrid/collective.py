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
from numpy import uint64

from dgs.core.compile import kernel
from dgs.linalg.alignment import LANES
from dgs.linalg.multigrid.level import Level
from dgs.linalg.simd import load, load_either, store


class CollectiveGaussSeidel:
    def __init__(self, level: Level, d: np.ndarray, a: np.ndarray) -> None:
        self._level, a = level, a.astype(level.dtype)[None]
        added_mass, nodes = np.empty_like(d), (level.halo.extend(level.diagonal), level.halo.extend(level.mass))
        level.each_block(_added_mass, *level.entries, *nodes, d, a, added_mass)
        self._matrix = *level.entries, level.damping, level.pivots, level.mass, added_mass, d, np.sqrt(a)

    def presmooth(self, rhs: np.ndarray, x: np.ndarray, residual: np.ndarray) -> None:
        self._level.each_block(_forward_sweep, self._matrix, rhs, x, residual)
        self._level.halo.update_ghosts(x)
        self._level.each_boundary(_add_other_blocks, self._matrix, x, residual)

    def postsmooth(self, rhs: np.ndarray, before: np.ndarray, x: np.ndarray) -> None:
        self._level.each_block(_backward_sweep, self._matrix, rhs, before, x)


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
    # The divisions do not depend on the sums, so that they need not wait for the row before.
    coupling, inverse_mass = s * pivot, 1.0 / mass
    ratio = coupling * inverse_mass
    inverse = 1.0 / (pivot + d + coupling * ratio)
    first, second = b + x_sum + s * v_sum, c + s * x_sum
    return (first + ratio * second) * inverse, ratio * inverse * first - (pivot + d) * inverse * inverse_mass * second


@kernel
def _forward_sweep(
    start: int, stop: int, matrix: tuple[np.ndarray, ...], rhs: np.ndarray, x: np.ndarray, residual: np.ndarray
) -> None:
    """It scatters the residual as it goes, like that of `fused`."""
    cuts, columns, weights, damping, pivots, mass, added_mass, d, root_a = matrix
    zero, systems = load(np.zeros((1, LANES), x.dtype), 0, 0), d.shape[1]
    for row in range(uint64(start), uint64(stop)):
        earlier = uint64(cuts[row, 0]), uint64(cuts[row, 1])
        for at in range(0, systems, LANES):
            v_at, s, x_sum, v_sum = systems + at, load(root_a, 0, at), zero, zero
            for entry in range(*earlier):
                x_sum += weights[entry] * load(x, columns[entry], at)
                v_sum += weights[entry] * load(x, columns[entry], v_at)
            added, given = load(added_mass, row, at), (load(rhs, row, at), load(rhs, row, v_at), x_sum, v_sum)
            new_x, new_v = _solve_node(pivots[row], mass[row] + added, load(d, row, at), s, *given)
            store(x, row, at, new_x)
            store(x, row, v_at, new_v)
            first, second = new_x + s * new_v, s * new_x
            store(residual, row, at, damping[row] * first)
            store(residual, row, v_at, damping[row] * second - added * new_v)
            for entry in range(*earlier):
                other, weight = columns[entry], weights[entry]
                store(residual, other, at, load(residual, other, at) + weight * first)
                store(residual, other, v_at, load(residual, other, v_at) + weight * second)


@kernel
def _add_other_blocks(rows: np.ndarray, matrix: tuple[np.ndarray, ...], x: np.ndarray, residual: np.ndarray) -> None:
    cuts, columns, weights, _, _, _, _, d, root_a = matrix
    for row in rows:
        for at in range(0, d.shape[1], LANES):
            v_at, s = d.shape[1] + at, load(root_a, 0, at)
            first, second = load(residual, row, at), load(residual, row, v_at)
            for entry in range(cuts[row, 1], cuts[row, 2]):
                first += weights[entry] * (load(x, columns[entry], at) + s * load(x, columns[entry], v_at))
                second += weights[entry] * s * load(x, columns[entry], at)
            store(residual, row, at, first)
            store(residual, row, v_at, second)


@kernel
def _backward_sweep(
    start: int, stop: int, matrix: tuple[np.ndarray, ...], rhs: np.ndarray, before: np.ndarray, x: np.ndarray
) -> None:
    cuts, columns, weights, damping, pivots, mass, added_mass, d, root_a = matrix
    systems = d.shape[1]
    for step in range(stop - start):
        row = uint64(stop - 1 - step)
        later = uint64(cuts[row, 2])
        for at in range(0, systems, LANES):
            v_at, added = systems + at, load(added_mass, row, at)
            x_sum, v_sum = damping[row] * load(before, row, at), damping[row] * load(before, row, v_at)
            for entry in range(uint64(cuts[row, 0]), uint64(cuts[row, 3])):
                x_sum += weights[entry] * load_either(entry < later, before, x, columns[entry], at)
                v_sum += weights[entry] * load_either(entry < later, before, x, columns[entry], v_at)
            given = load(rhs, row, at), load(rhs, row, v_at) - added * load(before, row, v_at), x_sum, v_sum
            new_x, new_v = _solve_node(pivots[row], mass[row] + added, load(d, row, at), load(root_a, 0, at), *given)
            store(x, row, at, new_x)
            store(x, row, v_at, new_v)
