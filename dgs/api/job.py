"""What the calls share: a job's clock and warnings, and the way from a graph or an earlier result to a basis."""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from dgs.api import inputs
from dgs.api.options import BASIS, GRAPH, TEXT, WHERE, Options, flag
from dgs.api.plan import Learning, Plan, plan
from dgs.api.results import Run, open_run
from dgs.api.rows import Session
from dgs.core.errors import InputError, RunError, warn
from dgs.core.progress import progress
from dgs.io.edges import EdgeSource, Piece
from dgs.io.paths import is_path, resolve
from dgs.parallel.backend import Backend
from dgs.parallel.blocks import Blocks
from dgs.parallel.communicator import Communicator, WorkerGroup
from dgs.store import checkpoint
from dgs.store.output import Output
from dgs.store.run import Record, is_run, new_summary, write_parts

if TYPE_CHECKING:
    from dgs.graph.load import Graph

_COSTLY_SECONDS = 60
_COUNTED_ROWS = 2_000_000


class Job:
    def __init__(self, options: Options, warnings: list[str], output: Output | None = None) -> None:
        self.options, self.warnings, self.output = options, warnings, output
        self.seconds = dict.fromkeys(("read", "basis", "select", "write"), 0.0)
        self.k: int | None = None  # if the user gave it
        self.learning: Learning | None = None
        # Called with the blocks and the number of components. It checks what it can before the eigensolve.
        self.choose_k: Callable[[Blocks, int], int] = lambda blocks, components: 1

    def expect_history(self, origin: "FromGraph | FromResult", history: Any, m: int | None) -> None:
        if history is not None:
            self.learning = Learning(len(history.names), m or 32)
            if isinstance(origin, FromGraph):
                origin.extra_nodes = history.ids()

    @contextlib.contextmanager
    def timing(self, phase: str) -> Iterator[None]:
        start = time.perf_counter()
        try:
            yield
        finally:
            self.seconds[phase] += time.perf_counter() - start


class FromGraph:
    """A basis that has to be computed."""

    record = None

    def __init__(self, graph: Any, job: Job) -> None:
        self._job, self._key = job, ""
        with job.timing("read"):
            self.source = inputs.edge_source(graph, job.options)
            self._support = inputs.support(job.options, self.source)
        self.id_type = self.source.id_type
        self.extra_nodes: pa.Array | None = None

    def session(self) -> Session:
        return Session(self._job.options.among(WHERE))

    def load(self, workers: WorkerGroup) -> "Graph":
        from dgs.graph.load import load_graph

        largest = self._job.options.largest_component
        with self._job.timing("read"):
            return load_graph(workers, self.source, extra_nodes=self.extra_nodes, largest_component=largest)

    def plan(self, workers: WorkerGroup, backend: Backend) -> Plan:
        return self._load_and_plan(workers, backend, early=False)[1]

    def start(self, workers: WorkerGroup, backend: Backend) -> tuple[Blocks, Record]:
        """The blocks with their basis, which is also written to the job's output, if it has one."""
        job, options, source = self._job, self._job.options, self.source
        graph, memory = self._load_and_plan(workers, backend)
        memory.enforce()
        k = self._k
        progress(
            f"{graph.nodes:,} nodes, {graph.edges:,} edges; weights: {source.understood['weights']}; "
            f"k = {k:,}; {backend.description}"
        )
        self._key = self._fingerprint(graph, k)
        facts = None
        if job.output is not None:
            with job.timing("read"):
                facts = checkpoint.resume(graph.blocks, job.output, self._key, k)
        if facts is not None:
            progress("basis: resumed from a checkpoint")
            for message in facts["warnings"]:
                warn(message)
        elif job.output is None:
            facts = self._solve(graph)
        else:
            job.output.need_space(8 * graph.nodes * k)
            facts = self._solve(graph)
            with job.timing("write"):
                checkpoint.save(graph.blocks, job.output, self._key, k, facts)
            progress("basis: checkpoint written")
        if job.output is not None:
            job.output.costly = facts["seconds"] > _COSTLY_SECONDS
        summary = new_summary(source.name, self.id_type) | facts_of(graph, source)
        summary |= {"k": k, **options.recorded(BASIS, "seed", GRAPH, TEXT), "basis_seed": options.seed}
        summary["weights"] = source.understood["weights"].split()[0].strip(",;:")
        summary |= {"solver": facts["solver"], "iterations": facts["iterations"]}
        summary["frequencies"] = facts.get("frequencies")
        summary |= {"basis_warnings": facts["warnings"]}
        pairs = pa.table({"index": np.arange(k), "eigenvalue": facts["eigenvalues"], "residual": facts["residuals"]})
        if options.directed:
            pairs = pairs.append_column("imaginary", [facts["imaginary"]])
        return graph.blocks, Record(summary, graph.blocks.partition, pairs, source.nodes)

    def again(self, workers: WorkerGroup) -> Blocks:
        """The blocks of `start`, for a result that has lost them."""
        graph = self.load(workers)
        if self._fingerprint(graph, self._k) != self._key:
            raise RunError(f"a worker that held the basis was lost, and {self.source.name} has changed. Start again.")
        self._solve(graph)
        return graph.blocks

    def _load_and_plan(self, workers: WorkerGroup, backend: Backend, early: bool = True) -> tuple["Graph", Plan]:
        job, source, processes = self._job, self.source, backend.capacity()

        def projected(nodes: int, edges: int, k: int) -> Plan:
            return plan(
                nodes, edges, k, job.options.operator, job.learning, processes, backend.distributed, source.rows
            )

        # Rows may repeat, so only nodes are certain before reading: those declared, and those in the first rows.
        k = job.k if early and job.k else 1
        least = 0 if source.nodes is None else len(source.nodes)
        most = 2 * source.rows + least + (0 if self.extra_nodes is None else len(self.extra_nodes))
        if 0 < most < k:
            raise InputError(f"k is {k:,}, but {source.name} has at most {most:,} nodes. Lower -k.")
        if not projected(most, source.rows, k).fits:
            if job.options.largest_component:
                least = 0
            elif source.pieces and projected(max(least, k), 0, k).fits:
                firsts = source.pieces[: 1 + len(source.pieces) * _COUNTED_ROWS // max(source.rows, 1)]
                least = max(least, workers.run_each(_count_ids, [(firsts,)] + [([],)] * (workers.size - 1))[0])
            projected(max(least, k), 0, k).enforce(at_least=True)
        graph = self.load(workers)
        k = job.choose_k(graph.blocks, graph.components)
        if k > graph.nodes:
            raise InputError(f"k is {k:,}, but the graph has only {graph.nodes:,} nodes. Lower -k.")
        self._k = k
        columns = k if self._support is None else self._support.columns(graph.nodes, k)
        return graph, dataclasses.replace(projected(graph.nodes, graph.edges, columns), k=k)

    def _fingerprint(self, graph: "Graph", k: int) -> str:
        with self._job.timing("read"):
            settings = {"k": k, **self._job.options.recorded(BASIS, "seed")}
            return checkpoint.fingerprint(
                graph.blocks, settings | {"support": self._support and self._support.digest(graph)}
            )

    def _solve(self, graph: "Graph") -> dict[str, Any]:
        from dgs.linalg.eigen.solve import compute_basis

        options, earlier = self._job.options, len(self._job.warnings)
        with self._job.timing("basis"):
            settings = {"operator": options.operator, "tol": options.tol, "seed": options.seed}
            if self._support is None:
                facts = dataclasses.asdict(compute_basis(graph, self._k, **settings))
            else:
                facts = self._support.solve(graph, self._k, **settings)
        return facts | {"warnings": self._job.warnings[earlier:], "seconds": self._job.seconds["basis"]}


class FromResult:
    """A basis that is there already: in a stored run, or in a Python result."""

    def __init__(self, result: Run, job: Job) -> None:
        self._job, self._rows, self.record = job, result._open_rows(), result._record
        self.id_type = pa.type_for_alias(self.record.summary["id_type"])
        for name, value in job.options.recorded(*job.options.among(BASIS + GRAPH)).items():
            if value != self.record.summary.get(name):
                raise InputError(
                    f"{flag(name.replace('node_table', 'nodes'))} cannot change a basis that is already computed. "
                    "Leave it out, or start from the graph."
                )

    def session(self) -> Session:
        return self._rows.session(self._job.options.among(WHERE))

    def plan(self, workers: WorkerGroup, backend: Backend) -> Plan:
        return self._rows.plan(self.record, self._job.learning, backend)

    def start(self, workers: WorkerGroup, backend: Backend) -> tuple[Blocks, Record]:
        job, record = self._job, self.record
        self.plan(workers, backend).enforce()
        with job.timing("read"):
            with_edges = job.options.spacing > 1 or job.output is None
            blocks = self._rows.restore(workers, with_edges)
        job.choose_k(blocks, 1)
        if job.output is not None:
            with job.timing("write"):
                write_parts(blocks, job.output.stage, record.k, self._rows.run)
        for message in record.summary["basis_warnings"]:
            warn(message)
        return blocks, record

    def again(self, workers: WorkerGroup) -> Blocks:
        return self._rows.restore(workers)


def origin_of(graph: Any, job: Job) -> FromGraph | FromResult:
    if is_path(graph) and is_run(resolve(graph)):
        graph = open_run(graph)
    return FromResult(graph, job) if isinstance(graph, Run) else FromGraph(graph, job)


def facts_of(graph: "Graph", source: EdgeSource) -> dict[str, Any]:
    facts: dict[str, Any] = graph.facts()
    facts["largest_component_nodes"] = facts.pop("largest_component")  # which is also a setting
    return facts | {"understood": source.understood}


def _count_ids(comm: Communicator, pieces: list[Piece]) -> int:
    ends = [ids for edges in comm.map(lambda piece: piece.read(), pieces) for ids in (edges.src, edges.dst)]
    return len(pa.chunked_array(ends).unique()) if ends else 0
