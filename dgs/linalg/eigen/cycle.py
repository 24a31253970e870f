"""The V-cycle of the multilevel eigensolver, whose coarsest level knows the shifts."""

from functools import partial
from typing import Any

import numpy as np

from dgs.linalg.eigen.coarsest import CoarsestLevel
from dgs.linalg.multigrid.cycle import VCycle
from dgs.linalg.multigrid.galerkin import Coarsening
from dgs.linalg.multigrid.gauss_seidel import GaussSeidel
from dgs.linalg.multigrid.level import Level
from dgs.linalg.pencil import Pencil


class ShiftedCycle:
    """Its methods are collectives. `rhs` and `spare` are those of `VCycle`."""

    def __init__(self, top: Pencil, steps: list[Coarsening], coarsest: CoarsestLevel, width: int, dtype: Any) -> None:
        pencils = [top, *(step.coarse for step in steps)]
        levels = [Level(pencil, step, dtype) for pencil, step in zip(pencils, [*steps, None], strict=True)]
        self._cycle, self._coarsest = VCycle(levels, width), coarsest
        self._smoothers = [GaussSeidel(level) for level in levels[:-1]]
        self.rhs, self.spare = self._cycle.rhs, self._cycle.spare

    def coarse_modes(self, first: int = 0) -> np.ndarray:
        """The coarsest level's eigenvectors from number `first` on, interpolated to the top."""
        return self._cycle.prolong_from_coarsest(partial(self._coarsest.modes, first))

    def apply(self, shifts: np.ndarray) -> np.ndarray:
        """Roughly (A - shift · M)⁻¹ rhs. Only the coarsest level feels the shifts; the others would hardly notice."""
        return self._cycle.apply(self._smoothers, lambda rhs, solution: self._coarsest.solve(rhs, shifts, solution))
