"""Picks for totals: they lower the summed variances of the regions' totals and of the whole graph's.

For a total cᵀx, a reading at node j gains (Σc)_j² / (Σ_jj + σ²): the Σ-optimality of Ma, Garnett and Schneider (NeurIPS
2013). The denominator would favour hubs, which are not typical, so it never counts as less than its mean; without a
factor, as constant. Regions share a few solves, each with a random sign. The reported errors stay those at the nodes.
"""

from dataclasses import dataclass

import numpy as np

from dgs.core.seeds import node_uniforms
from dgs.estimation.regions import BlockRegions
from dgs.linalg.alignment import LANES
from dgs.linalg.direct.systems import FactorisedSystems
from dgs.models.gmrf.selection.objective import Objective
from dgs.models.gmrf.selection.scores import LocalDesign
from dgs.parallel.blocks import Blocks, local_blocks
from dgs.parallel.communicator import Communicator
from dgs.parallel.halo import join

_TOLERANCE = 1e-2


@dataclass(frozen=True, eq=False)
class TotalsError(Objective):
    blocks: Blocks
    at_nodes: Objective

    def update(self, rows: np.ndarray) -> float:
        error = self.at_nodes.update(rows)
        self.blocks.workers.run(_update_gains, rows)
        return error

    def measure(self, rows: np.ndarray) -> float:
        return self.at_nodes.measure(rows)

    def release(self) -> None:
        self.at_nodes.release()


def _update_gains(comm: Communicator, rows: np.ndarray) -> None:
    design = comm.state[LocalDesign]
    posterior, solver = design.posterior, design.posterior.solver
    region = join([block.state[BlockRegions].region for block in local_blocks(comm)], np.int64)
    weights = np.sqrt(posterior.importance / (solver.sum(posterior.importance) / solver.nodes))
    systems = solver.shared(posterior.added_diagonal(rows))
    cg = solver.work_space(systems, solver.widest)
    cg.rhs[:, 0] = weights
    for probe in range(1, LANES):
        signs = np.sign(node_uniforms(posterior.prior.seed, "regions", region + 1, len(rows), probe) - 0.5)
        cg.rhs[:, probe] = weights * signs * (region >= 0) / np.sqrt(LANES - 1)
    solved = cg.solve(systems, _TOLERANCE).checked()
    gains = (solved[: len(weights), :LANES].astype(float) ** 2).sum(axis=1)
    if isinstance(systems, FactorisedSystems):
        variance = systems.inverse_diagonal() / posterior.prior.tau + posterior.noise
        gains /= np.maximum(variance, solver.sum(variance) / solver.nodes)
    design.gains, design.exact = gains + 1e-9 * solver.sum(gains) / solver.nodes, True
