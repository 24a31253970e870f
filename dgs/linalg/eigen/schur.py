"""Orthonormal bases of a directed graph's invariant subspaces, from the reordered real Schur form A = Z T Zᵀ.

Reference: Golub and Van Loan, Matrix Computations, 4th edition (2013), sections 7.4 and 7.6.
"""

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from dgs.core.errors import ConvergenceError, InputError, warn


class Schur:
    def __init__(self, matrix: np.ndarray) -> None:
        if connected_components(csr_array(matrix), connection="strong")[0] == len(matrix):
            hint = "If each edge is listed once but goes both ways, leave `directed` out."
            if not matrix.trace():
                raise InputError(f"With `directed` the graph has no cycle, so all its eigenvalues are 0. {hint}")
            warn(
                f"With `directed` the graph has no cycle but its self-loops, whose weights are the eigenvalues. {hint}"
            )
        self._matrix = matrix
        self._t, self._z = scipy.linalg.schur(matrix)
        values = np.diag(self._t).astype(complex)
        for index in np.flatnonzero(np.diag(self._t, -1)):  # a 2 by 2 block holds a conjugate pair
            imaginary = np.sqrt(abs(self._t[index, index + 1])) * np.sqrt(abs(self._t[index + 1, index]))
            values[index : index + 2] += np.array([1j, -1j]) * imaginary
        rounded = np.round(values / np.abs(values).max(), 12)
        self._order = np.lexsort((np.abs(rounded.imag), -rounded.real))  # stable, so pairs stay together
        self.eigenvalues = values[self._order]  # by descending real part

    def energies(self, signals: np.ndarray) -> np.ndarray:
        """Of the signals' part along each eigenvector; 0 for a defective eigenvalue, which has no part of its own."""
        values, left, right = scipy.linalg.eig(self._t, left=True)
        overlaps = np.abs(np.einsum("ij,ij->j", left.conj(), right))
        sums = (np.abs(left.conj().T @ (self._z.T @ signals)) ** 2).sum(axis=1)
        energies = np.where(overlaps > 1e-6, sums / np.maximum(overlaps, 1e-6) ** 2, 0)
        upper = self.eigenvalues.real + 1j * np.abs(self.eigenvalues.imag)  # the same figure for both of a pair
        return np.array([energies[np.abs(values - value) <= np.abs(values - value).min()].max() for value in upper])

    def invariant_basis(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """U, whose leading columns span the leading `chosen` frequencies, and ‖Au − UUᵀAu‖ for each column."""
        k, partner_offsets = len(chosen), np.sign(self.eigenvalues[chosen].imag).astype(int)
        for unpaired in np.flatnonzero(~np.isin(chosen + partner_offsets, chosen))[:1]:
            frequency = chosen[unpaired]
            raise InputError(
                f"Frequency {frequency} ({self.eigenvalues[frequency]:.4g}) is one of a complex pair with frequency"
                f" {frequency + partner_offsets[unpaired]}, and a real basis takes both or neither. Give `k` {k + 1}"
                f"{f' or `k` {k - 1}' * (k > 1)}, or list both in `support`."
            )
        indices = self._order[chosen]
        t, z = _reorder(np.isin(np.arange(len(self._t)), indices), self._t, self._z)
        t, rotation, current = t[:k, :k], np.eye(k), np.sort(indices)
        for count in np.flatnonzero(np.cumsum(partner_offsets) == 0) + 1:
            wanted = np.isin(current, indices[:count])
            if not wanted[:count].all():
                t, rotation = _reorder(wanted, t, rotation)
                current = np.concatenate([current[wanted], current[~wanted]])
        u = z[:, :k] @ rotation
        product = self._matrix @ u
        return u, np.linalg.norm(product - u @ (u.T @ product), axis=0)


def _reorder(wanted: np.ndarray, t: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    t, z, *_, failed = scipy.linalg.lapack.dtrsen(wanted.astype(np.int32), t, z, job="N")
    if failed:
        raise ConvergenceError("The chosen eigenvalues are too close to others to be separated. Try another `k`.")
    return t, z
