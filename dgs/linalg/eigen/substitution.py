"""Forward and back substitution with the factor that elimination leaves.

Forward substitution restricts a residual to the reduced graph, and back substitution prolongs a correction from it.
"""

import threading
from typing import NamedTuple

import numpy as np

from dgs.core.compile import kernel
from dgs.linalg.alignment import LANES, aligned_zeros
from dgs.linalg.eigen.subspace import Subspace
from dgs.linalg.pencil import Pencil
from dgs.linalg.simd import load, prefetch, sparse_row_product, store


class Factor(NamedTuple):
    """One block's eliminations in order. Rows are counted from the block's first."""

    rows: np.ndarray
    indptr: np.ndarray
    neighbours: np.ndarray
    multipliers: np.ndarray  # weight over pivot
    pivots: np.ndarray
    masses: np.ndarray
    kept: np.ndarray


class Substitution:
    """The residual of the whole graph is never stored: each direction computes it anew, a block at a time."""

    def __init__(self, reduced: Pencil, factors: list[Factor]) -> None:
        self.reduced = reduced
        self._factors = factors
        self._thread = threading.local()

    def round_to(self, dtype: type) -> None:
        """Keep the factors in no more than the working precision."""
        for block, factor in enumerate(self._factors):
            self._factors[block] = Factor(*(part.astype(dtype) if part.dtype == float else part for part in factor))

    def restrict(self, space: Subspace, target: np.ndarray) -> None:
        """Collective: the residual of X, after forward substitution, on the reduced graph."""

        def forward(block: int) -> None:
            start, stop = self.reduced.spans[block]
            np.take(self._forward(space, block), self._factors[block].kept, axis=0, out=target[start:stop], mode="clip")

        space.pencil.halo.update_ghosts(space.x)
        space.pencil.comm.map(forward, range(len(self._factors)))

    def prolong(self, reduced: np.ndarray, space: Subspace, shifts: np.ndarray, correcting: bool) -> None:
        """X += `reduced`, interpolated. When `correcting`, eliminated rows also lose their residual over their pivot.

        That term depends only on rows of the same block, so other blocks may change meanwhile. `shifts` must be those
        that `reduced` was solved with, or each kept node is left with the residual of all the mass that hangs on it.
        """
        row = shifts.astype(space.dtype)[None]

        def backward(block: int) -> None:
            start, stop = self.reduced.spans[block]
            rows = self._forward(space, block) if correcting else self._buffer(space)
            _backward(*self._factors[block], reduced[start:stop], -1.0 * correcting, row, rows)
            space.add_to_block(*space.pencil.spans[block], 1, rows)

        space.pencil.comm.map(backward, range(len(self._factors)))

    def _forward(self, space: Subspace, block: int) -> np.ndarray:
        rows = self._buffer(space)
        space.residual_of(*space.pencil.spans[block], rows)
        _forward(*self._factors[block][:4], rows)
        return rows

    def _buffer(self, space: Subspace) -> np.ndarray:
        if not hasattr(self._thread, "rows"):
            longest = max(stop - start for start, stop in space.pencil.spans)
            self._thread.rows = aligned_zeros(longest, space.block_size, space.dtype)
        return self._thread.rows


@kernel
def _forward(
    rows: np.ndarray, indptr: np.ndarray, neighbours: np.ndarray, multipliers: np.ndarray, x: np.ndarray
) -> None:
    for step, row in enumerate(rows):
        for at in range(0, x.shape[1], LANES):
            prefetch(x, rows[min(step + 8, len(rows) - 1)], at)
        for entry in range(indptr[step], indptr[step + 1]):
            target, multiplier, later = (
                neighbours[entry],
                multipliers[entry],
                neighbours[min(entry + 16, len(neighbours) - 1)],
            )
            for at in range(0, x.shape[1], LANES):
                prefetch(x, later, at)
                store(x, target, at, load(x, target, at) + multiplier * load(x, row, at))


@kernel
def _backward(
    rows: np.ndarray,
    indptr: np.ndarray,
    neighbours: np.ndarray,
    multipliers: np.ndarray,
    pivots: np.ndarray,
    masses: np.ndarray,
    kept: np.ndarray,
    reduced: np.ndarray,
    sign: float,
    shifts: np.ndarray,
    x: np.ndarray,
) -> None:
    for index, row in enumerate(kept):
        for at in range(0, x.shape[1], LANES):
            prefetch(x, kept[min(index + 8, len(kept) - 1)], at)
            store(x, row, at, load(reduced, index, at))
    neighbour_sum = np.empty((1, x.shape[1]), x.dtype)
    for step in range(len(rows) - 1, -1, -1):
        sparse_row_product(neighbour_sum, 0, x, neighbours, multipliers, indptr[step], indptr[step + 1], -1)
        row, inverse_pivot, mass_over_pivot = rows[step], sign / pivots[step], masses[step] / pivots[step]
        for at in range(0, x.shape[1], LANES):
            prefetch(x, rows[max(step - 8, 0)], at)
            # The last factor is pivot / (pivot - shift · mass) to first order, which has no pole.
            store(
                x,
                row,
                at,
                (inverse_pivot * load(x, row, at) + load(neighbour_sum, 0, at))
                * (1 + mass_over_pivot * load(shifts, 0, at)),
            )
