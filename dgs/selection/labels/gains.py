"""The gain of a label at each node, degree × (Σ1)_j².

Tr Σ favours dangling nodes, whose labels say little of the others. This gain is the fall in 1ᵀΣ1, with the degree for
1/Σ_jj, and it favours the centres of large unlabelled clusters. Once there are labels, each node counts by the
doubt about its class, in the sum and as a candidate.

Reference: Ma, Garnett and Schneider, "Σ-optimality for active learning on Gaussian random fields" (NeurIPS 2013).
"""

from dataclasses import dataclass

import numpy as np

from dgs.models.gmrf.design import DesignPosterior
from dgs.models.gmrf.solver import solver_of
from dgs.models.labels.calibration import PRIOR_MEDIAN, probabilities
from dgs.models.labels.scores import class_scores
from dgs.parallel.blocks import Blocks
from dgs.parallel.communicator import Communicator
from dgs.parallel.partition import RowPartition
from dgs.selection.gmrf.objective import PosteriorTrace
from dgs.selection.gmrf.scores import LocalDesign
from dgs.selection.steering import Steering

_LEAST_DEGREE = 1e-6  # so that a node without edges can still be ranked
_SINGLE_PICKS, _SINGLE_PICKS_TIMES_NODES = 32, 1_000_000
_LEAST_DOUBT = 0.05  # a class that has not been seen may lie anywhere


@dataclass(frozen=True, eq=False)
class _Doubt:
    values: np.ndarray  # of each local node


@dataclass(frozen=True, eq=False)
class SigmaOptimality(PosteriorTrace):
    """Only the gains differ: the error that is reported stays Tr(GΣ)."""

    steered: bool

    def update(self, rows: np.ndarray) -> float:
        return self.blocks.workers.run(_update_gains, rows, self.steered)[0]

    def growth(self, picks: int, usual: float) -> float:
        """The first picks matter most, so each has a solve of its own."""
        return 1 if picks < min(_SINGLE_PICKS, _SINGLE_PICKS_TIMES_NODES // self.blocks.nodes) else usual


def steer_by_labels(blocks: Blocks, rows: np.ndarray, codes: np.ndarray) -> Steering:
    """`codes` number the classes at `rows` from 0. With fewer than two, nothing is known of where they meet."""
    if steered := bool(codes.any()):
        blocks.workers.run(_store_doubt, blocks.partition, rows, codes)
    return Steering(rows, objective=SigmaOptimality(blocks, steered))


def _store_doubt(comm: Communicator, partition: RowPartition, rows: np.ndarray, codes: np.ndarray) -> None:
    """At a fixed temperature: a fitted one is high while labels are few, and would make all nodes alike."""
    scores = class_scores(solver_of(comm, partition), rows, codes, codes.max() + 1)
    second, first = np.sort(probabilities(scores, PRIOR_MEDIAN), axis=1)[:, -2:].T
    comm.state.put(_Doubt(1 - (first - second) + _LEAST_DOUBT))


def _update_gains(comm: Communicator, rows: np.ndarray, steered: bool) -> float:
    design = comm.state[LocalDesign]
    posterior, doubt = design.posterior, comm.state[_Doubt].values if steered else 1
    weighted = DesignPosterior(posterior.solver, posterior.prior, posterior.importance * doubt**2)
    moments = weighted.moments(rows, draws=1, probes=1)
    design.gains = np.maximum(posterior.solver.degrees, _LEAST_DEGREE) * doubt * moments.column_sum.astype(float) ** 2
    design.exact = True
    return posterior.mse(moments)
