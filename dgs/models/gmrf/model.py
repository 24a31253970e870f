"""The sparse model behind the model protocol.

Reference: Rue and Held, Gaussian Markov Random Fields (2005), chapter 3.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from dgs.graph.node_tables import NodeValues, Numbers, send_values, take_values
from dgs.models.gmrf.calibration import Noise
from dgs.models.gmrf.design import NOISE, DesignPosterior, DesignPrior, estimate_tau
from dgs.models.gmrf.estimator import GmrfEstimator
from dgs.models.gmrf.fit import fit_means, fit_readings
from dgs.models.gmrf.sampling import affordable_draws
from dgs.models.gmrf.solver import solver_of
from dgs.models.predictors import Predictors, Terms
from dgs.models.protocol import Readings
from dgs.parallel.blocks import Block, Blocks, local_blocks
from dgs.parallel.communicator import Communicator
from dgs.parallel.partition import RowPartition

KIND = "gmrf"
_NOISE_VARIANCE = 0.01
_CURVE_POINTS = 8


@dataclass(frozen=True, eq=False)
class _BlockPosterior:
    variance: np.ndarray
    gains: np.ndarray


class GmrfPosterior:
    """The blocks hold it, until the model is conditioned again."""

    def variance(self, block: Block) -> np.ndarray:
        return block.state[_BlockPosterior].variance

    def gains(self, block: Block) -> np.ndarray:
        return block.state[_BlockPosterior].gains


@dataclass(frozen=True)
class GmrfModel:
    """Picks are made under `design.DesignPrior`. A reconstruction fits its own parameters, and needs no `tau`."""

    noise: Noise = Noise(_NOISE_VARIANCE, stated=False)
    seed: int = 0
    tau: float | None = None
    terms: Terms = ()  # of the predictors that the blocks hold

    kind = KIND
    needs_edges = True
    learned_columns = 0
    units = "of the signal's standard deviation"

    @classmethod
    def build(cls, blocks: Blocks, noise_variance: float | None, noise: NodeValues | None, seed: int) -> "GmrfModel":
        """Replace the blocks' model."""
        variance = noise_variance or _NOISE_VARIANCE
        if noise is not None:
            send_values(blocks, noise, "`noise`", Numbers("`noise`", zero=False))
        blocks.map(_set_noise, noise is not None, variance)
        return cls(Noise(variance, stated=noise_variance is not None or noise is not None), seed)

    def with_predictors(self, blocks: Blocks, predictors: Predictors | None) -> "GmrfModel":
        """For fits on these blocks."""
        return self if predictors is None else replace(self, terms=predictors.send(blocks))

    def normalised(self, blocks: Blocks) -> "GmrfModel":
        if self.tau is not None:
            return self
        return replace(self, tau=blocks.workers.run(estimate_tau, blocks.partition, self.seed)[0])

    def design_prior(self, blocks: Blocks) -> DesignPrior:
        tau = self.normalised(blocks).tau
        assert tau is not None
        return DesignPrior(tau, self.noise.variance, self.seed)

    def condition(self, blocks: Blocks, rows: np.ndarray) -> GmrfPosterior:
        blocks.workers.run(_condition, blocks.partition, self.design_prior(blocks), rows)
        return GmrfPosterior()

    def mse_curve(self, blocks: Blocks, rows: np.ndarray, sizes: Sequence[int]) -> np.ndarray:
        """Solved at a few sizes, and interpolated between them."""
        solved = np.unique(sizes)
        if len(solved) > _CURVE_POINTS:
            solved = np.unique(np.geomspace(solved[0] + 1, solved[-1] + 1, _CURVE_POINTS).round().astype(int) - 1)
        curve = blocks.workers.run(_mse_curve, blocks.partition, self.design_prior(blocks), rows, solved)[0]
        return np.interp(np.log1p(sizes), np.log1p(solved), curve)

    def fit(self, blocks: Blocks, readings: Readings, *, drop_outliers: bool = False) -> GmrfEstimator:
        return fit_readings(blocks, readings, self.noise, self.seed, drop_outliers, terms=self.terms)

    def fit_means(self, blocks: Blocks, readings: Readings) -> GmrfEstimator:
        return fit_means(blocks, readings, self.noise, self.terms)

    def to_json(self) -> dict[str, Any]:
        noise = {"noise": self.noise.variance, "noise_stated": self.noise.stated}
        return {"kind": KIND, "tau": self.tau, **noise, "seed": self.seed}

    def tables(self) -> dict[str, pa.Table]:
        return {}

    @classmethod
    def load(cls, fields: dict[str, Any], tables: Mapping[str, pa.Table]) -> "GmrfModel":
        return cls(Noise(fields["noise"], fields["noise_stated"]), fields["seed"], fields["tau"])


def _set_noise(block: Block, listed: bool, default: float) -> None:
    block.columns = {NOISE: take_values(block, "`noise`", default)} if listed else {}


def _unweighted_posterior(comm: Communicator, partition: RowPartition, prior: DesignPrior) -> DesignPosterior:
    solver = solver_of(comm, partition)
    return DesignPosterior(solver, prior, np.ones(len(solver.degrees)))


def _condition(comm: Communicator, partition: RowPartition, prior: DesignPrior, rows: np.ndarray) -> None:
    posterior = _unweighted_posterior(comm, partition, prior)
    moments = posterior.moments(rows, affordable_draws(partition.rows), probes=posterior.solver.widest // 2)
    gains = moments.squared_column / (moments.variance + posterior.noise)
    for block, (start, stop) in zip(local_blocks(comm), posterior.solver.spans, strict=True):
        block.state.put(_BlockPosterior(moments.variance[start:stop], gains[start:stop]))


def _mse_curve(
    comm: Communicator, partition: RowPartition, prior: DesignPrior, rows: np.ndarray, sizes: np.ndarray
) -> list[float]:
    posterior = _unweighted_posterior(comm, partition, prior)
    return [posterior.mse(posterior.moments(rows[:size], posterior.solver.widest, probes=0)) for size in sizes]
