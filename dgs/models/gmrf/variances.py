"""Posterior variances for τ = 1, at every node and at each reading given the others."""

from dataclasses import dataclass

import numpy as np

from dgs.core.progress import progress_bar
from dgs.models.gmrf.estimator import Fields
from dgs.models.gmrf.interpolation import Batch, systems_of
from dgs.models.gmrf.memory import padded
from dgs.models.gmrf.sampling import add_laplacian_times, add_squares, affordable_draws, precision_diagonal
from dgs.models.gmrf.signals import Parameters, Signals
from dgs.models.gmrf.solver import solver_of
from dgs.models.gmrf.white_noise import add_node_noise, edge_noise, node_signs
from dgs.parallel.communicator import Communicator
from dgs.parallel.partition import RowPartition

_TOLERANCE = 2e-2  # far below the Monte Carlo error


@dataclass(frozen=True, eq=False)
class LeaveOneOut:
    precision: np.ndarray  # of each reading given the others, by signals
    draws: int


def store_variances(signals: Signals, parameters: Parameters, seed: int) -> LeaveOneOut:
    """Fill `Fields.variance`. Signals with the same parameters and gaps share their draws."""
    groups: dict[tuple[float, float, bytes], list[int]] = {}
    for signal in range(signals.count):
        key = parameters.a[signal], parameters.noise_ratio[signal], signals.known[:, signal].tobytes()
        groups.setdefault(key, []).append(signal)
    blocks, precision = signals.blocks, np.empty(signals.values.shape)
    draws = padded(affordable_draws(blocks.nodes, len(groups)))
    with progress_bar("standard deviations", len(groups)) as bar:
        for group in groups.values():
            first = np.array(group[:1])
            parts = signals.batch(first, parameters[first]).split(blocks)
            found = blocks.workers.run_each(_sample, [(part, blocks.partition, group, draws, seed) for part in parts])
            precision[:, group] = np.concatenate(found)[:, None]
            bar.advance()
    return LeaveOneOut(precision, draws)


def _sample(
    comm: Communicator, batch: Batch, partition: RowPartition, signals: list[int], draws: int, seed: int
) -> np.ndarray:
    """The readings' residuals times their precision have the leave-one-out precisions as their variances."""
    solver, a, precision = solver_of(comm, partition), float(batch.a[0]), batch.precision[:, :1]
    nodes, read, width = len(solver.degrees), batch.rows - solver.first, min(solver.widest, draws)
    kappa_squared = batch.level_precision[0] / solver.component_sizes
    d = kappa_squared.copy()
    d[read] += precision[:, 0]
    systems, diagonal = systems_of(solver, batch, width, a == 0), precision_diagonal(solver, a, d)
    del d
    squares, residual_squares, count = np.zeros(nodes), np.zeros(len(read)), -(-draws // width)
    for number in range(count):
        b = edge_noise(solver, width, seed, number)
        add_node_noise(solver, kappa_squared, seed, number, b)
        noise = np.sqrt(precision) * node_signs(solver, width, seed, "readings", number)[read]
        b[read] += noise
        cg = solver.work_space(width * systems.unknowns_per_node, cleared=False)
        cg.rhs[:, :width] = b
        if a:  # in the second equation, white noise acts on the first as √a L times itself
            signs = node_signs(solver, width, seed, "curvature", number)
            cg.rhs[:, width:] = signs[:nodes]
            add_laplacian_times(solver, np.sqrt(a), signs, b)
            del signs
        z = cg.solve(systems, _TOLERANCE).checked()
        add_squares(solver, z, b, width, diagonal, squares)
        residual_squares += ((noise - precision * z[read, :width]) ** 2).sum(axis=1)
        del b
    comm.state[Fields].variance[:, signals] = (1 / diagonal + squares / (count * width))[:, None]
    return residual_squares / (count * width)
