"""The convex relaxation: each node gets a weight between 0 and 1 in place of a yes or a no.

The error f(w) is convex, with slopes -g, and 1/f is concave. So no allowed set S does better than
f² / (f − Σ w·g + max Σ_S g). That holds for any w, and is tight where w minimises f.
"""

import numpy as np

from dgs.core.scaling import scaled_to_total
from dgs.models.spectral.posterior import CoefficientPosterior
from dgs.selection.problem import Problem
from dgs.selection.spectral.candidates import Candidates
from dgs.selection.spectral.screening import survey

_WORK = 5e10  # multiplications for one pool


class Relaxation:
    def __init__(self, problem: Problem, m: int, by_cost: bool) -> None:
        self.problem, self.m = problem, m
        self.rules, self.taken, self.by_cost = problem.rules, problem.required.group, by_cost
        self.base = problem.after(problem.required)
        self.count = m - len(problem.required)
        self.money = max(self.rules.budget * (1 + 1e-11) - problem.required.cost.sum(), 0)

    def posterior(self, pool: Candidates, weights: np.ndarray) -> CoefficientPosterior:
        used = weights > 0
        return self.base.given(pool.u[used], pool.noise[used] / weights[used])

    def bound(self, pool: Candidates, weights: np.ndarray, mse: float, slopes: np.ndarray) -> float:
        return float(mse * mse / (max(mse - weights @ slopes, 0) + self.dearest(pool, slopes) + 1e-12 * mse))

    def dearest(self, pool: Candidates, prices: np.ndarray) -> float:
        """No allowed set from the pool has a larger sum of `prices`."""
        top = prices[self.rules.leaders(prices, pool.group, self.taken, self.count)].sum()
        if self.rules.budgeted:
            places, shares = self.rules.bargains(prices, pool.cost, self.money)
            top = min(top, prices[places] @ shares)
        return float(top)

    def nearly_dearest(self, pool: Candidates, prices: np.ndarray, blur: float) -> np.ndarray:
        """Allowed weights that fall by a factor e for each `blur` by which a price misses the dearest set."""
        if self.by_cost:
            last = self.rules.bargains(prices, pool.cost, self.money)[0][-1:]
            excess = prices - pool.cost * self.rules.merits(prices, pool.cost)[last].sum()
        else:
            leaders = self.rules.leaders(prices, pool.group, self.taken, self.count)
            floors = np.full(len(self.rules.least), prices[leaders].max())
            np.minimum.at(floors, pool.group[leaders], prices[leaders])
            excess = prices - floors[pool.group]
        return self._feasible(pool, np.exp(np.clip(excess / blur, -60, 60)))

    def minimise(self, pool: Candidates, weights: np.ndarray, whole: float = 0) -> tuple[Candidates, np.ndarray]:
        """Multiply each weight by its slope for the price, with momentum. Returns the nodes that keep some weight.

        `whole` is the error of some whole picks: the further it is above the relaxed one, the sooner the search ends.
        """
        weights = self._feasible(pool, weights + 0.03 * max(weights.sum(), 1) / len(pool))
        best, found = -np.inf, (pool, weights)
        anchor, work = weights, 0.0
        for step in range(150):
            posterior = self.posterior(pool, weights)
            slopes = posterior.slopes(pool.u, pool.noise)
            if (bound := self.bound(pool, weights, posterior.mse, slopes)) > best:
                best, found = bound, (pool, weights)
            work += 3 * pool.u.size * pool.u.shape[1]
            enough = np.clip((whole - posterior.mse) / 8, 5e-4 * best, 0.04 * best)
            if posterior.mse - best < enough or work > _WORK or not slopes.any():
                break
            merits = self.rules.merits(slopes, pool.cost) if self.by_cost else slopes
            moved = self._feasible(pool, weights * np.sqrt(merits / merits.max()))
            push = np.log(moved / anchor)
            momentum = min(0.95, 1 - 3 / (step + 6))
            anchor, weights = moved, self._feasible(pool, moved * np.exp(momentum * np.minimum(push, 1)))
            if (kept := (weights > 1e-4 * weights.max()) | (push > 0) | (step < 4)).mean() < 0.8:
                pool, weights, anchor = pool[kept], weights[kept], anchor[kept]
        return found

    def widen(self, pool: Candidates, weights: np.ndarray, size: int) -> tuple[Candidates, np.ndarray, float, float]:
        """One pass over U: a pool with about `size` more nodes, its weights, their error, and a bound for all nodes."""
        relaxed = self.posterior(pool, weights)
        wider = (pool + survey(self.problem, relaxed.slopes, self.m, size, pool.rows[weights > 0.3])).distinct()
        weights = np.bincount(np.searchsorted(wider.rows, pool.rows), weights, len(wider))
        bound = self.bound(wider, weights, relaxed.mse, relaxed.slopes(wider.u, wider.noise)) if relaxed.mse else 0.0
        return wider, weights, relaxed.mse, bound

    def _feasible(self, pool: Candidates, weights: np.ndarray) -> np.ndarray:
        """Scale toward the allowed weights. Falling short of them loosens the bound, but cannot break it."""
        price, total = (pool.cost, self.money) if self.by_cost else (np.ones(len(pool)), self.count)
        weights = scaled_to_total(np.maximum(weights, 1e-30), price, total)
        taken = self.rules.counts(self.taken)
        for _ in range(8 if len(taken) > 1 else 0):
            sums = np.bincount(pool.group, np.minimum(weights, 1), len(taken)) + 1e-30
            factors = np.clip(sums, self.rules.least - taken, self.rules.most - taken) / sums
            weights = scaled_to_total(np.clip(weights * factors[pool.group], 1e-30, 1e30), price, total)
        return np.clip(weights, 1e-30, 1)
