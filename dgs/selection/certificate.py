"""A lower bound on the error of any allowed set of picks.

Give each node a weight w ≥ 0 in place of a yes or a no. The error f(w) is convex, with slopes -g, and 1/f is concave.
So no allowed set S does better than f² / (f − Σ w·g + max Σ_S g). That holds for any w, and is tight where w minimises
f, which is sought on a pool of candidates. A pass over U then gives the maximum, and better candidates.
"""

import numpy as np

from dgs.model.posterior import Posterior
from dgs.runtime.blocks import Block
from dgs.selection.candidates import Candidates
from dgs.selection.problem import Problem, share_of
from dgs.selection.survey import pool_size, survey

_PASSES = 3
_CLOSE = 1e-3  # a bound this near the relaxed error cannot be improved by much
_WORK = 5e10  # multiplications for one pool


def lower_bound(problem: Problem, picks: Candidates, m: int) -> float:
    """No allowed set of at most m nodes has a lower Tr(GΣ). The spacing is used only around required nodes."""
    posterior, free = problem.after(picks), picks[len(problem.required) :]
    if m == len(problem.required) or len(free) == problem.eligible or posterior.mse == 0:
        return posterior.mse
    size = pool_size(m)
    pool = ((problem.pool or survey(problem, posterior, m, size, free.rows)) + free).distinct()
    weights = np.isin(pool.rows, free.rows).astype(float)
    relaxation = Relaxation(problem, m, by_cost=problem.rules.budgeted and len(picks) < m)
    bound = _rank_bound(problem, m)
    for _ in range(_PASSES if problem.eligible > size else 1):
        pool, weights = relaxation.minimise(pool, weights)
        relaxed = relaxation.posterior(pool, weights)
        wider = (pool + survey(problem, relaxed, m, size, pool.rows[weights > 0.3])).distinct()
        pool, weights = wider, np.bincount(np.searchsorted(wider.rows, pool.rows), weights, len(wider))
        bound = max(bound, relaxation.bound(pool, weights, relaxed.mse, relaxed.forms(pool.u)[0] / pool.noise))
        # Stop once the relaxation has little more to give, beside the gap that no relaxation can close.
        if relaxed.mse - bound < max(_CLOSE * bound, (posterior.mse - relaxed.mse) / 40):
            break
    return min(bound, posterior.mse)


class Relaxation:
    def __init__(self, problem: Problem, m: int, by_cost: bool) -> None:
        self.rules, self.taken, self.by_cost = problem.rules, problem.required.group, by_cost
        self.base = problem.after(problem.required)
        self.count = m - len(problem.required)
        self.money = max(self.rules.budget * (1 + 1e-11) - problem.required.cost.sum(), 0)

    def posterior(self, pool: Candidates, weights: np.ndarray) -> Posterior:
        used = weights > 0
        return self.base.given(pool.u[used], pool.noise[used] / weights[used])

    def bound(self, pool: Candidates, weights: np.ndarray, mse: float, slopes: np.ndarray) -> float:
        top = slopes[self.rules.leaders(slopes, pool.group, self.taken, self.count)].sum()
        if self.rules.budgeted:
            places, shares = self.rules.bargains(slopes, pool.cost, self.money)
            top = min(top, slopes[places] @ shares)
        return float(mse * mse / (max(mse - weights @ slopes, 0) + top + 1e-12 * mse))

    def minimise(self, pool: Candidates, weights: np.ndarray) -> tuple[Candidates, np.ndarray]:
        """Multiply each weight by its slope for the price, with momentum. Returns the nodes that keep some weight."""
        weights = self._feasible(pool, weights + 0.03 * max(weights.sum(), 1) / len(pool))
        best, found = -np.inf, (pool, weights)
        anchor, work = weights, 0.0
        for step in range(150):
            posterior = self.posterior(pool, weights)
            slopes = posterior.forms(pool.u)[0] / pool.noise
            if (bound := self.bound(pool, weights, posterior.mse, slopes)) > best:
                best, found = bound, (pool, weights)
            work += 3 * pool.u.size * pool.u.shape[1]
            if posterior.mse - best < _CLOSE / 2 * best or work > _WORK or not slopes.any():
                break
            merits = self.rules.merits(slopes, pool.cost) if self.by_cost else slopes
            moved = self._feasible(pool, weights * np.sqrt(merits / merits.max()))
            push = np.log(moved / anchor)
            momentum = min(0.95, 1 - 3 / (step + 6))
            anchor, weights = moved, self._feasible(pool, moved * np.exp(momentum * np.minimum(push, 1)))
            if (kept := (weights > 1e-4 * weights.max()) | (push > 0) | (step < 4)).mean() < 0.8:
                pool, weights, anchor = pool[kept], weights[kept], anchor[kept]
        return found

    def _feasible(self, pool: Candidates, weights: np.ndarray) -> np.ndarray:
        """Scale toward the allowed weights. Falling short of them loosens the bound, but cannot break it."""
        price, total = (pool.cost, self.money) if self.by_cost else (np.ones(len(pool)), self.count)
        weights = _scaled(np.maximum(weights, 1e-30), price, total)
        taken = self.rules.counts(self.taken)
        for _ in range(8 if len(taken) > 1 else 0):
            sums = np.bincount(pool.group, np.minimum(weights, 1), len(taken)) + 1e-30
            factors = np.clip(sums, self.rules.least - taken, self.rules.most - taken) / sums
            weights = _scaled(np.clip(weights * factors[pool.group], 1e-30, 1e30), price, total)
        return np.clip(weights, 1e-30, 1)


def _scaled(weights: np.ndarray, price: np.ndarray, total: float) -> np.ndarray:
    """t·weights, with t such that Σ price·min(t·weights, 1) = total if there is one."""
    capped = np.zeros(len(weights), dtype=bool)
    while (rest := price[~capped] @ weights[~capped]) > 0:
        scale = (total - price[capped].sum()) / rest
        if not (over := ~capped & (weights * scale > 1)).any():
            return np.where(capped, np.maximum(weights * scale, 1), weights * scale)
        capped |= over
    return np.ones(len(weights))


def _rank_bound(problem: Problem, m: int) -> float:
    """The relaxation spreads m readings over all k directions; real ones reach only m. This bound knows that.

    At best they line up with the m largest errors, and pour their total precision Σ‖u‖²/σ² in like water.
    """
    base, count = problem.after(problem.required), m - len(problem.required)
    if count >= base.root.shape[1]:
        return 0.0
    errors = base.axes[1][::-1]
    reached, missed = errors[:count][errors[:count] > 0], float(errors[count:].sum())
    if base.weight is not None:
        return missed
    total = np.sort(np.concatenate(problem.blocks.map(_precisions, count)))[-count:].sum()
    level = ((total + np.cumsum(1 / reached)) / np.arange(1, len(reached) + 1)).min()
    return (missed + float(np.minimum(reached, 1 / level).sum())) * (1 - 1e-12)


def _precisions(block: Block, count: int) -> np.ndarray:
    share = share_of(block)
    return np.sort((np.einsum("ij,ij->i", block.u, block.u) / share.nodes.noise)[share.eligible])[-count:]
