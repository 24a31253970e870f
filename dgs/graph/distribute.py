"""Shuffling rows from id order into their blocks."""

import numpy as np
import pyarrow as pa
from scipy.sparse import csr_array, vstack

from dgs.graph.assemble import SortedRows
from dgs.graph.order import locality_order
from dgs.parallel.blocks import Block
from dgs.parallel.communicator import Communicator
from dgs.parallel.halo import Halo
from dgs.parallel.partition import RowPartition

Shard = tuple[np.ndarray, np.ndarray, pa.Array, csr_array]  # new rows, sorted indices, ids and adjacency of some nodes


def distribute_rows(comm: Communicator, rows: SortedRows) -> tuple[RowPartition, list[Block]]:
    """Collective: the row partition, and this rank's blocks."""
    partition = RowPartition.even(int(rows.row_offsets[-1]))
    first = int(rows.row_offsets[comm.rank])
    halo = Halo(comm, rows.row_offsets, rows.adjacency.indices)
    if partition.blocks == 1:
        new_rows = np.arange(first, first + len(rows.ids), dtype=np.int32)
    else:
        new_rows = locality_order(comm, rows, halo)
    columns = halo.extend(new_rows)[halo.columns]
    renamed = csr_array((rows.adjacency.data, columns, rows.adjacency.indptr), rows.adjacency.shape)

    def pack(nodes: np.ndarray) -> Shard:
        return new_rows[nodes], nodes + first, rows.ids.take(nodes), renamed[nodes]

    order = np.argsort(new_rows, kind="stable")
    shards = comm.map(pack, np.split(order, np.searchsorted(new_rows[order], partition.starts[1:-1])))
    cuts = partition.block_offsets(comm.size)
    received = comm.alltoall([shards[start:stop] for start, stop in zip(cuts[:-1], cuts[1:], strict=True)])
    del shards
    by_block = zip(partition.blocks_of(comm), zip(*received, strict=True), strict=True)
    return partition, comm.map(lambda item: _unpack(partition, *item), by_block)


def _unpack(partition: RowPartition, index: int, shards: tuple[Shard, ...]) -> Block:
    _, sorted_index, ids, adjacency = shards[0]
    if len(shards) > 1:
        new_rows, all_indices, all_ids, all_rows = zip(*shards, strict=True)
        order = np.argsort(np.concatenate(new_rows))
        sorted_index, ids = np.concatenate(all_indices)[order], pa.concat_arrays(all_ids).take(order)
        adjacency = vstack(all_rows, format="csr")[order]
    adjacency.sort_indices()
    return Block(index, int(partition.starts[index]), ids, sorted_index, adjacency, u=np.empty((len(sorted_index), 0)))
