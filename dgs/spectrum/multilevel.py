"""The solver for Laplacians of roads, meshes and other graphs with small separators.

Low-degree nodes are eliminated, multigrid coarsens the rest, and a dense solve of the coarsest level gives the first
vectors. They are refined on the reduced graph and then on the whole one, by X -= (A - λM)⁻¹R and Rayleigh-Ritz.
"""

import numpy as np

from dgs.runtime.machine import release_freed_memory
from dgs.spectrum.coarsening import Coarsening, coarsen
from dgs.spectrum.coarsest import Coarsest
from dgs.spectrum.cycle import Cycle
from dgs.spectrum.elimination import Elimination
from dgs.spectrum.goal import Goal, Outcome, Stalled
from dgs.spectrum.lanes import aligned_zeros
from dgs.spectrum.pencil import Pencil
from dgs.spectrum.subspace import Subspace

_COARSEST_PER_COLUMN = 14
_PROTECTED_PER_COLUMN = 3
_MAX_COARSEST = 12_000
_PATIENCE = 10  # steps in which the residual must halve
_REDUCED_SLACK = 10  # the reduced graph only approximates the whole, so more accuracy on it is wasted
_CYCLES, _MAX_CYCLES = 4, 16  # in one correction
_GAIN_PER_CYCLE = 2.5
_LOWEST = 0.4  # of the preconditioned spectrum, on most graphs


def solve_multilevel(pencil: Pencil, goal: Goal) -> tuple[Subspace, Outcome]:
    """Collective."""
    protected, smallest = _PROTECTED_PER_COLUMN * goal.width, _COARSEST_PER_COLUMN * goal.width
    elimination = Elimination.attempt(pencil, protected, smallest)
    top = elimination.reduced if elimination else pencil
    steps = _hierarchy(top, protected, smallest)
    coarsest = Coarsest(steps[-1].coarse if steps else top, goal.width)
    dtype = goal.working_precision(pencil, top, coarsest.values[goal.k - 1])
    cycle = Cycle(top, steps, coarsest, goal.width, dtype)
    del steps
    release_freed_memory()
    refiner = _Refiner(goal, cycle)

    space = Subspace(top, coarsest.values[: goal.width], cycle.rhs[0])
    space.add(1, cycle.coarse_modes())
    space.lock_null_vectors(goal.nullity)
    residuals = refiner.refine(space, None, _REDUCED_SLACK if elimination else 1)
    if elimination:
        cycle.deflate(space.x)
        reduced, space = space.x, Subspace(pencil, space.values, aligned_zeros(len(pencil.mass), goal.width, dtype))
        elimination.prolong(reduced, space, 1)
        del reduced
        space.lock_null_vectors(goal.nullity)
        residuals = refiner.refine(space, elimination, 1)
    return space, Outcome(space.values, residuals, "multilevel", refiner.corrections)


def _hierarchy(top: Pencil, protected: int, smallest: int) -> list[Coarsening]:
    steps: list[Coarsening] = []
    while top.layout.rows > smallest:
        step = coarsen(top, protected)
        if step.coarse.layout.rows > 0.9 * top.layout.rows:
            break
        steps.append(step)
        top = step.coarse
    if top.layout.rows > _MAX_COARSEST:
        raise Stalled(f"coarsening stopped at {top.layout.rows:,} nodes")
    return steps


class _Refiner:
    def __init__(self, goal: Goal, cycle: Cycle) -> None:
        self._goal, self._cycle = goal, cycle
        self._effort = 1.0  # grows when corrections achieve less than they should
        self.corrections = 0

    def refine(self, space: Subspace, elimination: Elimination | None, slack: float) -> np.ndarray:
        """Improve X until its residuals, which are returned, are within `slack` times the goal."""
        history: list[float] = []
        ritz = False
        while True:
            residuals = space.measure()
            excess = self._goal.excess(space.values, residuals) / slack
            history.append(excess)
            space.pencil.member.progress(
                f"basis: residual {excess:.3g} times the goal on {space.pencil.layout.rows:,} nodes"
            )
            if excess <= 1 and ritz:
                return residuals
            if not min(history[-_PATIENCE:]) < min(history[:-_PATIENCE], default=np.inf) / 2 or np.isnan(excess):
                raise Stalled(f"the residual stays at {excess:.3g} times the goal")
            if len(history) > 2 and excess > history[-2] / 3:
                self._effort = min(1.5 * self._effort, _MAX_CYCLES / _CYCLES)
            # Fresh from the reduced graph, X is wrong mostly node by node, and Rayleigh-Ritz can wait.
            ritz = excess <= 1 or len(history) > 1 or elimination is None
            if excess > 1:
                self._correct(space, elimination, excess if ritz else 1)
            if ritz:
                space.rayleigh_ritz()

    def _correct(self, space: Subspace, elimination: Elimination | None, excess: float) -> None:
        cycle = self._cycle
        needed = np.clip(np.log(2 * excess) / np.log(_GAIN_PER_CYCLE), 2, _CYCLES)
        # The first values are far too high to shift by, and the first vectors too rough to deflate with.
        shifts = np.clip(space.values, 0, abs(space.values[self._goal.k - 1]) if self.corrections else 0)
        settings = shifts, int(np.ceil(self._effort * needed)), _LOWEST / self._effort**2
        if elimination is None:
            if self.corrections:
                cycle.deflate(space.x)
            space.add(-1, cycle.solve(*settings))
        else:
            elimination.restrict(space.residual, cycle.rhs[0])
            elimination.prolong(cycle.solve(*settings), space, -1)
        self.corrections += 1
