"""The memory of a whole job, from that of its stages, so that one that cannot fit is refused before the work."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import pyarrow as pa

from dgs.core.errors import InputError
from dgs.io.edges import EdgePartition
from dgs.parallel.backend import Capacity
from dgs.parallel.communicator import Communicator, WorkerGroup
from dgs.pipeline import basis, fit, load, select
from dgs.pipeline.fit import HistorySize
from dgs.pipeline.job import Context
from dgs.pipeline.memory import Plan, gmrf_footprint, plan_of
from dgs.pipeline.settings import GraphSource, RunSource, Source, Workload
from dgs.store.record import Record

_COUNTED_ROWS = 2_000_000


def plan_job(
    nodes: int,
    edges: int,
    k: int,
    operator: str | None,
    history: HistorySize | None,
    processes: Sequence[Capacity],
    distributed: bool,
    rows: int = 0,
    gmrf_signals: int | None = None,
    max_degree: int = 0,
) -> Plan:
    """`operator` is None if there is no eigensolve. `rows` are those of the edge table, if one has to be read.

    `gmrf_signals` is None for a spectral model, and otherwise counts the signals that are fitted.
    """
    nodes, edges, k = int(nodes), int(edges), int(k)  # Python's integers never wrap
    width = k if history is None else k + history.learned_columns(nodes)
    stages = [load.footprint(int(rows)), fit.footprint(nodes, edges, k, history), select.footprint(nodes, edges, width)]
    if operator is not None:
        stages.append(basis.footprint(nodes, edges, k, operator))
    if gmrf_signals is None:
        return plan_of(nodes, edges, k, stages, processes, distributed)
    stages.append(gmrf_footprint(nodes, edges, k, gmrf_signals, max_degree))
    plan = plan_of(nodes, edges, k, stages, processes, distributed)
    return dataclasses.replace(plan, model="gmrf", signals=gmrf_signals)


@dataclass(frozen=True, eq=False)
class Planner:
    source: Source
    workload: Workload
    processes: Sequence[Capacity]  # as they were before the job took any memory
    distributed: bool

    @classmethod
    def of(cls, context: Context, source: Source, workload: Workload) -> "Planner":
        return cls(source, workload, context.session.backend.capacity(), context.session.backend.distributed)

    def plan(self, record: Record, k: int) -> Plan:
        """For a graph whose size is known."""
        max_degree = record.metadata.get("max_degree", 0)
        if isinstance(self.source, RunSource) and self.source.basis is None:
            edges, columns = self.source.store.to_load(record)
            return self._plan(record.nodes, record.graph.edges if self.workload.gmrf else edges, columns, max_degree)
        support = None if self.source.basis is None else self.source.basis.support
        columns = k if support is None else support.columns(record.nodes, k)
        return dataclasses.replace(self._plan(record.nodes, record.graph.edges, columns, max_degree), k=k)

    def check_before_loading(self, workers: WorkerGroup, only_reading: bool = False) -> None:
        if isinstance(self.source, RunSource):
            self.plan(self.source.record, self.source.record.k or 1).enforce()
        else:
            self._check_unread(workers, self.source, 1 if only_reading else self.workload.k or 1)

    def _check_unread(self, workers: WorkerGroup, source: GraphSource, k: int) -> None:
        """Rows may repeat, so only nodes are certain before reading: those declared, and those in the first rows."""
        edges, history = source.edges, self.workload.history
        least = 0 if edges.nodes is None else len(edges.nodes)
        most = 2 * edges.rows + least
        if 0 < most < k and history is None:  # which may add nodes
            raise InputError(f"k is {k:,}, but {edges.name} has at most {most:,} nodes. Lower -k.")
        if self._plan(most, edges.rows, k).fits:
            return
        if source.largest_component:
            least = 0
        elif edges.partitions and self._plan(max(least, k), 0, k).fits:
            first = edges.partitions[: 1 + len(edges.partitions) * _COUNTED_ROWS // max(edges.rows, 1)]
            least = max(least, workers.run_each(_count_ids, [(first,)] + [([],)] * (workers.size - 1))[0])
        self._plan(max(least, k), 0, k).enforce(at_least=True)

    def _plan(self, nodes: int, edges: int, k: int, max_degree: int = 0) -> Plan:
        source, history = self.source, self.workload.history
        size = None if history is None else HistorySize(len(history.signals.names), self.workload.m or 32)
        operator = None if source.basis is None else source.basis.operator
        rows = source.edges.rows if isinstance(source, GraphSource) else 0
        signals = self.workload.signals if self.workload.gmrf else None
        return plan_job(nodes, edges, k, operator, size, self.processes, self.distributed, rows, signals, max_degree)


def _count_ids(comm: Communicator, partitions: list[EdgePartition]) -> int:
    ends = [ids for edges in comm.map(lambda partition: partition.read(), partitions) for ids in (edges.src, edges.dst)]
    return len(pa.chunked_array(ends).unique()) if ends else 0
