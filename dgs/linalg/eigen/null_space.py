"""Exact null vectors of a Laplacian: the normalised indicator vectors of its connected components.

Reference: von Luxburg, "A tutorial on spectral clustering", Statistics and Computing 17 (2007), propositions 2 and 4.
"""

import numpy as np

from dgs.linalg.pencil import Pencil
from dgs.parallel.halo import shuffle


def indicator_vectors(pencil: Pencil, components: int, k: int) -> list[np.ndarray]:
    """Collective: each local block's rows of the null vectors of the k largest components, largest first."""
    labels, mass = pencil.components, pencil.mass
    assert labels is not None
    chosen = _largest_components(pencil, labels, components, k)

    def indicators(start: int, stop: int) -> np.ndarray:
        return labels[start:stop, None] == chosen

    volumes = pencil.sum_over_blocks(lambda start, stop: mass[start:stop] @ indicators(start, stop))
    return pencil.each_block(lambda start, stop: indicators(start, stop) * np.sqrt(mass[start:stop, None] / volumes))


def _largest_components(pencil: Pencil, labels: np.ndarray, components: int, k: int) -> np.ndarray:
    """There may be as many components as nodes, so each process counts a range of them. Ties go to the lowest label."""
    comm = pencil.comm
    offsets = components * np.arange(comm.size + 1) // comm.size
    owned, counts = shuffle(comm, offsets, *np.unique(labels, return_counts=True))
    sizes = np.bincount(owned, counts)
    local = [(-sizes[index], offsets[comm.rank] + index) for index in np.argsort(-sizes, kind="stable")[:k]]
    return np.array([label for _, label in sorted(pair for pairs in comm.allgather(local) for pair in pairs)[:k]])
