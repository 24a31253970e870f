"""Nodes that are forced to be C-points on every level, for the eigensolver's sake.

A node whose degree is small for its mass carries a low eigenvector nearly by itself. Were it an F-point, the
coarse levels would not know of that eigenvalue, and the solver would miss it. If the q nodes of lowest degree over mass
are C-points, there are about q eigenvalues below that of any F-point.
"""

import numpy as np

from dgs.parallel.communicator import Communicator

_TIE_BREAK = (5**0.5 - 1) / 2  # its multiples' fractional parts are spread out and never equal


def forced_c_points(comm: Communicator, parts: list[tuple[np.ndarray, ...]], count: int) -> list[np.ndarray]:
    """Collective: for each part (rows, degrees, masses), which nodes are among the `count` of lowest ratio."""

    def ratios(part: tuple[np.ndarray, ...]) -> tuple[np.ndarray, np.ndarray]:
        rows, degrees, masses = part
        values = jittered(degrees / masses, rows)
        return values, _lowest(values, count)

    measured = comm.map(ratios, parts)
    lowest = _lowest(np.concatenate([np.empty(0), *(lowest for _, lowest in measured)]), count)
    threshold = _lowest(np.concatenate(comm.allgather(lowest)), count).max()
    return [values <= threshold for values, _ in measured]


def jittered(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Values changed a little, so that ties fall the same way on any number of workers."""
    noise = rows * _TIE_BREAK
    return values * (1 + 1e-3 * (noise - np.floor(noise)))


def _lowest(values: np.ndarray, count: int) -> np.ndarray:
    return np.partition(values, count)[:count].copy() if len(values) > count else values
