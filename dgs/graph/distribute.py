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

Parcel = tuple[np.ndarray, np.ndarray, pa.Array, csr_array]  # new rows, ranks, ids and adjacency of some nodes


def distribute_rows(comm: Communicator, rows: SortedRows) -> tuple[RowPartition, list[Block]]:
    """Collective: the layout, and this member's blocks."""
    partition = RowPartition.even(int(rows.row_offsets[-1]))
    first = int(rows.row_offsets[comm.rank])
    halo = Halo(comm, rows.row_offsets, rows.adjacency.indices)
    if partition.blocks == 1:
        places = np.arange(first, first + len(rows.ids), dtype=np.int32)
    else:
        places = locality_order(comm, rows, halo)
    columns = halo.extend(places)[halo.columns]
    renamed = csr_array((rows.adjacency.data, columns, rows.adjacency.indptr), rows.adjacency.shape)

    def pack(nodes: np.ndarray) -> Parcel:
        return places[nodes], nodes + first, rows.ids.take(nodes), renamed[nodes]

    order = np.argsort(places, kind="stable")
    parcels = comm.map(pack, np.split(order, np.searchsorted(places[order], partition.starts[1:-1])))
    cuts = partition.block_offsets(comm.size)
    received = comm.alltoall([parcels[start:stop] for start, stop in zip(cuts[:-1], cuts[1:], strict=True)])
    del parcels
    by_block = zip(partition.blocks_of(comm), zip(*received, strict=True), strict=True)
    return partition, comm.map(lambda item: _unpack(partition, *item), by_block)


def _unpack(partition: RowPartition, index: int, parcels: tuple[Parcel, ...]) -> Block:
    _, sorted_index, ids, adjacency = parcels[0]
    if len(parcels) > 1:
        places, all_ranks, all_ids, all_rows = zip(*parcels, strict=True)
        order = np.argsort(np.concatenate(places))
        sorted_index, ids = np.concatenate(all_ranks)[order], pa.concat_arrays(all_ids).take(order)
        adjacency = vstack(all_rows, format="csr")[order]
    adjacency.sort_indices()
    return Block(index, int(partition.starts[index]), ids, sorted_index, adjacency, u=np.empty((len(sorted_index), 0)))
