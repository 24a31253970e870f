"""The multigrid V-cycle on a block of vectors, and the Chebyshev iteration that it preconditions."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from dgs.core.compile import kernel
from dgs.graph.halo import Halo
from dgs.spectrum.chebyshev import chebyshev_steps
from dgs.spectrum.coarsening import Coarsening
from dgs.spectrum.coarsest import Coarsest
from dgs.spectrum.deflation import Deflation
from dgs.spectrum.lanes import LANES, aligned_zeros, gather, load, store
from dgs.spectrum.pencil import Pencil

_HIGHEST = 1.05  # the preconditioned spectrum ends at 1, but for shifts and rounding
_DEFLATION_ROWS_PER_COLUMN = 50


class _Transfer:
    """A matrix from the vectors of one level to those of another."""

    def __init__(self, matrix: csr_array, source: Pencil, dtype: Any) -> None:
        self.halo = Halo(source.member, source.layout.first_rows(source.member.size), matrix.indices)
        self.arrays = matrix.indptr, self.halo.columns, matrix.data.astype(dtype)


class _Level:
    """A pencil, its smoother, and its transfers to and from the next coarser level.

    The smoother is Gauss-Seidel inside each block, forward on the way down and backward on the way up, and Jacobi
    between blocks. Each row's entries are grouped: earlier in the block, in other blocks, later in the block.
    """

    def __init__(self, pencil: Pencil, step: Coarsening, dtype: Any) -> None:
        self.pencil = pencil
        self.down = _Transfer(step.restriction, pencil, dtype)
        self.up = _Transfer(step.interpolation, step.coarse, dtype)
        indptr, columns, weights = pencil.local
        cuts, pivots = np.empty((pencil.halo.owned, 4), np.int32), np.empty(pencil.halo.owned)
        self.arrays = cuts, np.empty_like(columns), np.empty(len(weights), dtype), pencil.diagonal, pivots
        pencil.each_block(_group_entries, indptr, columns, weights, *self.arrays)


class Cycle:
    """Approximate solutions of (A - shift · M) t = r, a shift for each column, away from the lowest modes.

    Its methods are collectives. `rhs[0]` takes r.
    """

    def __init__(self, top: Pencil, steps: list[Coarsening], coarsest: Coarsest, width: int, dtype: Any) -> None:
        pencils = [top, *(step.coarse for step in steps)]
        self._levels = [_Level(pencil, step, dtype) for pencil, step in zip(pencils, steps, strict=False)]
        self._deflation: Deflation | None = None
        self._coarsest, self._pencils = coarsest, pencils
        self._deflation_depth = sum(pencil.layout.rows >= _DEFLATION_ROWS_PER_COLUMN * width for pencil in pencils[1:])
        # A level's vectors have room for the ghosts of whichever matrix reads them.
        rows = [pencil.halo.size for pencil in pencils]
        for depth, level in enumerate(self._levels):
            rows[depth] = max(rows[depth], level.down.halo.size)
            rows[depth + 1] = max(rows[depth + 1], level.up.halo.size)
        self.rhs, self._solution, self._spare = ([aligned_zeros(n, width, dtype) for n in rows] for _ in range(3))
        self._move, self._total = (aligned_zeros(rows[0], width, dtype) for _ in range(2))

    def coarse_modes(self) -> np.ndarray:
        """The coarsest level's lowest eigenvectors, interpolated to the top."""
        self._coarsest.modes(self._solution[-1])
        for depth, level in reversed(list(enumerate(self._levels))):
            level.up.halo.refresh(self._solution[depth + 1])
            level.pencil.each_block(_multiply, *level.up.arrays, self._solution[depth + 1], self._solution[depth])
        return self._solution[0]

    def deflate(self, x: np.ndarray) -> None:
        """Keep later solutions out of the span of x. A coarse level sees enough of x, and is far cheaper."""
        pencil = self._pencils[0]
        pencil.each_block(_weigh, pencil.mass, x, self._spare[0])
        for depth in range(self._deflation_depth):
            self._restrict(depth, self._spare[depth + 1])
        pencil = self._pencils[self._deflation_depth]
        self._deflation = Deflation(pencil, self._spare[self._deflation_depth][: len(pencil.mass)].copy())

    def _restrict(self, depth: int, target: np.ndarray) -> None:
        down = self._levels[depth].down
        down.halo.refresh(self._spare[depth])
        self._pencils[depth + 1].each_block(_multiply, *down.arrays, self._spare[depth], target)

    def solve(self, shifts: np.ndarray, steps: int, lowest: float) -> np.ndarray:
        """Chebyshev iteration, for a preconditioned spectrum in [lowest, 1]. It uses up `rhs[0]`."""
        if not self._levels:
            self._precondition(0, shifts)
            return self._solution[0]
        level, pencil = self._levels[0], self._levels[0].pencil
        row = shifts.astype(self._total.dtype)[None]
        for step, (momentum, length) in enumerate(chebyshev_steps(lowest, _HIGHEST, steps)):
            if step:
                pencil.halo.refresh(self._move)
                pencil.each_block(_subtract_product, *level.arrays[:4], pencil.mass, row, self._move, self.rhs[0])
            self._precondition(0, shifts)
            pencil.each_block(_advance, momentum, length, self._solution[0], self._move, self._total)
        return self._total

    def _precondition(self, depth: int, shifts: np.ndarray) -> None:
        self._descend(depth, shifts)
        if depth == self._deflation_depth and self._deflation:
            self._deflation.apply(self._solution[depth])

    def _descend(self, depth: int, shifts: np.ndarray) -> None:
        """One V-cycle from `rhs[depth]` to the level's solution."""
        rhs, solution, spare = self.rhs[depth], self._solution[depth], self._spare[depth]
        if depth == len(self._levels):
            return self._coarsest.solve(rhs, shifts, solution)
        level, pencil = self._levels[depth], self._levels[depth].pencil
        pencil.each_block(_smooth_down, *level.arrays, rhs, solution)
        pencil.halo.refresh(solution)
        pencil.each_block(_remaining_residual, *level.arrays, solution, spare)
        self._restrict(depth, self.rhs[depth + 1])
        self._precondition(depth + 1, shifts)
        level.up.halo.refresh(self._solution[depth + 1])
        pencil.each_block(_interpolate, *level.up.arrays, self._solution[depth + 1], solution, spare)
        pencil.halo.refresh(spare)
        pencil.each_block(_smooth_up, *level.arrays, rhs, spare, solution)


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
        gather(total, 0, x, columns, weights, cuts[row, 0], cuts[row, 1])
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
        gather(residual, row, x, columns, weights, cuts[row, 1], cuts[row, 3])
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
        gather(totals, 0, before, columns, weights, cuts[row, 0], cuts[row, 2])
        gather(totals, 1, x, columns, weights, cuts[row, 2], cuts[row, 3])
        inverse, damping = 1 / pivots[row], pivots[row] - diagonal[row]
        for at in range(0, x.shape[1], LANES):
            neighbours = load(totals, 0, at) + load(totals, 1, at)
            store(x, row, at, inverse * (load(rhs, row, at) + neighbours + damping * load(before, row, at)))


@kernel
def _weigh(start: int, stop: int, mass: np.ndarray, x: np.ndarray, weighted: np.ndarray) -> None:
    for row in range(start, stop):
        for at in range(0, x.shape[1], LANES):
            store(weighted, row, at, mass[row] * load(x, row, at))


@kernel
def _multiply(
    start: int, stop: int, indptr: np.ndarray, columns: np.ndarray, weights: np.ndarray, x: np.ndarray, y: np.ndarray
) -> None:
    for row in range(start, stop):
        gather(y, row, x, columns, weights, indptr[row], indptr[row + 1])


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
        gather(total, 0, coarse, columns, weights, indptr[row], indptr[row + 1])
        for at in range(0, x.shape[1], LANES):
            store(corrected, row, at, load(x, row, at) + load(total, 0, at))


@kernel
def _subtract_product(
    start: int,
    stop: int,
    cuts: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray,
    diagonal: np.ndarray,
    mass: np.ndarray,
    shifts: np.ndarray,
    x: np.ndarray,
    rhs: np.ndarray,
) -> None:
    """rhs -= (A - shift · M) x."""
    total = np.empty((1, x.shape[1]), x.dtype)
    for row in range(start, stop):
        gather(total, 0, x, columns, weights, cuts[row, 0], cuts[row, 3])
        own, inertia = diagonal[row], mass[row]
        for at in range(0, x.shape[1], LANES):
            value = load(x, row, at)
            product = own * value - load(total, 0, at) - inertia * load(shifts, 0, at) * value
            store(rhs, row, at, load(rhs, row, at) - product)


@kernel
def _advance(
    start: int, stop: int, momentum: float, length: float, direction: np.ndarray, move: np.ndarray, total: np.ndarray
) -> None:
    """The first step, which has no momentum, starts `total` afresh."""
    for row in range(start, stop):
        for at in range(0, total.shape[1], LANES):
            step = length * load(direction, row, at)
            if momentum:
                step = step + momentum * load(move, row, at)
            store(move, row, at, step)
            store(total, row, at, step + load(total, row, at) if momentum else step)
