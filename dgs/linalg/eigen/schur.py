"""Orthonormal bases of a directed graph's invariant subspaces, from the real Schur form A = Z T Zᵀ."""

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from dgs.core.errors import ConvergenceError, InputError, warn


class Schur:
    def __init__(self, matrix: np.ndarray) -> None:
        if connected_components(csr_array(matrix), connection="strong")[0] == len(matrix):
            hint = "If each edge is listed once but goes both ways, leave --directed out."
            if not matrix.trace():
                raise InputError(f"With --directed the graph has no cycle, so all its eigenvalues are 0. {hint}")
            warn(
                f"With --directed the graph has no cycle but its self-loops, whose weights are the eigenvalues. {hint}"
            )
        self._matrix = matrix
        self._t, self._z = scipy.linalg.schur(matrix)
        values = np.diag(self._t).astype(complex)
        for place in np.flatnonzero(np.diag(self._t, -1)):  # a 2 by 2 block holds a conjugate pair
            imaginary = np.sqrt(abs(self._t[place, place + 1])) * np.sqrt(abs(self._t[place + 1, place]))
            values[place : place + 2] += np.array([1j, -1j]) * imaginary
        rounded = np.round(values / np.abs(values).max(), 12)
        self._places = np.lexsort((np.abs(rounded.imag), -rounded.real))  # stable, so pairs stay together
        self.eigenvalues = values[self._places]  # by descending real part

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
        k, halves = len(chosen), np.sign(self.eigenvalues[chosen].imag).astype(int)
        for lone in np.flatnonzero(~np.isin(chosen + halves, chosen))[:1]:
            raise InputError(
                f"Frequency {chosen[lone]} ({self.eigenvalues[chosen[lone]]:.4g}) is one of a complex pair with"
                f" frequency {chosen[lone] + halves[lone]}, and a real basis takes both or neither. Give -k {k + 1}"
                f"{f' or -k {k - 1}' * (k > 1)}, or list both in --support."
            )
        places = self._places[chosen]
        t, z = _to_front(np.isin(np.arange(len(self._t)), places), self._t, self._z)
        t, turn, held = t[:k, :k], np.eye(k), np.sort(places)
        for count in np.flatnonzero(np.cumsum(halves) == 0) + 1:
            wanted = np.isin(held, places[:count])
            if not wanted[:count].all():
                t, turn = _to_front(wanted, t, turn)
                held = np.concatenate([held[wanted], held[~wanted]])
        u = z[:, :k] @ turn
        moved = self._matrix @ u
        return u, np.linalg.norm(moved - u @ (u.T @ moved), axis=0)


def _to_front(wanted: np.ndarray, t: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    t, z, *_, failed = scipy.linalg.lapack.dtrsen(wanted.astype(np.int32), t, z, job="N")
    if failed:
        raise ConvergenceError("The chosen eigenvalues are too close to others to be separated. Try another -k.")
    return t, z
