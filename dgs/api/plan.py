"""How much memory a job will take, worked out before it starts."""

from collections.abc import Sequence
from dataclasses import dataclass

from dgs.core.errors import InputError
from dgs.linalg.eigen.memory import is_dense, peak_bytes
from dgs.parallel.backend import Capacity
from dgs.parallel.partition import RowPartition

_CODE_BYTES = 200 * 2**20  # libraries and compiled kernels that a process has yet to load
_NODE_BYTES = 160  # ids, ranks, and the vectors of selection
_ROW_BYTES = 24  # two ids, and their ranks
_WORKER_SHARE = 0.7  # Dask pauses a worker at 80% of its limit, and kills it at 95%
_PROCESS_SHARE = 0.9


@dataclass(frozen=True)
class Learning:
    """A history that a model for m picks will be learned from."""

    snapshots: int
    m: int

    def columns(self, nodes: int) -> int:
        return min(self.snapshots, max(16, min(4 * self.m, 512, 200_000_000 // nodes)))


@dataclass(frozen=True)
class Plan:
    """Sizes are in bytes, for the process that has the least room."""

    nodes: int
    edges: int
    k: int
    workers: int  # 0 in process
    needed: int
    allowed: int
    limit: int
    workers_needed: int | None  # the fewest of this size that would do, if any number would

    @property
    def fits(self) -> bool:
        return self.needed <= self.allowed

    def __str__(self) -> str:
        who = {0: "this process", 1: "the worker"}.get(self.workers, f"each of {self.workers:,} workers")
        return f"{_size(self.needed)} for {who}, which may use {_size(self.allowed)} of its {_size(self.limit)}"

    def enforce(self, at_least: bool = False) -> None:
        """`at_least`: the graph is not read yet, and may be larger."""
        if self.fits:
            return
        bound = "at least " * at_least
        remedy = "No number of workers of that size would do. Use a smaller -k, or larger machines."
        if self.workers_needed is not None:
            remedy = (
                f"It would take {bound}{self.workers_needed:,} workers with {_size(self.limit)} each, or a smaller -k."
            )
        remedy += " --dry-run reads the whole graph, for the exact figures." * at_least
        raise InputError(
            f"not enough memory: k = {self.k:,} on {bound}{self.nodes:,} nodes and their edges "
            f"needs {bound}{self}. {remedy}"
        )


def plan(
    nodes: int,
    edges: int,
    k: int,
    operator: str | None,
    learning: Learning | None,
    processes: Sequence[Capacity],
    distributed: bool,
    rows: int = 0,
) -> Plan:
    """`operator` is None if the basis is there already.

    `rows` of an edge table have to be read, however few edges they turn out to be.
    """
    nodes, edges, k = int(nodes), int(edges), int(k)  # Python's integers never wrap
    learned = 0 if learning is None else learning.columns(nodes)
    # A history is largest while it is read; later, a wider copy of the basis takes the learned columns.
    history = 0 if learning is None else 4 * learning.snapshots + 8 * max(learning.snapshots, k + learned)
    total = nodes * (_NODE_BYTES + 8 * k + history) + 24 * edges
    solver = 0 if operator is None else peak_bytes(nodes, edges, k, operator)
    gathered = solver if is_dense(nodes, k) else 0  # LAPACK runs in one process, so more workers do not help
    total = max(total, solver - gathered)
    share = _WORKER_SHARE if distributed else _PROCESS_SHARE
    tightest = min(processes, key=lambda comm: share * comm.limit - comm.used)
    fixed = tightest.used + _CODE_BYTES + max(gathered, 48 * (k + learned) ** 2)
    blocks = RowPartition.even(nodes).blocks
    block_bytes = max(1, _divided(total, blocks))
    reading = _ROW_BYTES * int(rows)
    room = int(_WORKER_SHARE * tightest.limit) - fixed
    fewest = max(_divided(blocks, room // block_bytes), _divided(reading, room)) if room >= block_bytes else None
    return Plan(
        nodes,
        edges,
        k,
        workers=len(processes) if distributed else 0,
        needed=fixed + max(block_bytes * _divided(blocks, len(processes)), _divided(reading, len(processes))),
        allowed=int(share * tightest.limit),
        limit=tightest.limit,
        workers_needed=fewest,
    )


def _divided(total: int, shares: int) -> int:
    return -(-total // shares)


def _size(size: int) -> str:
    return f"{size / 2**30:,.1f} GiB" if size >= 2**30 else f"{size / 2**20:,.0f} MiB"
