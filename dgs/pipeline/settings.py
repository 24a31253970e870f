"""What a job starts from, and what it is asked for. `dgs.api` makes these from the options, with all that those imply.

A `metadata` field holds options as summary.json shows them. It is passed on, and steers nothing.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from dgs.graph.node_tables import NodeValues
from dgs.io.edges import EdgeSource
from dgs.io.signal_source import SignalSource
from dgs.models.spectral.model import SpectralSettings
from dgs.pipeline.block_stores import BlockStore
from dgs.selection.settings import Constraints, SelectionSettings
from dgs.store.record import ModelInputs, Record, SelectionInfo

if TYPE_CHECKING:
    from dgs.linalg.eigen.support import Support


@dataclass(frozen=True, eq=False)
class BasisSettings:
    operator: str
    tol: float
    seed: int
    support: "Support | None"  # None for the first k frequencies of an undirected graph
    metadata: Mapping[str, Any]
    small: bool = False  # see `BasisInfo.small`


@dataclass(frozen=True, eq=False)
class GraphSource:
    """A graph that has yet to be read."""

    edges: EdgeSource
    node_table: pa.Table | None  # the user's, without the nodes that the graph's own file lists
    largest_component: bool
    metadata: Mapping[str, Any]
    basis: BasisSettings | None  # None if the job needs no basis

    @property
    def id_type(self) -> pa.DataType:
        return self.edges.id_type

    @property
    def nodes(self) -> pa.Table | None:
        """The node table that a run of this graph holds."""
        return self.edges.nodes


@dataclass(frozen=True, eq=False)
class RunSource:
    """A stored run, or the result of an earlier call."""

    record: Record
    store: BlockStore
    basis: BasisSettings | None = None  # of a new basis, in place of the run's basis and model

    @property
    def id_type(self) -> pa.DataType:
        return self.record.graph.id_type

    @property
    def nodes(self) -> pa.Table | None:
        return self.record.node_table


Source = GraphSource | RunSource


@dataclass(frozen=True, eq=False)
class History:
    signals: SignalSource


@dataclass(frozen=True, eq=False)
class ReadingsTable:
    """Readings as they were given: their ids need not be in the graph."""

    ids: pa.Array | None  # None for all nodes, in the order of their ids
    values: np.ndarray  # ids by signals, with NaN for a gap
    names: list[str]
    classes: pa.Array | None = None  # if given, the values are positions in it

    @property
    def count(self) -> int:
        """Of the ids that have a reading."""
        return int((~np.isnan(self.values)).any(axis=1).sum())


@dataclass(frozen=True, eq=False)
class Workload:
    """What is known of a job's size before the graph is read."""

    k: int | None = None  # if it was given or is implied
    m: int | None = None
    history: History | None = None
    gmrf: bool = False
    signals: int = 0  # that are fitted at once


@dataclass(frozen=True, eq=False)
class GmrfSettings:
    noise_variance: float | None
    noise: NodeValues | None
    seed: int


@dataclass(frozen=True, eq=False)
class NewModel:
    settings: SpectralSettings | GmrfSettings
    inputs: ModelInputs
    metadata: Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class SampleSettings:
    workload: Workload
    model: NewModel | None  # None keeps the model of the run that the job starts from
    selection: SelectionSettings
    constraints: Constraints
    constraint_inputs: Mapping[str, Any]
    metadata: Mapping[str, Any]
    readings: ReadingsTable | None = None  # the picks are the next batch after these
    earlier: SelectionInfo | None = None  # of the run that the next batch follows
    signal: History | None = None  # known in full


@dataclass(frozen=True, eq=False)
class EvaluationSettings:
    history: History  # or the known signal
    ms: tuple[int, ...]  # ascending; empty for the default
    ks: tuple[int, ...]
    selection: SelectionSettings
    constraints: Constraints
    train_share: float
    gmrf: bool
    log: bool = False  # fit the logarithms of the readings

    @property
    def workload(self) -> Workload:
        if self.gmrf:
            return Workload(gmrf=True, signals=len(self.history.signals.names))
        return Workload(max(self.ks, default=None), max(self.ms, default=None), self.history)
