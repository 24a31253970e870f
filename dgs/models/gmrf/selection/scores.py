"""On the workers: the gain of a reading at each node, (ΣGΣ)_jj / (Σ_jj + σ_j²), from one block solve.

Random probes estimate the numerator without bias, but a maximum over noisy estimates finds mostly noise. The squared
column sum (Σ√G 1)_j², which is the Σ-optimality of Ma, Garnett and Schneider (NeurIPS 2013), is exact and smooth, and
with the node's own term it is nearly proportional to the numerator. The fewer the probes, the more it counts.
"""

from dataclasses import dataclass

import numpy as np

from dgs.models.gmrf.design import DesignPosterior, DesignPrior
from dgs.models.gmrf.memory import padded, widest_batch
from dgs.models.gmrf.selection.voronoi import resistance_lengths
from dgs.models.gmrf.solver import solver_of
from dgs.models.gmrf.strata import STRATA, strata_of, stratum_totals
from dgs.parallel.blocks import local_blocks
from dgs.parallel.communicator import Communicator
from dgs.parallel.halo import join
from dgs.parallel.partition import RowPartition
from dgs.selection.nodes import selection_of

_PROBES_AT_EQUAL_WEIGHT = 16
_DRAWS_AT_EQUAL_WEIGHT = 64  # with the mean over all nodes


@dataclass(eq=False)
class LocalDesign:
    """What a process holds during one selection."""

    posterior: DesignPosterior
    lengths: np.ndarray
    strata: np.ndarray
    gains: np.ndarray
    exact: bool = False  # whether the gains are free of sampling noise


def begin(comm: Communicator, partition: RowPartition, prior: DesignPrior) -> float:
    """Returns the total importance, as it was stated."""
    solver = solver_of(comm, partition)
    importance = join([selection_of(block).importance for block in local_blocks(comm)])
    posterior = DesignPosterior(solver, prior, importance)
    comm.state.put(LocalDesign(posterior, resistance_lengths(solver), strata_of(solver), np.empty(0)))
    return float(solver.sum(join([selection_of(block).stated_importance for block in local_blocks(comm)])))


def end(comm: Communicator, *others: type) -> None:
    """`others` are kinds of state that the process and its blocks give up too."""
    comm.state.discard(LocalDesign, *others)
    for block in local_blocks(comm):
        block.state.discard(*others)


def has_factor(comm: Communicator) -> bool:
    return bool(comm.state[LocalDesign].posterior.solver.factor)


def probe_weight(nodes: int) -> float:
    """How far the probes of one solve are trusted, from 0 to 1."""
    probes = padded(widest_batch(nodes)) // 2
    return probes / (probes + _PROBES_AT_EQUAL_WEIGHT)


def update_gains(comm: Communicator, rows: np.ndarray) -> float:
    """For readings at `rows`. Returns Tr(GΣ)."""
    design = comm.state[LocalDesign]
    posterior, solver = design.posterior, design.posterior.solver
    if solver.factor:
        variance, squared_column = posterior.exact_diagonals(rows)
        design.gains, design.exact = squared_column / (variance + posterior.noise), True
        return float(solver.sum(posterior.importance * variance))
    probes = solver.widest // 2
    moments = posterior.moments(rows, solver.widest - probes, probes, round_number=len(rows))
    trust, weight = probes / (probes + _DRAWS_AT_EQUAL_WEIGHT), probe_weight(solver.nodes)
    mean_sampled = (solver.sum(moments.variance) - solver.sum(moments.conditional_variance)) / solver.nodes
    variance, design.gains = np.empty_like(solver.degrees), np.empty_like(solver.degrees)

    def shrink(start: int, stop: int) -> np.ndarray:
        part = slice(start, stop)
        variance[part] = trust * moments.variance[part]
        variance[part] += (1 - trust) * (moments.conditional_variance[part] + mean_sampled)
        own, others = posterior.importance[part] * variance[part] ** 2, moments.column_sum[part] ** 2
        return np.array([moments.squared_column[part].sum(), own.sum(), others.sum()])

    total, own_total, others_total = comm.allreduce_blocks(solver.each_block(shrink))
    factor = max(total - own_total, total / 10) / others_total

    def blend(start: int, stop: int) -> None:
        part = slice(start, stop)
        smooth = posterior.importance[part] * variance[part] ** 2 + factor * moments.column_sum[part] ** 2
        numerator = moments.squared_column[part] ** weight * smooth ** (1 - weight)
        design.gains[part] = numerator / (variance[part] + posterior.noise[part])

    solver.each_block(blend)
    design.exact = False
    return posterior.mse(moments)


def census(comm: Communicator, rows: np.ndarray, power: float) -> tuple[np.ndarray, np.ndarray]:
    """Each stratum's fraction of that power of the importance, and its number of `rows`."""
    design = comm.state[LocalDesign]
    solver = design.posterior.solver
    importance = stratum_totals(solver, design.strata, design.posterior.importance**power)
    counts = np.bincount(design.strata[solver.local(rows)[1]], minlength=STRATA)
    return importance / importance.sum(), np.sum(comm.allgather(counts), axis=0)


def estimate_mse(comm: Communicator, rows: np.ndarray, draws: int) -> float:
    """From draws that the picks have not seen."""
    posterior = comm.state[LocalDesign].posterior
    return posterior.mse(posterior.moments(rows, draws, probes=0, stream=1))
