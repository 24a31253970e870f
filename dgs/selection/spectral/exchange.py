"""Greedy picks and swaps within a pool of candidates, on the driver."""

import copy

import numpy as np

from dgs.models.spectral.posterior import RankOneUpdate
from dgs.selection.problem import Problem
from dgs.selection.spectral.candidates import Candidates, best

_WORTHWHILE = 1e-7  # the share of the error that a swap must save
_HOT, _COLD = 0.1, 0.015  # annealing's temperatures, as shares of one pick's gain


class Design:
    """Picks from a pool that is ordered by row, with every candidate's gain kept up to date."""

    def __init__(self, problem: Problem, pool: Candidates, m: int, rows: np.ndarray) -> None:
        """`rows` are the picks so far, without the required ones."""
        self.problem, self.pool, self.m = problem, pool, m
        self.places: list[int] = np.searchsorted(pool.rows, rows).tolist()
        self.blocked = np.zeros(len(pool), dtype=np.int32)  # how many picks rule each candidate out
        for place in self.places:
            self.blocked[self._near(place)] += 1
        self.refresh()

    @property
    def rows(self) -> np.ndarray:
        return self.pool.rows[self.places]

    @property
    def shortfall(self) -> int:
        """How many picks the rules still ask for."""
        rules, required = self.problem.rules, self.problem.required
        if rules.budgeted:
            return int(rules.lacking(np.append(required.group, self.pool.group[self.places])).sum())
        return self.m - len(required) - len(self.places)

    def beats(self, other: "Design") -> bool:
        return (self.shortfall, self.posterior.mse) < (other.shortfall, other.posterior.mse * (1 - _WORTHWHILE))

    def copy(self) -> "Design":
        twin = copy.copy(self)
        twin.places, twin.blocked = list(self.places), self.blocked.copy()
        return twin

    def refresh(self) -> None:
        """Compute afresh what the updates have rounded."""
        self.posterior = self.problem.after(self.problem.required + self.pool[self.places])
        self.forms = self.posterior.forms(self.pool.u)
        self._fresh_mse = self.posterior.mse

    def fill(self, *, thrifty: bool = True, random: np.random.Generator | None = None) -> None:
        """Add the best candidate while there is room; with `random`, the best of a random quarter."""
        while len(self.places) + len(self.problem.required) < self.m:
            merits = self._gains(self.forms, self.places)
            if thrifty:
                merits = self.problem.rules.merits(merits, self.pool.cost)
            if random:
                sampled = np.where(random.random(len(merits)) < 0.25, merits, -np.inf)
                merits = sampled if sampled.max() > -np.inf else merits
            if (place := best(merits, self.pool.sorted_index)) is None:
                return
            self._add(place)
            if self.posterior.mse < 1e-2 * self._fresh_mse:
                self.refresh()

    def polish(self, sweeps: int, enough: float) -> None:
        """Swap picks for better ones, until a sweep saves less than the share `enough` of the error."""
        for _ in range(sweeps):
            before = self.copy()
            for place in self._replaceable():
                self._swap(place)
            if self.places == before.places:
                return
            self.refresh()
            self.fill()
            if not self.beats(before):  # rounding misled the swaps
                vars(self).update(vars(before))
                return
            if self.posterior.mse > (1 - enough) * before.posterior.mse:
                return

    def anneal(self, sweeps: int, random: np.random.Generator) -> "Design":
        """Swap at random, mostly for the better and ever more so. Returns the best design seen, or this one."""
        best_seen, walker = self, self.copy()
        unit = np.max(self.forms[0] / (self.pool.noise + self.forms[1]))  # what one more pick would gain
        for temperature in unit * np.geomspace(_HOT, _COLD, sweeps):
            luck = random.gumbel(size=2 * len(self.pool))  # the best with it is a draw in proportion to e^(gain/T)
            for place in random.permutation(walker.places).tolist():
                walker._swap(place, temperature * luck[random.integers(len(self.pool)) :][: len(self.pool)])
            walker.refresh()
            best_seen = walker.copy() if walker.beats(best_seen) else best_seen
        walker.polish(sweeps=4, enough=1e-5)
        return walker if walker.beats(best_seen) else best_seen

    def pack(self) -> None:
        """Add the candidates that rule out the fewest others, whatever their gain: for a tight spacing."""
        conflicts = np.array([self._near(place) for place in range(len(self.pool))])
        while self.shortfall and len(allowed := np.flatnonzero(self._gains(self.forms, self.places) > -np.inf)):
            self._add(int(allowed[conflicts[np.ix_(allowed, allowed)].sum(axis=1).argmin()]))
        self.refresh()

    def _replaceable(self) -> list[int]:
        """The picks that some candidate would beat, most promising first. Products of matrices find them quickly."""
        pool, (reach, variance) = self.pool, self.forms
        savings = np.empty(len(self.places))
        for start in range(0, len(self.places), 32):
            places = self.places[start : start + 32]
            v = self.posterior.times(pool.u[places].T)
            slack = np.maximum(pool.noise[places] - variance[places], 1e-12 * pool.noise[places])[:, None]
            p, q = v.T @ pool.u.T, self.posterior.times(self.posterior.weigh(v)).T @ pool.u.T
            loss, scaled = reach[places, None] / slack, p / slack
            gains = (reach + scaled * (2 * q + p * loss)) / (np.abs(pool.noise + variance) + scaled * p)
            gains[:, self.places] = 0
            savings[start : start + 32] = (gains.max(axis=1) - loss[:, 0]) / self.posterior.mse
        order = np.argsort(-savings.round(9), kind="stable")
        return [self.places[index] for index in order if savings[index] > _WORTHWHILE]

    def _swap(self, place: int, luck: np.ndarray | None = None) -> None:
        u, noise = self.pool.u[place], self.pool.noise[place]
        step = RankOneUpdate.of(self.posterior, u, -noise)
        if step.total > -1e-13 * noise:  # the reading is so exact that taking it back would leave no digits
            return
        others = self.places.copy()
        others.remove(place)
        forms = step.apply(self.pool.u, *self.forms)
        self.blocked[self._near(place)] -= 1
        gains = self._gains(forms, others)
        if luck is not None:
            gains += luck
        rival = best(gains, self.pool.sorted_index)
        if rival is None or gains[rival] <= gains[place] + _WORTHWHILE * self.posterior.mse:
            self.blocked[self._near(place)] += 1
            return
        self.places, self.forms, self.posterior = others, forms, self.posterior.plus(u, -noise)
        self._add(rival)

    def _add(self, place: int) -> None:
        u, noise = self.pool.u[place], self.pool.noise[place]
        self.forms = RankOneUpdate.of(self.posterior, u, noise).apply(self.pool.u, *self.forms)
        self.posterior = self.posterior.plus(u, noise)
        self.places.append(place)
        self.blocked[self._near(place)] += 1

    def _gains(self, forms: tuple[np.ndarray, np.ndarray], places: list[int]) -> np.ndarray:
        """Each candidate's gain beside the picks `places`, or -inf where the rules forbid it."""
        pool, rules, required = self.pool, self.problem.rules, self.problem.required
        gains = forms[0] / (pool.noise + np.maximum(forms[1], 0))
        gains[self.blocked > 0] = -np.inf
        if rules.binding:
            at = np.array(places, dtype=int)
            rows, cost = np.append(required.rows, pool.rows[at]), np.append(required.cost, pool.cost[at])
            ceilings = rules.ceilings(rows, cost, np.append(required.group, pool.group[at]), self.m)
            gains[pool.cost > ceilings[pool.group]] = -np.inf
        return gains

    def _near(self, place: int) -> int | np.ndarray:
        if self.problem.spacing.hops == 1:
            return place
        return np.isin(self.pool.rows, self.problem.spacing.near(self.pool.rows[place]), assume_unique=True)
