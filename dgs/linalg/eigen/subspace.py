"""The block of approximate eigenvectors X that both iterative solvers improve.

X is double precision. Its residual R = A X - M X Λ is summed in double and stored in the working precision, usually
single: a solver turns R into a correction, whose rounding errors shrink along with it.
"""

from typing import Any

import numpy as np

from dgs.core.compile import kernel
from dgs.linalg.alignment import LANES, aligned_zeros
from dgs.linalg.eigen.goal import Stalled
from dgs.linalg.pencil import Pencil
from dgs.linalg.simd import load, sparse_row_product, store

_CHUNK_ENTRIES = 2**16  # of X at a time in dense products: they stay in the cache
_WELL_CONDITIONED = 1e-5  # smallest over largest eigenvalue of a Gram matrix that one pass can orthonormalise
_MAX_ORTHONORMALISATIONS = 4


class Subspace:
    """Its methods are collectives, but for those that take a range of rows."""

    def __init__(self, pencil: Pencil, values: np.ndarray, dtype: Any, residual: np.ndarray | None = None) -> None:
        """X starts as zero. `measure` keeps R in `residual`, if there is one."""
        self.pencil = pencil
        self.values = values
        self.dtype = dtype
        self._residual = residual
        self.locked = 0  # leading columns that are null vectors, and stay as they are
        self.width = len(values)
        self.turned = np.eye(self.width)  # the product of all rotations: where each column comes from
        self.x = aligned_zeros(pencil.halo.size, self.width, np.float64)
        self._chunk = max(_CHUNK_ENTRIES // self.width, 512)

    def add(self, factor: float, correction: np.ndarray) -> None:
        self.pencil.each_block(lambda start, stop: self.add_to_block(start, stop, factor, correction[start:stop]))

    def add_to_block(self, start: int, stop: int, factor: float, correction: np.ndarray) -> None:
        """`correction` begins at row `start`."""
        factors = np.where(np.arange(self.width) < self.locked, 0.0, factor)[None]
        _add(factors, correction, self.x[start:stop])

    def lock_null_vectors(self, count: int) -> None:
        """Make the first columns the exact null vectors of the `count` components."""
        components, mass = self.pencil.components, self.pencil.mass
        assert components is not None
        volumes = self.pencil.sum_over_blocks(
            lambda start, stop: np.bincount(components[start:stop], mass[start:stop], count)
        )
        heights = np.diag(1 / np.sqrt(volumes))

        def fill(start: int, stop: int) -> None:
            for rows in self._chunks(start, stop):
                self.x[rows, :count] = heights[components[rows]]

        self.pencil.each_block(fill)
        self.values = np.concatenate([np.zeros(count), self.values[count:]])
        self.locked = count

    def measure(self) -> np.ndarray:
        """Compute the residual, and return the norm of each column's, as that of the symmetric operator."""
        self.pencil.halo.update_ghosts(self.x)
        return np.sqrt(self.pencil.sum_over_blocks(self._measure))

    def residual_of(self, start: int, stop: int, target: np.ndarray) -> np.ndarray:
        """Write these rows of R to the top of `target`, and return their share of the squared norms."""
        pencil = self.pencil
        return _residual(start, stop, *pencil.local, pencil.diagonal, pencil.mass, self.values[None], self.x, target)

    def rayleigh_ritz(self) -> None:
        """Rotate X to orthonormal Ritz vectors, in ascending order."""
        for _ in range(_MAX_ORTHONORMALISATIONS):
            self.pencil.halo.update_ghosts(self.x)
            shares = self.pencil.each_block(self._project)
            values, rotation, sound = self.pencil.comm.apply_on_root(shares, self._solve_projected)
            self.pencil.each_block(self._rotate, rotation)
            self.turned = self.turned @ rotation
            if sound:
                self.values = values
                return
        raise Stalled("the block of vectors lost its rank")

    def take_vectors(self, k: int) -> list[np.ndarray]:
        """Each block's rows of the first k eigenvectors, packed into the memory of X, which is spent."""

        def pack(start: int, stop: int) -> np.ndarray:
            _pack(self.x[start:stop].reshape(-1), self.width, k, self.pencil.mass[start:stop])
            return self.x[start:stop].reshape(-1)[: (stop - start) * k].reshape(-1, k)

        return self.pencil.each_block(pack)

    def _chunks(self, start: int, stop: int) -> list[slice]:
        return [slice(row, min(row + self._chunk, stop)) for row in range(start, stop, self._chunk)]

    def _measure(self, start: int, stop: int) -> np.ndarray:
        if self._residual is not None:
            return self.residual_of(start, stop, self._residual[start:stop])
        scratch = np.empty((self._chunk, self.width), self.dtype)
        return np.sum([self.residual_of(rows.start, rows.stop, scratch) for rows in self._chunks(start, stop)], axis=0)

    def _project(self, start: int, stop: int) -> np.ndarray:
        """XᵀMX and XᵀR of one block. The second needs no more precision than R has."""
        products = np.zeros((2, self.width, self.width))
        weighted = np.empty((self._chunk, self.width))
        rounded, residual = np.empty((2, self._chunk, self.width), self.dtype)
        for rows in self._chunks(start, stop):
            count = rows.stop - rows.start
            self.residual_of(rows.start, rows.stop, residual)
            _copies(self.x[rows], self.pencil.mass[rows], weighted, rounded)
            products[0] += weighted[:count].T @ weighted[:count]
            products[1] += rounded[:count].T @ residual[:count]
        return products

    def _solve_projected(self, shares: list[list[Any]]) -> tuple[np.ndarray, np.ndarray, bool]:
        gram, cross = np.sum([part for share in shares for part in share], axis=0)
        if not np.isfinite(gram + cross).all():
            return self.values, np.eye(self.width), False
        locked, free = slice(self.locked), slice(self.locked, None)
        rotation = np.eye(self.width)
        rotation[locked, free] = -gram[locked, free]
        remainder = rotation[:, free].T @ gram @ rotation[:, free]
        scales = 1 / np.sqrt(gram.diagonal()[free])
        spread, directions = np.linalg.eigh(remainder * np.outer(scales, scales))
        floor = max(spread[-1], 1)
        sound = spread[0] > _WELL_CONDITIONED * floor
        whitening = scales[:, None] * directions / np.sqrt(np.maximum(spread, 1e-15 * floor))
        # A is zero on the locked columns, so removing them from the others leaves XᵀAX as it is.
        energy = (cross + gram * self.values)[free, free]
        values, vectors = np.linalg.eigh(whitening.T @ (energy + energy.T) @ whitening / 2)
        rotation[:, free] = rotation[:, free] @ (whitening @ vectors if sound else whitening)
        return np.concatenate([np.zeros(self.locked), values]), rotation, bool(sound)

    def _rotate(self, start: int, stop: int, rotation: np.ndarray) -> None:
        rotated = np.empty((self._chunk, self.width))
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
        own, inertia = diagonal[row], mass[row]
        for at in range(0, x.shape[1], LANES):
            entry = (own - inertia * load(values, 0, at)) * load(x, row, at) - load(work, 0, at)
            store(residual, row - start, at, entry)
            store(work, 1, at, load(work, 1, at) + 1 / inertia * entry * entry)
    return work[1]


@kernel
def _copies(x: np.ndarray, mass: np.ndarray, weighted: np.ndarray, rounded: np.ndarray) -> None:
    for row in range(len(x)):
        root = np.sqrt(mass[row])
        for at in range(0, x.shape[1], LANES):
            store(weighted, row, at, root * load(x, row, at))
            store(rounded, row, at, load(x, row, at))


@kernel
def _add(factors: np.ndarray, correction: np.ndarray, x: np.ndarray) -> None:
    for row in range(len(x)):
        for at in range(0, x.shape[1], LANES):
            store(x, row, at, load(x, row, at) + load(factors, 0, at) * load(correction, row, at))


@kernel
def _pack(flat: np.ndarray, width: int, k: int, mass: np.ndarray) -> None:
    for row in range(len(mass)):
        root = np.sqrt(mass[row])
        source, target = flat[row * width :], flat[row * k :]
        for column in range(k):
            target[column] = root * source[column]
