"""The lowest eigenpairs by dense LAPACK, for small graphs and for the coarsest level of large ones.

Reference: Anderson et al., LAPACK Users' Guide, 3rd edition (1999): the drivers syevx, syevd and sygvd. Dhillon,
Parlett and Vömel, "The design and implementation of the MRRR algorithm" (2006).
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array, diags_array, vstack

from dgs.linalg.pencil import Pencil

_MANY_PAIRS = 256


@dataclass(frozen=True, eq=False)
class SmallPencil:
    """Rows of a pencil that is small enough to gather."""

    weights: csr_array
    diagonal: np.ndarray
    mass: np.ndarray
    components: np.ndarray | None
    mass_offdiagonal: np.ndarray | None

    @classmethod
    def local_rows(cls, pencil: Pencil) -> "SmallPencil":
        return cls(pencil.weights, pencil.diagonal, pencil.mass, pencil.components, pencil.mass_offdiagonal)

    @classmethod
    def joined(cls, partitions: list["SmallPencil"]) -> "SmallPencil":
        def concatenated(name: str) -> Any:
            arrays = [getattr(partition, name) for partition in partitions]
            return None if arrays[0] is None else np.concatenate(arrays)

        weights = vstack([partition.weights for partition in partitions], format="csr")
        return cls(weights, *map(concatenated, ("diagonal", "mass", "components", "mass_offdiagonal")))

    def symmetric(self) -> csr_array:
        """M^(-1/2) A M^(-1/2), whose eigenvectors are √mass · x."""
        inverse_sqrt = diags_array(1 / np.sqrt(self.mass))
        return inverse_sqrt @ (diags_array(self.diagonal) - self.weights) @ inverse_sqrt

    def lowest_pairs(self, count: int, dtype: type = np.float64) -> tuple[np.ndarray, np.ndarray]:
        """Eigenvalues and orthonormal eigenvectors of `symmetric`, the null vectors first and exact."""
        matrix = self.symmetric().astype(dtype).toarray(order="F")
        null = self._null_vectors()
        if null.shape[1]:
            # Deflated to below the rest of the spectrum, they cannot mix with eigenvalues that are merely tiny.
            matrix -= (matrix.diagonal().max() or 1) * null.astype(dtype) @ null.T.astype(dtype)
        eigh = partial(scipy.linalg.eigh, matrix, overwrite_a=True, check_finite=False)
        if self.mass_offdiagonal is not None:
            values, vectors = eigh(self._symmetric_mass().astype(dtype).toarray(order="F"), driver="gvd")
        elif 4 * count >= len(matrix):  # divide and conquer wins unless few vectors are wanted
            values, vectors = eigh(driver="evd")
        elif count >= _MANY_PAIRS:
            values, vectors = _lowest_by_mrrr(matrix, count)
        else:
            values, vectors = eigh(subset_by_index=(0, count - 1), driver="evx")
        values[: null.shape[1]], vectors[:, : null.shape[1]] = 0, null
        return values[:count].astype(np.float64), vectors[:, :count]

    def _symmetric_mass(self) -> csr_array:
        mass_offdiagonal = csr_array(
            (self.mass_offdiagonal, self.weights.indices, self.weights.indptr), self.weights.shape
        )
        inverse_sqrt = diags_array(1 / np.sqrt(self.mass))
        return inverse_sqrt @ (diags_array(self.mass - mass_offdiagonal.sum(axis=1)) + mass_offdiagonal) @ inverse_sqrt

    def _null_vectors(self) -> np.ndarray:
        if self.components is None:
            return np.empty((len(self.mass), 0))
        volumes = np.bincount(self.components, self.mass)
        null = np.zeros((len(self.mass), len(volumes)))
        null[np.arange(len(null)), self.components] = np.sqrt(self.mass / volumes[self.components])
        return null


def _lowest_by_mrrr(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """For part of a spectrum, LAPACK's drivers use inverse iteration, at a cost that goes with `count` squared."""
    sytrd, ormqr = scipy.linalg.get_lapack_funcs(("sytrd", "ormqr"), (matrix,))
    work = 128 * len(matrix)
    reflectors, diagonal, offdiagonal, tau, _ = sytrd(matrix, lower=True, lwork=work, overwrite_a=True)
    solve = partial(scipy.linalg.eigh_tridiagonal, diagonal, offdiagonal, select="i", select_range=(0, count - 1))
    try:
        values, vectors = solve(lapack_driver="stemr")
    except np.linalg.LinAlgError:  # MRRR can give up on a tight cluster
        values, vectors = solve(lapack_driver="stebz")
    vectors = vectors * np.sign(vectors[abs(vectors).argmax(axis=0), np.arange(count)])  # as inverse iteration does
    vectors[1:] = ormqr("L", "N", reflectors[1:, :-1], tau, vectors[1:], work)[0]
    return values, vectors
