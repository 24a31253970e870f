"""The default method: greedy on a pool of candidates, then exchange with annealing. It takes three passes over U."""

from dataclasses import replace

import numpy as np

from dgs.core.progress import progress
from dgs.core.seeds import generator
from dgs.selection.problem import Problem, Spacing
from dgs.selection.rules import Rules
from dgs.selection.spectral.exchange import Design
from dgs.selection.spectral.greedy import greedy
from dgs.selection.spectral.screening import pool_size, survey

# Effort is counted in multiplications, so that the picks do not depend on the clock.
_ANNEALING_WORK = (1e9, 1.5e9)  # the least and the most
_SHAKING_WORK = 2e9
_STEP_OVERHEAD = 2e5  # what Python adds to each step


def auto(problem: Problem, m: int) -> np.ndarray:
    required, size = problem.required, pool_size(m)
    if m == len(required):
        return required.rows
    design = _renew(_start(problem, m, size), size)
    if design.places:
        design = _renew(_anneal(design), size)
    if problem.rules.budgeted or problem.spacing.hops > 1:
        design = _shake(design)
    problem.pool = design.pool
    return np.concatenate([required.rows, _best_first(design)])


def _renew(design: Design, size: int) -> Design:
    """Exchange again, in a pool that is surveyed from the picks so far."""
    problem, pool = design.problem, design.pool
    if problem.eligible > size:
        progress(f"exchanging picks: error {design.posterior.mse:.6g}")
        pool = (survey(problem, design.posterior.slopes, design.m, size, design.rows) + pool[design.places]).distinct()
        design = Design(problem, pool, design.m, design.rows)
        design.fill()
    design.polish(sweeps=6, enough=1e-4)
    return design


def _anneal(design: Design) -> Design:
    """A large graph affords more effort. Many picks for each direction need less: a misplaced one costs little."""
    picks, k = len(design.places), design.pool.u.shape[1]
    work = np.clip(200.0 * design.problem.eligible * k, *_ANNEALING_WORK) * min(1, 2 * k / picks) ** 3
    sweeps = min(int(work / (picks * (design.pool.u.size + 4 * k**2 + _STEP_OVERHEAD))), 60)
    return design.anneal(sweeps, generator(design.problem.settings.seed, "anneal")) if sweeps >= 5 else design


def _start(problem: Problem, m: int, size: int) -> Design:
    pool = survey(problem, problem.after(problem.required).slopes, m, size, problem.required.rows[:0])
    cheap = [rows for rows, _ in problem.rules.cheapest.values()]
    if cheap:
        pool = (pool + problem.fetch(np.concatenate(cheap))).distinct()
    design = Design(problem, pool, m, pool.rows[:0])
    lavish = design.copy()
    design.fill()
    if problem.rules.budgeted:  # gain for the money alone can miss one dear node that is worth all the cheap ones
        lavish.fill(thrifty=False)
        design = lavish if lavish.beats(design) else design
    if design.shortfall and problem.eligible > size:  # the spacing has used up the pool
        rows = greedy(problem, m)[len(problem.required) :]
        design = Design(problem, (pool + problem.fetch(rows)).distinct(), m, rows)
    if design.shortfall and problem.spacing.hops > 1 and len(pool) <= 4096:
        packed = Design(problem, pool, m, pool.rows[:0])
        packed.pack()
        design = packed if packed.beats(design) else design
    design.polish(sweeps=2 if problem.eligible > size else 6, enough=1e-4)
    return design


def _shake(design: Design) -> Design:
    """Drop a pick and those most like it, and refill by randomized greedy: one swap cannot trade two for one."""
    problem, pool = design.problem, design.pool
    random = generator(problem.settings.seed, "shake")
    work = (len(design.places) + 16) * (pool.u.size + _STEP_OVERHEAD) * 4
    for _ in range(min(int(_SHAKING_WORK / work), 4 * len(pool)) if design.places else 0):
        seen = pool.u[design.places] @ problem.prior.root
        likeness = seen @ seen[random.integers(len(seen))] / (np.linalg.norm(seen, axis=1) + 1e-300)
        kept = np.argsort(-likeness, kind="stable")[random.integers(2, 9) :]
        trial = Design(problem, pool, design.m, design.rows[kept])
        trial.fill(thrifty=bool(random.integers(2)), random=random)
        trial.polish(sweeps=3, enough=1e-4)
        design = trial if trial.beats(design) else design
    return design


def _best_first(design: Design) -> np.ndarray:
    """Greedy's order within the picks, so that each prefix is a good smaller design."""
    problem = design.problem
    limits = np.zeros(1, dtype=int)
    free = replace(problem, rules=Rules(np.inf, limits, limits + design.m, {}), spacing=Spacing(problem.blocks, 1))
    ordered = Design(free, design.pool[sorted(design.places)], design.m, design.rows[:0])
    ordered.fill()
    return ordered.rows
