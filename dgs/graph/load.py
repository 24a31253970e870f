"""Loading a graph onto a worker group."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from dgs.core.errors import InputError
from dgs.core.progress import progress
from dgs.graph.assemble import NumberedEdges, assemble, keep_rows, read_edges
from dgs.graph.components import label_components
from dgs.graph.distribute import distribute_rows
from dgs.graph.line_graph import pairs_of_links
from dgs.io.edges import EdgeSource
from dgs.io.large_nodes import LargeNodeTable
from dgs.io.metadata import are_links
from dgs.parallel.blocks import Block, Blocks, set_local_blocks
from dgs.parallel.communicator import Communicator, WorkerGroup
from dgs.parallel.halo import join, shuffle
from dgs.parallel.partition import RowPartition

Reader = Callable[[Communicator], NumberedEdges]


@dataclass(frozen=True, eq=False)
class Graph:
    """The driver's view of a graph whose blocks a worker group holds."""

    blocks: Blocks
    nodes: int
    edges: int  # distinct undirected pairs, without self-loops
    components: int
    largest_component: int  # its size
    self_loops: int
    max_degree: int
    # These two count the whole input, also when only its largest component was kept.
    repeated_pairs: int  # listed more than once, in either direction
    conflicting_pairs: int  # ... and with more than one weight, of which the largest was kept

    def counts(self) -> dict[str, int]:
        return {field.name: getattr(self, field.name) for field in fields(self) if field.name != "blocks"}


def load_graph(
    workers: WorkerGroup, source: EdgeSource, *, extra_nodes: pa.Array | None = None, largest_component: bool = False
) -> Graph:
    """Have the workers read the edges, number the nodes, and hold the graph as blocks in locality order."""
    progress(f"reading {source.name}")
    nodes = [] if source.nodes is None or isinstance(source.nodes, LargeNodeTable) else source.nodes["node"].chunks
    nodes += [] if extra_nodes is None else [extra_nodes]
    if source.rows == 0 and not any(len(ids) for ids in nodes):
        raise InputError(f"{source.name} has no edges and no nodes. Give a table with a row for each edge.")
    by_rank = [(_reader(source, nodes, rank, workers.size), largest_component) for rank in range(workers.size)]
    partition, counts = workers.run_each(_load, by_rank)[0]
    if not counts["edges"]:
        raise InputError(
            f"{source.name} has no edge between two nodes, only self-loops or weights of 0. "
            "Check its columns, or give --weights none."
        )
    return Graph(Blocks(workers, partition), partition.rows, **counts)


def _reader(source: EdgeSource, nodes: list[pa.Array], rank: int, processes: int) -> Reader:
    """Of a rank's share of the input."""
    own, table = slice(rank, None, processes), source.nodes
    nodes = [ids[len(ids) * rank // processes : len(ids) * (rank + 1) // processes] for ids in nodes]
    read: Any = partial(read_edges, partitions=source.partitions[own], stored=[])
    if isinstance(table, LargeNodeTable) and are_links(table) and not source.partitions:
        read = partial(pairs_of_links, links=table.partitions[own], junction_type=table.schema.field("src").type)
    elif isinstance(table, LargeNodeTable):
        read = partial(read, stored=table.id_readers()[own])
    return partial(read, nodes=nodes, id_type=source.id_type)


def _load(comm: Communicator, read: Reader, only_largest: bool) -> tuple[RowPartition, dict[str, int]]:
    rows, repeated, conflicting = assemble(comm, read(comm))
    partition, blocks = distribute_rows(comm, rows)
    components = label_components(comm, partition, blocks)
    if only_largest and components.count > 1:
        sorted_index = [block.sorted_index[block.components == components.largest] for block in blocks]
        keep = np.zeros(len(rows.ids), bool)
        keep[shuffle(comm, rows.row_offsets, join(sorted_index, int))[0]] = True
        partition, blocks = distribute_rows(comm, keep_rows(comm, rows, keep))
        components = label_components(comm, partition, blocks)
    set_local_blocks(comm, blocks)

    counts = np.array([count for own in comm.allgather(comm.map(_count, blocks)) for count in own])
    repeated, conflicting = np.sum(comm.allgather((repeated, conflicting)), axis=0).tolist()
    return partition, {
        "edges": int(counts[:, 0].sum()) // 2,
        "components": components.count,
        "largest_component": components.largest_size,
        "self_loops": int(counts[:, 1].sum()),
        "max_degree": int(counts[:, 2].max()),
        "repeated_pairs": repeated,
        "conflicting_pairs": conflicting,
    }


def _count(block: Block) -> tuple[int, int, int]:
    assert block.adjacency is not None
    loops = block.adjacency.diagonal(block.start) != 0
    degrees = np.diff(block.adjacency.indptr) - loops
    return int(degrees.sum()), int(loops.sum()), int(degrees.max())
