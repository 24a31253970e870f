"""The multigrid hierarchy of a Laplacian. Its prolongators serve under any non-negative diagonal."""

from typing import Any

import numpy as np

from dgs.core.seeds import node_uniforms
from dgs.linalg.alignment import LANES
from dgs.linalg.cg import ConjugateGradients
from dgs.linalg.multigrid.galerkin import aggregate, coarsen
from dgs.linalg.multigrid.level import Level
from dgs.linalg.pencil import Pencil
from dgs.linalg.systems import ShiftedLaplacian

_MAX_COARSENING_RATIO = 0.9
_EXPANDER_CUT = 0.2  # of the entries lie between blocks
_SMOOTHER_ITERATIONS = 20


def build_hierarchy(laplacian: Pencil, dtype: Any) -> list[Level]:
    """Collective: coarsen until each component is one node, which the smoother solves exactly."""
    levels, pencil = [], laplacian
    while entries := sum(pencil.comm.allgather(pencil.weights.nnz)):
        step = aggregate(pencil) if _is_expander(pencil, entries, dtype) else None
        if step is None or _stalled(pencil, step.coarse):
            step = coarsen(pencil, lumped_mass=True)
        if _stalled(pencil, step.coarse):
            break
        levels.append(Level(pencil, step, dtype))
        pencil = step.coarse
    return [*levels, Level(pencil, None, dtype)]


def _stalled(fine: Pencil, coarse: Pencil) -> bool:
    return coarse.partition.rows > _MAX_COARSENING_RATIO * fine.partition.rows


def _is_expander(pencil: Pencil, entries: int, dtype: Any) -> bool:
    """Classical coarsening fills in on such graphs, where the smoother alone leaves only the constants."""
    indptr, columns, _ = pencil.local

    def count_cut(start: int, stop: int) -> int:
        ends = columns[indptr[start] : indptr[stop]]
        return int(np.count_nonzero((ends < start) | (ends >= stop)))

    if pencil.sum_over_blocks(count_cut) <= _EXPANDER_CUT * entries:
        return False
    levels = [Level(pencil, None, dtype)]
    solver = ConjugateGradients(levels, LANES)
    solver.rhs[:, 0] = (node_uniforms(0, "expander test", pencil.first + np.arange(len(pencil.mass))) - 0.5) * (
        pencil.diagonal > 0
    )
    systems = ShiftedLaplacian(levels, 1e-4 * pencil.diagonal)
    return bool(solver.solve(systems, 1e-2, _SMOOTHER_ITERATIONS).converged.all())
