"""The block of approximate eigenvectors X that both iterative solvers improve, and the Rayleigh-Ritz procedure on it.

X is double precision. Its residual R = A X - M X Λ is summed in double and stored in the working precision, usually
single: a solver turns R into a correction, whose rounding errors shrink along with it.

References: Parlett, The Symmetric Eigenvalue Problem (1998), chapter 11; for the orthonormalisation, Stathopoulos and
Wu, "A block orthogonalization procedure with constant synchronization requirements", SIAM J. Sci. Comput. 23 (2002).
"""

from typing import Any

import numpy as np

from dgs.core.compile import kernel
from dgs.linalg.alignment import LANES, aligned_zeros
from dgs.linalg.eigen.convergence import Stagnation
from dgs.linalg.pencil import Pencil
from dgs.linalg.simd import load, sparse_row_product, store

_CHUNK_ENTRIES = 2**16  # of X at a time in dense products: they stay in the cache
_WELL_CONDITIONED = 1e-5  # smallest over largest eigenvalue of a Gram matrix that one pass can orthonormalise
_MAX_ORTHONORMALISATIONS = 4


def working_precision(pencil: Pencil, iterated: Pencil, eigenvalue: float) -> type:
    """Collective: single, unless `eigenvalue` would drown in its rounding, or weights would leave its range."""
    smallest = -pencil.global_max(-np.where(pencil.diagonal > 0, pencil.diagonal, 1))
    whole, inner = (level.global_max(level.diagonal / level.mass) for level in (pencil, iterated))
    return np.float32 if whole < 1e8 * eigenvalue and inner < 3e6 * eigenvalue and smallest > 1e-15 else np.float64


class Subspace:
    """Its methods are collectives, but for those that take a range of rows."""

    def __init__(self, pencil: Pencil, values: np.ndarray, dtype: Any, residual: np.ndarray | None = None) -> None:
        """X starts as zero. `residual_norms` keeps R in `residual`, if there is one."""
        self.pencil = pencil
        self.values = values
        self.dtype = dtype
        self.residual = residual
        self.locked = 0  # leading columns that are null vectors, and stay as they are
        self.block_size = len(values)
        self.accumulated_rotation = np.eye(self.block_size)  # the product of all Ritz rotations
        self.x = aligned_zeros(pencil.halo.size, self.block_size, np.float64)
        self._chunk = max(_CHUNK_ENTRIES // self.block_size, 512)

    def add(self, factor: float, correction: np.ndarray) -> None:
        self.pencil.each_block(lambda start, stop: self.add_to_block(start, stop, factor, correction[start:stop]))

    def add_to_block(self, start: int, stop: int, factor: float, correction: np.ndarray) -> None:
        """`correction` begins at row `start`."""
        factors = np.where(np.arange(self.block_size) < self.locked, 0.0, factor)[None]
        _add(factors, correction, self.x[start:stop])

    def lock_null_vectors(self, count: int) -> None:
        """Make the first columns the exact null vectors of the `count` components."""
        components, mass = self.pencil.components, self.pencil.mass
        assert components is not None
        volumes = self.pencil.sum_over_blocks(
            lambda start, stop: np.bincount(components[start:stop], mass[start:stop], count)
        )
        null_entries = np.diag(1 / np.sqrt(volumes))

        def fill(start: int, stop: int) -> None:
            for rows in self._chunks(start, stop):
                self.x[rows, :count] = null_entries[components[rows]]

        self.pencil.each_block(fill)
        self.values = np.concatenate([np.zeros(count), self.values[count:]])
        self.locked = count

    def residual_norms(self) -> np.ndarray:
        """Compute the residual, and return the norm of each column's, as that of the symmetric operator."""
        self.pencil.halo.update_ghosts(self.x)
        return np.sqrt(self.pencil.sum_over_blocks(self._squared_norms))

    def residual_of(self, start: int, stop: int, target: np.ndarray) -> np.ndarray:
        """Write these rows of R to the top of `target`, and return their terms of the squared norms."""
        pencil = self.pencil
        return _residual(start, stop, *pencil.local, pencil.diagonal, pencil.mass, self.values[None], self.x, target)

    def rayleigh_ritz(self) -> None:
        """Rotate X to orthonormal Ritz vectors, in ascending order."""
        for _ in range(_MAX_ORTHONORMALISATIONS):
            self.pencil.halo.update_ghosts(self.x)
            products = self.pencil.each_block(self._project)
            values, rotation, well_conditioned = self.pencil.comm.apply_on_root(products, self._solve_projected)
            self.pencil.each_block(self._rotate, rotation)
            self.accumulated_rotation = self.accumulated_rotation @ rotation
            if well_conditioned:
                self.values = values
                return
        raise Stagnation("the block of vectors lost its rank")

    def take_vectors(self, k: int) -> list[np.ndarray]:
        """Each block's rows of the first k eigenvectors, packed into the memory of X, which is spent."""

        def pack(start: int, stop: int) -> np.ndarray:
            _pack(self.x[start:stop].reshape(-1), self.block_size, k, self.pencil.mass[start:stop])
            return self.x[start:stop].reshape(-1)[: (stop - start) * k].reshape(-1, k)

        return self.pencil.each_block(pack)

    def _chunks(self, start: int, stop: int) -> list[slice]:
        return [slice(row, min(row + self._chunk, stop)) for row in range(start, stop, self._chunk)]

    def _squared_norms(self, start: int, stop: int) -> np.ndarray:
        if self.residual is not None:
            return self.residual_of(start, stop, self.residual[start:stop])
        buffer = np.empty((self._chunk, self.block_size), self.dtype)
        return np.sum([self.residual_of(rows.start, rows.stop, buffer) for rows in self._chunks(start, stop)], axis=0)

    def _project(self, start: int, stop: int) -> np.ndarray:
        """XᵀMX and XᵀR of one block. The second needs no more precision than R has."""
        products = np.zeros((2, self.block_size, self.block_size))
        scaled = np.empty((self._chunk, self.block_size))
        rounded, residual = np.empty((2, self._chunk, self.block_size), self.dtype)
        for rows in self._chunks(start, stop):
            count = rows.stop - rows.start
            self.residual_of(rows.start, rows.stop, residual)
            _scale_and_round(self.x[rows], self.pencil.mass[rows], scaled, rounded)
            products[0] += scaled[:count].T @ scaled[:count]
            products[1] += rounded[:count].T @ residual[:count]
        return products

    def _solve_projected(self, gathered: list[list[Any]]) -> tuple[np.ndarray, np.ndarray, bool]:
        gram, cross = np.sum([block for blocks in gathered for block in blocks], axis=0)
        if not np.isfinite(gram + cross).all():
            return self.values, np.eye(self.block_size), False
        locked, free = slice(self.locked), slice(self.locked, None)
        rotation = np.eye(self.block_size)
        rotation[locked, free] = -gram[locked, free]
        deflated_gram = rotation[:, free].T @ gram @ rotation[:, free]
        scales = 1 / np.sqrt(gram.diagonal()[free])
        gram_values, gram_vectors = np.linalg.eigh(deflated_gram * np.outer(scales, scales))
        largest = max(gram_values[-1], 1)
        well_conditioned = gram_values[0] > _WELL_CONDITIONED * largest
        whitening = scales[:, None] * gram_vectors / np.sqrt(np.maximum(gram_values, 1e-15 * largest))
        # A is zero on the locked columns, so removing them from the others leaves XᵀAX as it is.
        projected = (cross + gram * self.values)[free, free]
        values, vectors = np.linalg.eigh(whitening.T @ (projected + projected.T) @ whitening / 2)
        rotation[:, free] = rotation[:, free] @ (whitening @ vectors if well_conditioned else whitening)
        return np.concatenate([np.zeros(self.locked), values]), rotation, bool(well_conditioned)

    def _rotate(self, start: int, stop: int, rotation: np.ndarray) -> None:
        rotated = np.empty((self._chunk, self.block_size))
        for rows in self._chunks(start, stop):
            self.x[rows] = np.matmul(self.x[rows], rotation, out=rotated[: rows.stop - rows.start])


@kernel
def _residual(
    start: int,
    stop: int,
    indptr: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray,
    diagonal: np.ndarray,
    mass: np.ndarray,
    values: np.ndarray,
    x: np.ndarray,
    residual: np.ndarray,
) -> np.ndarray:
    work = np.zeros((2, x.shape[1]))
    for row in range(start, stop):
        sparse_row_product(work, 0, x, columns, weights, indptr[row], indptr[row + 1], 1)
        row_diagonal, row_mass = diagonal[row], mass[row]
        for at in range(0, x.shape[1], LANES):
            entry = (row_diagonal - row_mass * load(values, 0, at)) * load(x, row, at) - load(work, 0, at)
            store(residual, row - start, at, entry)
            store(work, 1, at, load(work, 1, at) + 1 / row_mass * entry * entry)
    return work[1]


@kernel
def _scale_and_round(x: np.ndarray, mass: np.ndarray, scaled: np.ndarray, rounded: np.ndarray) -> None:
    for row in range(len(x)):
        sqrt_mass = np.sqrt(mass[row])
        for at in range(0, x.shape[1], LANES):
            store(scaled, row, at, sqrt_mass * load(x, row, at))
            store(rounded, row, at, load(x, row, at))


@kernel
def _add(factors: np.ndarray, correction: np.ndarray, x: np.ndarray) -> None:
    for row in range(len(x)):
        for at in range(0, x.shape[1], LANES):
            store(x, row, at, load(x, row, at) + load(factors, 0, at) * load(correction, row, at))


@kernel
def _pack(flat: np.ndarray, block_size: int, k: int, mass: np.ndarray) -> None:
    for row in range(len(mass)):
        sqrt_mass = np.sqrt(mass[row])
        source, target = flat[row * block_size :], flat[row * k :]
        for column in range(k):
            target[column] = sqrt_mass * source[column]
