"""The signal model: x = mean + Uc + own, read with noise. c ~ N(0, prior); own and noise are independent by node."""

import math
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import pyarrow as pa

from dgs.core.errors import InputError
from dgs.graph.lookup import NodeValues
from dgs.parallel.blocks import Block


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
        priors = {"--prior-variance": self.prior_variance, "--prior": self.prior, "--history": self.history}
        given = [flag for flag, value in priors.items() if value is not None]
        if len(given) > 1:
            raise InputError(f"{' and '.join(given)} each set the prior. Give only one of them.")
        for flag, value in (("--prior-variance", self.prior_variance), ("--noise-variance", self.noise_variance)):
            if value is not None and not 0 < value < math.inf:
                raise InputError(f"{flag} must be a positive number, not {value}. For none at all, give 1e-12.")


@dataclass(frozen=True, eq=False)
class SpectralModel:
    """The small part of a model. A column of the blocks named `noise`, `own` or `mean` overrides that field."""

    kind: str  # "smooth" (offset and scale come from the readings), "bandlimited" or "history"
    prior: np.ndarray
    k: int  # the leading columns of U that came from the graph
    noise: float
    own: float = 0.0
    mean: float = 0.0
    facts: dict[str, Any] = field(default_factory=dict)

    def column(self, block: Block, name: str) -> np.ndarray:
        return np.broadcast_to(block.columns.get(name, getattr(self, name)), len(block))

    def scatter(self, block: Block) -> np.ndarray:
        """The variance of each node's reading around the in-band signal."""
        return np.broadcast_to(block.columns.get("own", self.own) + block.columns.get("noise", self.noise), len(block))

    @property
    def bandlimited(self) -> bool:
        """Otherwise nodes have variance of their own, and a measured node returns its reading."""
        return self.kind == "bandlimited"

    def to_json(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "prior"}

    @classmethod
    def from_json(cls, fields: dict[str, Any], prior: np.ndarray) -> "SpectralModel":
        return cls(prior=prior, **fields)
