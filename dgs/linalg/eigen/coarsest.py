"""The coarsest level, gathered on member 0 and solved by a dense eigendecomposition."""

import numpy as np

from dgs.linalg.eigen.dense import SmallPencil
from dgs.linalg.pencil import Pencil

_SINGLE_PRECISION_SPREAD = 1e3
_SOLVE_PARTS = 4
_MIN_GAP = 0.2
_STEEPNESS_WITHIN = 10


class Coarsest:
    """Its lowest `width` modes start the iteration, and the others solve for corrections. Methods are collectives."""

    def __init__(self, pencil: Pencil, width: int) -> None:
        self.pencil, self._width = pencil, width
        self._cuts = pencil.partition.row_offsets(pencil.comm.size)[1:-1]
        self.values = pencil.comm.apply_on_root(SmallPencil.share_of(pencil), self._decompose)

    def _decompose(self, shares: list[SmallPencil]) -> np.ndarray:
        small = SmallPencil.joined(shares)
        stiffness = np.sort(small.diagonal / small.mass)
        single = stiffness[-1] < _SINGLE_PRECISION_SPREAD * stiffness[self._width // 2]
        values, vectors = small.lowest_pairs(len(stiffness), np.float32 if single else np.float64)
        self._vectors = np.ascontiguousarray(vectors.T / np.sqrt(small.mass), vectors.dtype)
        return np.maximum(values, np.finfo(values.dtype).eps * values[-1])

    def modes(self, first: int, target: np.ndarray) -> None:
        """`width` eigenvectors from number `first` on."""
        self._scatter(self._vectors[first : first + self._width].T if self.pencil.comm.rank == 0 else None, target)

    def solve(self, rhs: np.ndarray, shifts: np.ndarray, target: np.ndarray) -> None:
        """The sum of v vᵀ rhs / (μ - shift) over the pairs beyond the block.

        Pairs within the block mostly lie in the span of X. They keep a small gain, since a mode may be missing there.
        """
        comm = self.pencil.comm
        shares = comm.alltoall([rhs[: len(self.pencil.mass)].copy()] + [None] * (comm.size - 1))
        if comm.rank:
            return self._scatter(None, target)
        whole, edge = np.concatenate(shares, dtype=self._vectors.dtype), self.values[self._width]
        distances = np.maximum(self.values - edge, _STEEPNESS_WITHIN * (edge - self.values))
        margins = np.maximum(edge - shifts, _MIN_GAP * edge)

        def part(pairs: np.ndarray) -> np.ndarray:
            vectors = self._vectors[pairs[0] : pairs[-1] + 1]
            return vectors.T @ (vectors @ whole / (distances[pairs, None] + margins).astype(whole.dtype))

        parts = np.array_split(np.arange(len(self.values)), _SOLVE_PARTS)
        self._scatter(np.sum(comm.map(part, parts), axis=0), target)

    def _scatter(self, whole: np.ndarray | None, target: np.ndarray) -> None:
        comm = self.pencil.comm
        share = comm.alltoall([None] * comm.size if whole is None else np.split(whole, self._cuts))[0]
        target[: len(share)] = share
