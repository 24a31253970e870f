"""The coarsest multigrid level, gathered on rank 0 and solved by a dense eigendecomposition."""

import numpy as np

from dgs.linalg.eigen.checkpoint import Checkpoints
from dgs.linalg.eigen.dense import SmallPencil
from dgs.linalg.pencil import Pencil

_SINGLE_PRECISION_SPREAD = 1e3
_SOLVE_TASKS = 4
_MIN_GAP = 0.2
_STEEPNESS_WITHIN = 10


class CoarsestLevel:
    """Its lowest `block_size` modes start the iteration, and the others give corrections. Methods are collectives."""

    def __init__(self, pencil: Pencil, block_size: int, checkpoints: Checkpoints, name: str) -> None:
        """`name` tells this level from others among the `checkpoints`."""

        def on_root(gathered: list[SmallPencil]) -> np.ndarray:
            pairs = checkpoints.cached(name, lambda: self._decompose(gathered))
            self._vectors = pairs["vectors"]
            return pairs["values"]

        self.pencil, self._block_size = pencil, block_size
        self._row_offsets = pencil.partition.row_offsets(pencil.comm.size)[1:-1]
        self.values = pencil.comm.apply_on_root(SmallPencil.local_rows(pencil), on_root)

    def _decompose(self, gathered: list[SmallPencil]) -> dict[str, np.ndarray]:
        small = SmallPencil.joined(gathered)
        degree_over_mass = np.sort(small.diagonal / small.mass)
        single = degree_over_mass[-1] < _SINGLE_PRECISION_SPREAD * degree_over_mass[self._block_size // 2]
        values, vectors = small.lowest_pairs(len(degree_over_mass), np.float32 if single else np.float64)
        return {
            "values": np.maximum(values, np.finfo(values.dtype).eps * values[-1]),
            "vectors": np.ascontiguousarray(vectors.T / np.sqrt(small.mass), vectors.dtype),
        }

    def modes(self, first: int, target: np.ndarray) -> None:
        """Fill `target` with the eigenvectors from number `first` on."""
        self._scatter(self._vectors[first : first + target.shape[1]].T if self.pencil.comm.rank == 0 else None, target)

    def solve(self, rhs: np.ndarray, shifts: np.ndarray, target: np.ndarray) -> None:
        """The sum of v vᵀ rhs / (μ - shift) over the pairs beyond the block.

        Pairs within the block mostly lie in the span of X. They keep a small gain, since a mode may be missing there.
        """
        comm = self.pencil.comm
        gathered = comm.gather(rhs[: len(self.pencil.mass)])
        if comm.rank:
            return self._scatter(None, target)
        full, first_outside = np.concatenate(gathered, dtype=self._vectors.dtype), self.values[self._block_size]
        distances = np.maximum(self.values - first_outside, _STEEPNESS_WITHIN * (first_outside - self.values))
        margins = np.maximum(first_outside - shifts, _MIN_GAP * first_outside)

        def partial_sum(pairs: np.ndarray) -> np.ndarray:
            vectors = self._vectors[pairs[0] : pairs[-1] + 1]
            return vectors.T @ (vectors @ full / (distances[pairs, None] + margins).astype(full.dtype))

        groups = np.array_split(np.arange(len(self.values)), _SOLVE_TASKS)
        self._scatter(np.sum(comm.map(partial_sum, groups), axis=0), target)

    def _scatter(self, full: np.ndarray | None, target: np.ndarray) -> None:
        local = self.pencil.comm.scatter(None if full is None else np.split(full, self._row_offsets))
        target[: len(local)] = local
