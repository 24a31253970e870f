"""The spectral model, and the settings that it is built from. `parameters` states the model."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pyarrow as pa

from dgs.core.errors import InputError
from dgs.graph.lookup import local_indices
from dgs.graph.node_tables import NodeValues
from dgs.models.protocol import Readings
from dgs.models.spectral.estimator import SpectralEstimator
from dgs.models.spectral.fit import fit_readings
from dgs.models.spectral.parameters import MEAN, NOISE, NUGGET, SpectralParameters
from dgs.models.spectral.posterior import CoefficientPosterior
from dgs.models.spectral.priors import square_root
from dgs.parallel.blas import single_threaded_blas
from dgs.parallel.blocks import Block, Blocks

_UNITS = {
    "smooth": "of the signal's standard deviation",
    "history": "in the history's units",
    "bandlimited": "in the units of the prior",
}
KINDS = tuple(_UNITS)
_PRIOR_FILE = "prior.parquet"


class History(Protocol):
    """Past snapshots in order of time, read only where they are needed."""

    @property
    def names(self) -> list[str]: ...

    def rows_for(self, ids: pa.Array) -> np.ndarray:
        """A row for each id, with NaN for a gap."""


@dataclass(frozen=True, eq=False)
class SpectralSettings:
    prior_variance: float | None = None
    prior: np.ndarray | None = None
    noise_variance: float | None = None
    noise: NodeValues | None = None
    history: History | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        priors = {"`prior_variance`": self.prior_variance, "`prior`": self.prior, "`history`": self.history}
        given = [name for name, value in priors.items() if value is not None]
        if len(given) > 1:
            raise InputError(f"{' and '.join(given)} each set the prior. Give only one of them.")
        _check_variance("prior_variance", self.prior_variance)
        _check_variance("noise_variance", self.noise_variance)


@dataclass(frozen=True, eq=False)
class SpectralPosterior:
    """The covariance of the signal after readings at `rows`."""

    model: SpectralParameters
    coefficients: CoefficientPosterior
    rows: np.ndarray

    def variance(self, block: Block) -> np.ndarray:
        variances = self.coefficients.quadratic_forms(block.u)[1] + self.model.nugget_at(block)
        if not self.model.bandlimited:  # a measured node returns its reading
            measured = local_indices(block, self.rows)
            variances[measured] = self.model.noise_at(block)[measured]
        return variances

    def gains(self, block: Block) -> np.ndarray:
        numerator, variance = self.coefficients.quadratic_forms(block.u)
        return numerator / (self.model.residual_variance(block) + variance)


class SpectralModel(SpectralParameters):
    """A Gaussian prior on the coefficients of a basis U. Tr Σ is that of the coefficients, without the nugget."""

    @property
    def needs_edges(self) -> bool:
        return False

    @property
    def learned_columns(self) -> int:
        return len(self.prior) - self.k

    @property
    def units(self) -> str:
        return _UNITS[self.kind]

    def with_noise_variance(self, variance: float) -> "SpectralModel":
        """This model with the same noise at every node, whatever noise was given or learned."""
        _check_variance("noise_variance", variance)
        # A calibration below 1 holds only for readings as exact as the history's. Noisier ones lean on the prior more.
        prior = self.prior / min(self.diagnostics.get("calibration", 1), 1)
        return replace(self, prior=prior, noise=variance, uniform_noise=True)

    def condition(self, blocks: Blocks, rows: np.ndarray) -> SpectralPosterior:
        u, noise = blocks.at_rows(_design_rows, rows, self)
        with single_threaded_blas():
            return SpectralPosterior(self, CoefficientPosterior(square_root(self.prior)).condition(u, noise), rows)

    def mse_curve(self, blocks: Blocks, rows: np.ndarray, sizes: Sequence[int]) -> np.ndarray:
        u, noise = blocks.at_rows(_design_rows, rows[: max(sizes, default=0)], self)
        curve, start = np.empty(len(sizes)), 0
        with single_threaded_blas():
            posterior = CoefficientPosterior(square_root(self.prior))
            for index in np.argsort(sizes):
                posterior = posterior.condition(u[start : sizes[index]], noise[start : sizes[index]])
                curve[index], start = posterior.mse, sizes[index]
        return curve

    def fit(self, blocks: Blocks, readings: Readings, *, drop_outliers: bool = False) -> SpectralEstimator:
        return fit_readings(blocks, self, readings, drop_outliers)

    def to_json(self) -> dict[str, Any]:
        scalars = {NOISE: self.noise, NUGGET: self.nugget, MEAN: self.mean}
        return {"kind": self.kind, "k": self.k, **scalars, "facts": self.diagnostics}

    def tables(self) -> dict[str, pa.Table]:
        return {_PRIOR_FILE: pa.table({"w": pa.FixedSizeListArray.from_arrays(self.prior.ravel(), len(self.prior))})}

    @classmethod
    def load(cls, fields: dict[str, Any], tables: Mapping[str, pa.Table]) -> "SpectralModel":
        rows = tables[_PRIOR_FILE]["w"].combine_chunks()
        prior = np.array(rows.flatten()).reshape(len(rows), -1)
        return cls(fields["kind"], prior, fields["k"], fields[NOISE], fields[NUGGET], fields[MEAN], fields["facts"])


def _check_variance(name: str, value: float | None) -> None:
    if value is not None and not 0 < value < math.inf:
        raise InputError(f"`{name}` must be a positive number, not {value}. For none at all, give 1e-12.")


def _design_rows(block: Block, indices: np.ndarray, model: SpectralParameters) -> tuple[np.ndarray, np.ndarray]:
    return block.u[indices], model.residual_variance(block)[indices]
