"""From the memory that each stage takes to whether a job fits its processes."""

from collections.abc import Sequence
from dataclasses import dataclass

from dgs.core.errors import InputError
from dgs.models.gmrf.memory import works_in_single_precision
from dgs.parallel.backend import Capacity
from dgs.parallel.partition import RowPartition

_CODE_BYTES = 200 * 2**20  # libraries and compiled kernels that a process has yet to load
_NODE_BYTES = 160  # ids, their sorted indices, and the vectors of selection
_SPECTRAL_SELECTION_BYTES = 100  # of those
_EDGE_BYTES = 24
_SOLVER_NODE_BYTES, _SOLVER_EDGE_BYTES = 850, 30  # the sparse model's hierarchy and vectors, in single precision
_DOUBLE_PRECISION_FACTOR = 1.75
_SIGNAL_BYTES = 24  # a mean and a variance; and the true value in an evaluation, or a copy for the writer
_WORKER_FRACTION = 0.7  # Dask pauses a worker at 80% of its limit, and kills it at 95%
_PROCESS_FRACTION = 0.9


@dataclass(frozen=True)
class Footprint:
    """The peak of one stage, in bytes."""

    in_blocks: int = 0  # divided among the processes as the blocks are
    shuffled: int = 0  # divided evenly, before there are blocks
    per_process: int = 0  # more workers do not lower it


def held_bytes(nodes: int, edges: int, columns: int) -> int:
    """What the blocks take between stages, with `columns` in `Block.u`."""
    return nodes * (_NODE_BYTES + 8 * columns) + _EDGE_BYTES * edges


def gmrf_footprint(nodes: int, edges: int, columns: int, signals: int = 0, max_degree: int = 0) -> Footprint:
    """While the sparse model selects, or fits `signals`."""
    factor = 1 if works_in_single_precision(nodes, max_degree) else _DOUBLE_PRECISION_FACTOR
    solver = int(factor * (_SOLVER_NODE_BYTES * nodes + _SOLVER_EDGE_BYTES * edges))
    held = held_bytes(nodes, edges, columns) - _SPECTRAL_SELECTION_BYTES * nodes
    return Footprint(held + solver + _SIGNAL_BYTES * nodes * signals)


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
    model: str = "spectral"
    signals: int = 0  # that the sparse model holds on every node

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
        job, smaller = f"k = {self.k:,}", "a smaller -k"
        if self.model == "gmrf":
            job = f"the gmrf model of {self.signals:,} signals" if self.signals > 1 else "the gmrf model"
            smaller = "fewer signals or --model spectral" if self.signals > 1 else "--model spectral with a small -k"
        remedy = f"No number of workers of that size would do. Use {smaller}, or larger machines."
        if self.workers_needed is not None:
            remedy = (
                f"It would take {bound}{self.workers_needed:,} workers with {_size(self.limit)} each, or {smaller}."
            )
        remedy += " --dry-run reads the whole graph, for the exact figures." * (at_least and not self.signals)
        raise InputError(
            f"not enough memory: {job} on {bound}{self.nodes:,} nodes and their edges needs {bound}{self}. {remedy}"
        )


def plan_of(
    nodes: int, edges: int, k: int, stages: Sequence[Footprint], processes: Sequence[Capacity], distributed: bool
) -> Plan:
    """Stages run one after another, so the largest counts."""
    fraction = _WORKER_FRACTION if distributed else _PROCESS_FRACTION
    tightest = min(processes, key=lambda process: fraction * process.limit - process.used)
    fixed = tightest.used + _CODE_BYTES + max(stage.per_process for stage in stages)
    blocks = RowPartition.even(nodes).blocks
    block_bytes = max(1, _ceil_div(max(stage.in_blocks for stage in stages), blocks))
    shuffled = max(stage.shuffled for stage in stages)
    room = int(_WORKER_FRACTION * tightest.limit) - fixed
    fewest = max(_ceil_div(blocks, room // block_bytes), _ceil_div(shuffled, room)) if room >= block_bytes else None
    return Plan(
        nodes,
        edges,
        k,
        workers=len(processes) if distributed else 0,
        needed=fixed + max(block_bytes * _ceil_div(blocks, len(processes)), _ceil_div(shuffled, len(processes))),
        allowed=int(fraction * tightest.limit),
        limit=tightest.limit,
        workers_needed=fewest,
    )


def _ceil_div(total: int, parts: int) -> int:
    return -(-total // parts)


def _size(size: int) -> str:
    return f"{size / 2**30:,.1f} GiB" if size >= 2**30 else f"{size / 2**20:,.0f} MiB"
