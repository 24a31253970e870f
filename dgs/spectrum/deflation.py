"""Keeping corrections out of the span of X."""

import numpy as np

from dgs.spectrum.pencil import Pencil


class Deflation:
    """Removes the part of a correction that lies in the span of X. Its methods are collectives.

    Shifted by an eigenvalue, the operator is negative on the modes below it. An iteration would amplify those, and
    with them whatever its preconditioner adds to them, until that cancels the true correction.
    """

    def __init__(self, pencil: Pencil, weighted: np.ndarray) -> None:
        """`weighted` is M X, restricted to the level of `pencil`."""
        self._pencil, self._weighted = pencil, weighted
        self._inverse_mass = (1 / pencil.mass).astype(weighted.dtype)[:, None]
        gram = pencil.member.decide(
            pencil.each_block(lambda a, b: weighted[a:b].T @ (weighted[a:b] * self._inverse_mass[a:b])), _inverse
        )
        self._inverse_gram = gram.astype(weighted.dtype)

    def apply(self, vectors: np.ndarray) -> None:
        weighted = self._weighted
        amounts = self._inverse_gram @ self._pencil.total(lambda a, b: weighted[a:b].T @ vectors[a:b])

        def remove(start: int, stop: int) -> None:
            part = weighted[start:stop] @ amounts
            part *= self._inverse_mass[start:stop]
            vectors[start:stop] -= part

        self._pencil.each_block(remove)


def _inverse(shares: list[list[np.ndarray]]) -> np.ndarray:
    """A column that this level barely sees is left alone."""
    gram = np.sum([part for share in shares for part in share], axis=0, dtype=np.float64)
    return np.linalg.pinv(gram, rcond=0.02, hermitian=True)
