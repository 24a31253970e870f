"""Keeping loosely tied nodes on every level.

A node whose degree is small for its mass carries a low eigenvector nearly by itself. Were it removed, the coarse
levels would not know of that eigenvalue, and the solver would skip it. If the q loosest nodes stay, there are about q
eigenvalues below that of any node that goes.
"""

import numpy as np

from dgs.runtime.team import Member


def protection_threshold(member: Member, parts: list[tuple[np.ndarray, np.ndarray]], count: int) -> float:
    """Collective: only nodes whose degree over mass exceeds this may go. `parts` are (degrees, masses)."""
    lowest = member.map(lambda part: _lowest(part[0] / part[1], count), parts)
    pooled = np.concatenate(member.share(_lowest(np.concatenate([np.empty(0), *lowest]), count)))
    # Just below the value itself, or a graph whose nodes are all alike could lose none.
    return float(_lowest(pooled, count).max()) * (1 - 1e-9)


def _lowest(values: np.ndarray, count: int) -> np.ndarray:
    return np.partition(values, count)[:count] if len(values) > count else values
