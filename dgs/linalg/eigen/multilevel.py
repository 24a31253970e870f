"""The solver for Laplacians of roads, meshes and other graphs with small separators.

Low-degree nodes are eliminated, multigrid coarsens the rest, and a dense solve of the coarsest level gives the first
vectors. They are refined on the reduced graph and then on the whole one, by X -= (A - λM)⁻¹R and Rayleigh-Ritz.
"""

from dataclasses import replace

import numpy as np

from dgs.linalg.eigen.coarsest import Coarsest
from dgs.linalg.eigen.correction import Corrector
from dgs.linalg.eigen.elimination import eliminate
from dgs.linalg.eigen.goal import Goal, Outcome, Stalled
from dgs.linalg.eigen.skipped import Searcher
from dgs.linalg.eigen.subspace import Subspace
from dgs.linalg.eigen.substitution import Substitution
from dgs.linalg.multigrid.cycle import VCycle
from dgs.linalg.multigrid.galerkin import Coarsening, coarsen
from dgs.linalg.pencil import Pencil
from dgs.parallel.machine import release_freed_memory

# Nodes for each column of X: at most on the coarsest level, and protected from coarsening and from elimination.
_COARSEST_PER_COLUMN, _PROTECTED_PER_COLUMN, _KEPT_PER_COLUMN = 14, 3, 30
_MAX_COARSEST = 12_000
_PATIENCE = 10  # steps in which the residual must halve
_REDUCED_TOL = 1.5e-2  # the reduced graph only approximates the whole, so more accuracy on it is wasted
_MAX_EFFORT = 4
_FRUITLESS_SCOUTINGS = 3


def solve_multilevel(pencil: Pencil, goal: Goal) -> tuple[Subspace, Outcome]:
    """Collective."""
    # A wide block gets relatively fewer coarsest nodes, whose cost is cubic.
    sizes = _PROTECTED_PER_COLUMN * goal.width, min(_COARSEST_PER_COLUMN * goal.width, 1200 + 5 * goal.width)
    if substitution := eliminate(pencil, _KEPT_PER_COLUMN * goal.width, sizes[1]):
        try:
            return _solve(pencil, substitution, goal, sizes)
        except Stalled:  # elimination is exact only for eigenvalues far below the pivots
            pencil.comm.progress("basis: starting again without elimination")
    return _solve(pencil, None, goal, sizes)


def _solve(
    pencil: Pencil, substitution: Substitution | None, goal: Goal, sizes: tuple[int, int]
) -> tuple[Subspace, Outcome]:
    top = substitution.reduced if substitution else pencil
    steps = _hierarchy(top, *sizes)
    coarsest = Coarsest(steps[-1].coarse if steps else top, goal.width)
    dtype = goal.working_precision(pencil, top, coarsest.values[goal.k - 1])
    cycle = VCycle(top, steps, coarsest, goal.width, dtype)
    del steps
    release_freed_memory()

    space = Subspace(top, coarsest.values[: goal.width], dtype, cycle.rhs)
    space.add(1, cycle.coarse_modes())
    space.lock_null_vectors(goal.nullity)
    refiner = _Refiner(cycle, space)
    top_goal = replace(goal, tol=max(goal.tol, _REDUCED_TOL)) if substitution else goal
    residuals = refiner.refine(space, None, top_goal)
    if _scout(space, refiner, cycle, coarsest.values, top_goal):
        residuals = refiner.refine(space, None, top_goal)
    if substitution:
        refiner.corrector.deflate(space)
        substitution.narrow(dtype)
        release_freed_memory()
        reduced, space = space, Subspace(pencil, space.values, dtype)
        substitution.prolong(reduced.x, space, space.values, correcting=False)
        space.lock_null_vectors(goal.nullity)
        # X is now wrong mostly node by node, so the costly Rayleigh-Ritz can wait.
        refiner.correct(space, substitution, goal, shifted=0, plain=4)
        residuals = refiner.refine(space, substitution, goal)
    searcher = Searcher(space, goal)
    while searcher.recover():
        residuals = refiner.refine(space, substitution, goal)
    return space, Outcome(space.values, residuals, "multilevel", refiner.corrections, searcher.gave_up)


def _scout(space: Subspace, refiner: "_Refiner", cycle: VCycle, coarse_values: np.ndarray, goal: Goal) -> bool:
    """Look for eigenvalues that the coarsest level ranked too far back, and say whether that changed X.

    It overrates some eigenvalues more than others. While the worst overrating seen would bring a further coarse mode
    among the first k, the spare columns try such modes in turn.
    """
    k, free = goal.k, slice(goal.nullity, goal.k)
    shares = space.turned[:, free] ** 2
    ratings = coarse_values[: space.width] @ shares / shares.sum(axis=0)
    overrating = (ratings / np.maximum(space.values[free], goal.rounding)).max(initial=0)
    # Members must agree on it to the last bit.
    overrating = space.pencil.comm.allgather(overrating)[0]
    tried, fruitless = space.width, 0
    while fruitless < _FRUITLESS_SCOUTINGS and tried < len(coarse_values):
        before = space.values[:k]
        if coarse_values[tried] >= overrating * (before[-1] - goal.allowed(before)):
            break
        if tried + space.width > len(coarse_values):
            raise Stalled("the coarse levels rank the eigenvalues too poorly")
        space.pencil.comm.progress("basis: checking that no eigenvalue is skipped")
        space.x[:, k:] = cycle.coarse_modes(tried)[: len(space.x), : space.width - k]
        space.values = np.concatenate([before, coarse_values[tried : tried + space.width - k]])
        for shifted, plain in ((0, 4), (2, 2)):
            space.measure()
            refiner.correct(space, None, goal, shifted, plain)
            space.rayleigh_ritz()
        fruitless = 0 if (before - space.values[:k]).max() > goal.allowed(before) / 10 else fruitless + 1
        tried += space.width - k
    return tried > space.width


def _hierarchy(top: Pencil, protected: int, smallest: int) -> list[Coarsening]:
    steps: list[Coarsening] = []
    while top.partition.rows > smallest:
        step = coarsen(top, protected)
        if step.coarse.partition.rows < smallest // 2:  # too few to show the modes just beyond the block
            step = coarsen(top, protected + smallest * 2 // 3 - step.coarse.partition.rows)
        if step.coarse.partition.rows > 0.9 * top.partition.rows:
            break
        steps.append(step)
        top = step.coarse
    if top.partition.rows > _MAX_COARSEST:
        raise Stalled(f"coarsening stopped at {top.partition.rows:,} nodes")
    return steps


class _Refiner:
    def __init__(self, cycle: VCycle, top: Subspace) -> None:
        self._top, self._rhs = top, cycle.rhs
        self._effort = 1.0  # grows when corrections achieve less than they should
        self.corrector = Corrector(cycle, top)
        self.corrections = 0

    def refine(self, space: Subspace, substitution: Substitution | None, goal: Goal) -> np.ndarray:
        """Improve X until its residuals, which are returned, are within the goal."""
        comm, nodes = space.pencil.comm, space.pencil.partition.rows
        history: list[float] = []
        while True:
            residuals = space.measure()
            excess = goal.excess(space.values, residuals)
            history.append(excess)
            comm.progress(f"basis: residual {excess:.3g} times the goal, on {nodes:,} nodes")
            if excess <= 1 and len(history) > 1:
                return residuals
            if np.isnan(excess) or min(history[-_PATIENCE:]) >= min(history[:-_PATIENCE], default=np.inf) / 2:
                raise Stalled(f"the residual stays at {excess:.3g} times the goal")
            if len(history) > 2 and excess > history[-2] / 3:
                self._effort = min(1.5 * self._effort, _MAX_EFFORT)
            if excess > 1:
                # Shifts help only once X has been through Rayleigh-Ritz here. Beside substitutions, cycles are cheap.
                shifted = 0 if len(history) == 1 else 2 if excess < 100 else 4
                plain = 2 if shifted and not substitution else 4
                self.correct(space, substitution, goal, round(self._effort * shifted), round(self._effort * plain))
            space.rayleigh_ritz()

    def correct(self, space: Subspace, substitution: Substitution | None, goal: Goal, shifted: int, plain: int) -> None:
        shifts = np.clip(space.values, 0, abs(space.values[goal.k - 1]))
        if substitution:
            substitution.restrict(space, self._rhs)
            self._top.x[:] = 0
        elif shifted:
            self.corrector.deflate(space)
        self.corrector.subtract_solution(self._top, shifts, shifted, plain, self._effort**1.5)
        if substitution:
            substitution.prolong(self._top.x, space, shifts * (shifted > 0), correcting=True)
        self.corrections += 1
