"""The multigrid V-cycle on a block of vectors."""

from typing import Any, Protocol

import numpy as np
from scipy.sparse import csr_array

from dgs.core.compile import kernel
from dgs.linalg.alignment import LANES, aligned_zeros
from dgs.linalg.multigrid.galerkin import Coarsening
from dgs.linalg.pencil import Pencil
from dgs.linalg.simd import load, prefetch, sparse_row_product, store
from dgs.parallel.halo import Halo


class CoarsestSolver(Protocol):
    def modes(self, first: int, target: np.ndarray) -> None: ...

    def solve(self, rhs: np.ndarray, shifts: np.ndarray, target: np.ndarray) -> None: ...


class _Transfer:
    """A matrix from the vectors of one level to those of another."""

    def __init__(self, matrix: csr_array, source: Pencil, target: Pencil, dtype: Any) -> None:
        self.halo = Halo(source.comm, source.partition.row_offsets(source.comm.size), matrix.indices)
        self.arrays = matrix.indptr, self.halo.columns, matrix.data.astype(dtype)
        self._run = target.each_block

    def multiply(self, source: np.ndarray, target: np.ndarray) -> None:
        self.halo.update_ghosts(source)
        self._run(_multiply, *self.arrays, source, target)


class _Level:
    """A pencil, its smoother, and its transfers to and from the next coarser level.

    The smoother is Gauss-Seidel inside each block, forward on the way down and backward on the way up, and Jacobi
    between blocks. Each row's entries are grouped: earlier in the block, in other blocks, later in the block.
    """

    def __init__(self, pencil: Pencil, step: Coarsening, dtype: Any) -> None:
        self.halo, self.run = pencil.halo, pencil.each_block
        self.down = _Transfer(step.restriction, pencil, step.coarse, dtype)
        self.up = _Transfer(step.interpolation, step.coarse, pencil, dtype)
        indptr, columns, weights = pencil.local
        cuts, pivots = np.empty((pencil.halo.owned, 4), np.int32), np.empty(pencil.halo.owned)
        self.arrays = cuts, np.empty_like(columns), np.empty(len(weights), dtype), pencil.diagonal, pivots
        pencil.each_block(_group_entries, indptr, columns, weights, *self.arrays)


class VCycle:
    """Its methods are collectives. `rhs` takes the top level's right-hand side; `spare` is free between cycles."""

    def __init__(self, top: Pencil, steps: list[Coarsening], coarsest: CoarsestSolver, width: int, dtype: Any) -> None:
        pencils = [top, *(step.coarse for step in steps)]
        self._levels = [_Level(pencil, step, dtype) for pencil, step in zip(pencils, steps, strict=False)]
        self._coarsest = coarsest
        # A level's vectors have room for the ghosts of whichever matrix reads them.
        rows = [pencil.halo.size for pencil in pencils]
        for depth, level in enumerate(self._levels):
            rows[depth] = max(rows[depth], level.down.halo.size)
            rows[depth + 1] = max(rows[depth + 1], level.up.halo.size)
        self._rhs, self._solution, self._spare = ([aligned_zeros(n, width, dtype) for n in rows] for _ in range(3))
        self.rhs, self.spare = self._rhs[0], self._spare[0]

    def coarse_modes(self, first: int = 0) -> np.ndarray:
        """The coarsest level's eigenvectors from number `first` on, interpolated to the top."""
        self._coarsest.modes(first, self._solution[-1])
        for depth, level in reversed(list(enumerate(self._levels))):
            level.up.multiply(self._solution[depth + 1], self._solution[depth])
        return self._solution[0]

    def apply(self, shifts: np.ndarray, depth: int = 0) -> np.ndarray:
        """Roughly (A - shift · M)⁻¹ rhs. Only the coarsest level feels the shifts; the others would hardly notice."""
        rhs, solution, spare = self._rhs[depth], self._solution[depth], self._spare[depth]
        if depth == len(self._levels):
            self._coarsest.solve(rhs, shifts, solution)
            return solution
        level = self._levels[depth]
        level.run(_smooth_down, *level.arrays, rhs, solution)
        level.halo.update_ghosts(solution)
        level.run(_remaining_residual, *level.arrays, solution, spare)
        level.down.multiply(spare, self._rhs[depth + 1])
        coarse = self.apply(shifts, depth + 1)
        level.up.halo.update_ghosts(coarse)
        level.run(_interpolate, *level.up.arrays, coarse, solution, spare)
        level.halo.update_ghosts(spare)
        level.run(_smooth_up, *level.arrays, rhs, spare, solution)
        return solution


@kernel
def _group_entries(
    start: int,
    stop: int,
    indptr: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray,
    cuts: np.ndarray,
    grouped_columns: np.ndarray,
    grouped_weights: np.ndarray,
    diagonal: np.ndarray,
    pivots: np.ndarray,
) -> None:
    places = np.empty(3, np.int32)
    for row in range(start, stop):
        earlier = later = 0
        for column in columns[indptr[row] : indptr[row + 1]]:
            earlier += (start <= column) & (column < row)
            later += (row < column) & (column < stop)
        cuts[row, 0], cuts[row, 1] = indptr[row], indptr[row] + earlier
        cuts[row, 2], cuts[row, 3] = indptr[row + 1] - later, indptr[row + 1]
        places[0], places[1], places[2] = cuts[row, 0], cuts[row, 1], cuts[row, 2]
        for entry in range(indptr[row], indptr[row + 1]):
            group = 2 * (columns[entry] > row) if start <= columns[entry] < stop else 1
            grouped_columns[places[group]], grouped_weights[places[group]] = columns[entry], weights[entry]
            places[group] += 1
        # Undamped, Jacobi would never settle two nodes that are tied mostly to each other.
        pivots[row] = diagonal[row]
        for entry in range(cuts[row, 1], cuts[row, 2]):
            pivots[row] += abs(grouped_weights[entry]) / 2
        if pivots[row] <= 0:
            pivots[row] = 1


@kernel
def _smooth_down(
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
    """After `_smooth_down`, only the entries that it did not see are left over."""
    for row in range(start, stop):
        sparse_row_product(residual, row, x, columns, weights, cuts[row, 1], cuts[row, 3], 1)
        damping = pivots[row] - diagonal[row]
        if damping:
            for at in range(0, x.shape[1], LANES):
                store(residual, row, at, load(residual, row, at) + damping * load(x, row, at))


@kernel
def _smooth_up(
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


@kernel
def _multiply(
    start: int, stop: int, indptr: np.ndarray, columns: np.ndarray, weights: np.ndarray, x: np.ndarray, y: np.ndarray
) -> None:
    for row in range(start, stop):
        sparse_row_product(y, row, x, columns, weights, indptr[row], indptr[row + 1], 1)


@kernel
def _interpolate(
    start: int,
    stop: int,
    indptr: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray,
    coarse: np.ndarray,
    x: np.ndarray,
    corrected: np.ndarray,
) -> None:
    total = np.empty((1, x.shape[1]), x.dtype)
    for row in range(start, stop):
        sparse_row_product(total, 0, coarse, columns, weights, indptr[row], indptr[row + 1], 1)
        for at in range(0, x.shape[1], LANES):
            store(corrected, row, at, load(x, row, at) + load(total, 0, at))
