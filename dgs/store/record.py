"""The part of a run that is small enough for the driver, and its form in summary.json."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import pyarrow as pa

from dgs.core.version import VERSION
from dgs.models.protocol import Model
from dgs.models.registry import GMRF
from dgs.models.spectral.model import SpectralModel
from dgs.parallel.partition import RowPartition
from dgs.store.files import plain

MAX_EDGES_WITHOUT_BASIS = 5_000_000  # up to here, a report can lay out a run from its edges alone
FORMAT_VERSION = 2  # the latest; a run has the lowest that can hold its model
PHASES = ("read", "basis", "select", "write")
_ALWAYS = ("graph", "id_type", "nodes", "edges", "k", "m", "mse", "mse_lower_bound", "rmse", "seconds", "warnings")
_CONSTRAINTS = ("require", "forbid", "cost", "budget", "groups", "quota", "spacing", "importance")
_FIGURES = ("mse", "mse_lower_bound", "rmse", "held_out_rmse", "total_cost", "certificate", "epsilon")
_WORST_CASE = ("worst_case_rmse", "worst_case_nodes", "worst_case_exact")  # not in runs of 0.1.0


@dataclass(frozen=True)
class GraphInfo:
    name: str
    id_type: pa.DataType
    edges: int
    components: int | None  # None for a basis from an array

    @property
    def has_edges(self) -> bool:
        return self.components is not None

    def to_summary(self) -> dict[str, Any]:
        entries = {"graph": self.name, "id_type": str(self.id_type), "edges": self.edges}
        return entries | {"components": self.components} if self.has_edges else entries

    @classmethod
    def from_summary(cls, summary: Mapping[str, Any]) -> "GraphInfo":
        return cls(summary["graph"], pa.type_for_alias(summary["id_type"]), summary["edges"], summary.get("components"))


@dataclass(frozen=True, eq=False)
class BasisInfo:
    k: int = 0  # 0 if there is no basis
    operator: str | None = None  # None for a basis from an array
    eigenvalues: pa.Table | None = None  # index, eigenvalue, residual
    chosen_support: bool = False  # other frequencies than the first k
    warnings: tuple[str, ...] = ()  # of the eigensolve; every run on this basis repeats them
    small: bool = False  # made only so that a run of the sparse model has a basis; a spectral model gets a new one

    def eigenvalue_array(self) -> np.ndarray | None:
        return None if self.eigenvalues is None else np.array(self.eigenvalues["eigenvalue"])

    def prior_eigenvalues(self) -> np.ndarray | None:
        """The eigenvalues that the default prior falls off with. On frequencies that the user chose, it is flat."""
        return None if self.chosen_support else self.eigenvalue_array()

    def to_summary(self) -> dict[str, Any]:
        basis = {"k": self.k or None, "operator": self.operator, "basis_warnings": self.warnings}
        return basis | {"small_basis": self.small}

    @classmethod
    def from_summary(cls, summary: Mapping[str, Any], eigenvalues: pa.Table | None) -> "BasisInfo":
        chosen = bool(summary.get("support") or summary.get("support_signals"))
        warnings, small = tuple(summary["basis_warnings"]), summary.get("small_basis", False)
        return cls(summary["k"] or 0, summary["operator"], eigenvalues, chosen, warnings, small)


@dataclass(frozen=True)
class ModelInputs:
    """What a model was made from, so that a later one can keep a part. A table or a matrix is given by its name."""

    history: Any = None
    prior_variance: float | None = None
    prior: Any = None
    noise_variance: float | None = None
    noise: Any = None

    @classmethod
    def from_summary(cls, summary: Mapping[str, Any]) -> "ModelInputs":
        return cls(**{entry.name: summary[entry.name] for entry in fields(cls)})


@dataclass(frozen=True, eq=False)
class SelectionInfo:
    samples: pa.Table  # rank, node, gain, mse; with failures, rmse_if_lost
    mse: float
    mse_lower_bound: float
    rmse: float
    held_out_rmse: float | None
    total_cost: float | None
    certificate: str
    epsilon: float
    constraints: Mapping[str, Any]  # each constraint's option, as it was given
    worst_case_rmse: float | None = None  # after the loss of `worst_case_nodes`
    worst_case_nodes: list[Any] | None = None
    worst_case_exact: bool | None = None
    readings: pa.Table | None = None  # of a next batch: `node` and the signals, as read before it
    rmse_before: float | None = None  # from those alone
    known_signal: bool = False  # then the errors are the true ones

    @property
    def in_signal_units(self) -> bool:
        return self.known_signal or self.readings is not None

    def to_summary(self) -> dict[str, Any]:
        figures = {name: getattr(self, name) for name in _FIGURES + _WORST_CASE}
        figures |= {"rmse_before": self.rmse_before, "known_signal": self.known_signal}
        figures["nodes_read"] = 0 if self.readings is None else len(self.readings)
        return {"m": len(self.samples), **figures, **self.constraints}

    @classmethod
    def from_summary(cls, summary: Mapping[str, Any], samples: pa.Table, readings: pa.Table | None) -> "SelectionInfo":
        constraints = {name: summary[name] for name in _CONSTRAINTS}
        figures: dict[str, Any] = {name: summary[name] for name in _FIGURES}
        figures |= {name: summary.get(name) for name in _WORST_CASE}
        figures |= {"rmse_before": summary.get("rmse_before"), "known_signal": summary.get("known_signal", False)}
        return cls(samples, constraints=constraints, readings=readings, **figures)


@dataclass(frozen=True, eq=False)
class Record:
    graph: GraphInfo
    partition: RowPartition
    basis: BasisInfo = BasisInfo()
    node_table: pa.Table | None = None
    model: Model | None = None
    model_inputs: ModelInputs | None = None
    selection: SelectionInfo | None = None
    files: tuple[str, ...] = ()  # in its folder, once it has been written
    # The other entries of the summary: settings, statistics and timings. Of a stored run, the whole summary.
    metadata: Mapping[str, Any] = field(default_factory=dict)
    basis_model: SpectralModel | None = None  # the smooth prior on the basis, if the run has one beside a sparse model

    @property
    def nodes(self) -> int:
        return int(self.partition.rows)

    @property
    def k(self) -> int:
        return self.basis.k

    @property
    def has_gmrf(self) -> bool:
        return self.model is not None and self.model.kind == GMRF

    @property
    def spectral_model(self) -> SpectralModel | None:
        """For what is defined only on a basis."""
        return self.model if isinstance(self.model, SpectralModel) else self.basis_model

    @property
    def models(self) -> list[Model]:
        """Those that a run stores. Where two have the same field, the last one counts."""
        return [model for model in (self.basis_model, self.model) if model is not None]

    @property
    def width(self) -> int:
        """Of `Block.u`: k, and the columns that the model has learned."""
        return self.k + (0 if self.model is None else self.model.learned_columns)

    @property
    def eigenvalues(self) -> pa.Table | None:
        return self.basis.eigenvalues

    @property
    def samples(self) -> pa.Table | None:
        return None if self.selection is None else self.selection.samples

    @property
    def units(self) -> str:
        """Of the selection's errors, to follow a number."""
        assert self.selection is not None and self.model is not None
        measured = self.selection.in_signal_units and not self.metadata.get("labels")
        return "in the signal's units" if measured else self.model.units

    @functools.cached_property
    def summary(self) -> dict[str, Any]:
        """What summary.json holds."""
        summary = {"format_version": None, "dgs_version": VERSION, **dict.fromkeys(_ALWAYS), **self.metadata}
        summary["format_version"] = 2 if self.has_gmrf else 1
        summary |= {"nodes": self.nodes} | self.graph.to_summary() | self.basis.to_summary()
        if self.model_inputs is not None:
            summary |= vars(self.model_inputs)
        if self.selection is not None:
            summary |= self.selection.to_summary()
        if self.files:
            summary |= {"files": self.files, "block_starts": self.partition.starts}
        if self.files or self.model is not None:
            summary["model"] = {key: value for model in self.models for key, value in model.to_json().items()} or None
        return plain(summary)
