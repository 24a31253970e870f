"""The constraints that couple the picks: their number, the budget (a knapsack) and the quotas (a matroid)."""

import math
from dataclasses import dataclass

import numpy as np

from dgs.selection.nodes import Nodes


@dataclass(frozen=True, eq=False)
class BudgetAndQuotas:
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

    def deficits(self, group: np.ndarray) -> np.ndarray:
        """How many picks each quota still needs, after picks in the groups `group`."""
        return np.maximum(self.least - self.counts(group), 0)

    def cost_caps(self, rows: np.ndarray, cost: np.ndarray, group: np.ndarray, m: int) -> np.ndarray:
        """The most that the next pick may cost in each group, so that the quotas can still be met; or -inf."""
        deficits = self.deficits(group)
        left, released = self.budget * (1 + 1e-12) - cost.sum(), np.zeros(len(deficits))
        for index in np.flatnonzero(deficits) if self.budgeted else ():
            cheap_rows, costs = self.cheapest[int(index)]
            reserved = costs[~np.isin(cheap_rows, rows)][: deficits[index]]
            left -= reserved.sum()
            released[index] = reserved[-1]
        allowed = self.counts(group) < self.most if len(rows) + deficits.sum() < m else deficits > 0
        return np.where(allowed, left + released, -np.inf)

    def scores(self, gains: np.ndarray, cost: np.ndarray) -> np.ndarray:
        """Under a budget, gain per cost."""
        return gains / (cost + 1e-9 * (self.budget or 1)) if self.budgeted else gains

    def top_allowed(self, values: np.ndarray, group: np.ndarray, taken: np.ndarray, count: int) -> np.ndarray:
        """The indices of the `count` values with the largest sum that the quotas allow beside the groups `taken`.

        Quotas form a matroid, so it is right to fill every minimum first and then take the best that is left.
        """
        if len(self.least) == 1:
            return _largest(values, count)
        order = np.lexsort((-values, group))
        ordered = group[order]
        position = np.arange(len(order)) - np.searchsorted(ordered, ordered) + self.counts(taken)[ordered]
        needed = position < self.least[ordered]
        optional = order[~needed & (position < self.most[ordered])]
        remaining = count - self.deficits(taken).sum()
        return np.concatenate([order[needed], optional[_largest(values[optional], remaining)]])

    def fractional_knapsack(
        self, values: np.ndarray, cost: np.ndarray, remaining_budget: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Indices, and the fractions of them that give the largest sum within the budget."""
        with np.errstate(divide="ignore", invalid="ignore"):
            order = np.argsort(np.where(cost > 0, -values / cost, -np.inf), kind="stable")
            before = np.cumsum(cost[order]) - cost[order]
            fractions = np.where(cost[order] > 0, np.clip((remaining_budget - before) / cost[order], 0, 1), 1)
        return order[fractions > 0], fractions[fractions > 0]

    def allow(self, picks: Nodes) -> bool:
        counts = self.counts(picks.group)
        within = (self.least <= counts) & (counts <= self.most)
        return bool(within.all() and picks.cost.sum() <= self.budget * (1 + 1e-11))


def _largest(values: np.ndarray, count: int) -> np.ndarray:
    if count >= len(values):
        return np.arange(len(values))
    return np.argpartition(values, -count)[-count:] if count > 0 else np.empty(0, dtype=np.int64)
