"""The limits on a set of picks that depend on the other picks: their number, the budget and the quotas."""

import math
from dataclasses import dataclass

import numpy as np

from dgs.selection.spectral.candidates import Candidates


@dataclass(frozen=True, eq=False)
class Rules:
    budget: float  # inf without one
    least: np.ndarray  # by group; group 0 has no quota
    most: np.ndarray
    cheapest: dict[int, tuple[np.ndarray, np.ndarray]]  # under a budget: rows and costs that would fill each `least`

    @property
    def budgeted(self) -> bool:
        return self.budget < math.inf

    @property
    def binding(self) -> bool:
        return self.budgeted or len(self.least) > 1

    def counts(self, group: np.ndarray) -> np.ndarray:
        return np.bincount(group, minlength=len(self.least))

    def lacking(self, group: np.ndarray) -> np.ndarray:
        return np.maximum(self.least - self.counts(group), 0)

    def ceilings(self, rows: np.ndarray, cost: np.ndarray, group: np.ndarray, m: int) -> np.ndarray:
        """The most that the next pick may cost in each group, so that every quota can still be met."""
        lacking = self.lacking(group)
        left, released = self.budget * (1 + 1e-12) - cost.sum(), np.zeros(len(lacking))
        for index in np.flatnonzero(lacking) if self.budgeted else ():
            cheap_rows, costs = self.cheapest[int(index)]
            reserved = costs[~np.isin(cheap_rows, rows)][: lacking[index]]
            left -= reserved.sum()
            released[index] = reserved[-1]
        allowed = self.counts(group) < self.most if len(rows) + lacking.sum() < m else lacking > 0
        return np.where(allowed, left + released, -np.inf)

    def merits(self, gains: np.ndarray, cost: np.ndarray) -> np.ndarray:
        """Under a budget, gain for the money."""
        return gains / (cost + 1e-9 * (self.budget or 1)) if self.budgeted else gains

    def leaders(self, values: np.ndarray, group: np.ndarray, taken: np.ndarray, count: int) -> np.ndarray:
        """The places of the `count` values with the largest sum that the quotas allow beside the groups `taken`.

        Quotas form a matroid, so it is right to fill every minimum first and then take the best that is left.
        """
        if len(self.least) == 1:
            return _largest(values, count)
        order = np.lexsort((-values, group))
        ordered = group[order]
        standing = np.arange(len(order)) - np.searchsorted(ordered, ordered) + self.counts(taken)[ordered]
        needed = standing < self.least[ordered]
        optional = order[~needed & (standing < self.most[ordered])]
        spare = count - self.lacking(taken).sum()
        return np.concatenate([order[needed], optional[_largest(values[optional], spare)]])

    def bargains(self, values: np.ndarray, cost: np.ndarray, money: float) -> tuple[np.ndarray, np.ndarray]:
        """The fractional knapsack: places, and the shares of them that buy the largest sum for `money`."""
        with np.errstate(divide="ignore", invalid="ignore"):
            order = np.argsort(np.where(cost > 0, -values / cost, -np.inf), kind="stable")
            before = np.cumsum(cost[order]) - cost[order]
            shares = np.where(cost[order] > 0, np.clip((money - before) / cost[order], 0, 1), 1)
        return order[shares > 0], shares[shares > 0]

    def allow(self, picks: Candidates) -> bool:
        counts = self.counts(picks.group)
        within = (self.least <= counts) & (counts <= self.most)
        return bool(within.all() and picks.cost.sum() <= self.budget * (1 + 1e-11))


def _largest(values: np.ndarray, count: int) -> np.ndarray:
    if count >= len(values):
        return np.arange(len(values))
    return np.argpartition(values, -count)[-count:] if count > 0 else np.empty(0, dtype=np.int64)
