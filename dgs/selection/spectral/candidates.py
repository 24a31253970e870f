"""Nodes that could be picked, and their gains. A block's nodes and the driver's pool have the same form."""

from dataclasses import dataclass

import numpy as np

TIE = 1e-9  # gains this close to the best count as equal, and the lowest id wins


@dataclass(frozen=True, eq=False)
class Candidates:
    rows: np.ndarray
    sorted_index: np.ndarray
    u: np.ndarray
    noise: np.ndarray  # with the node's own variance
    cost: np.ndarray
    group: np.ndarray  # the index of its quota; 0 is no quota

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, places: np.ndarray | list[int] | slice) -> "Candidates":
        return Candidates(*(values[places] for values in vars(self).values()))

    def __add__(self, other: "Candidates") -> "Candidates":
        return Candidates(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))

    def distinct(self) -> "Candidates":
        """Each node once, ordered by row."""
        return self[np.unique(self.rows, return_index=True)[1]]


def best(merits: np.ndarray, sorted_index: np.ndarray) -> int | None:
    """The place of the highest merit, or None if all are -inf."""
    top = merits.max(initial=-np.inf)
    if top == -np.inf:
        return None
    tied = np.flatnonzero(merits >= top - TIE * abs(top))
    return int(tied[sorted_index[tied].argmin()])
