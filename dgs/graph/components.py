"""Connected components of a graph in row blocks: union-find on each rank, joined by minimum-label propagation."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from dgs.core.compile import scalar_kernel
from dgs.graph.ids import number_ids
from dgs.parallel.blocks import Block
from dgs.parallel.communicator import Communicator
from dgs.parallel.halo import Halo, join, shuffle, stack_rows
from dgs.parallel.partition import RowPartition


@dataclass(frozen=True)
class Components:
    count: int
    largest: int  # its number; the lowest on a tie
    largest_size: int


def label_components(comm: Communicator, partition: RowPartition, blocks: list[Block]) -> Components:
    """Collective: fill in `Block.components`."""
    adjacency = stack_rows([block.adjacency for block in blocks], partition.rows)
    halo = Halo(comm, partition.row_offsets(comm.size), adjacency.indices)
    labels = _local_components(adjacency.indptr, halo.columns)
    sizes = np.bincount(labels)
    lowest = np.full(len(sizes), partition.rows)
    np.minimum.at(lowest, labels, join([block.sorted_index for block in blocks], int))
    _propagate_lowest(comm, adjacency.indptr, halo, labels, lowest)

    numbering = number_ids(comm, [pa.array(lowest)], pa.int64())
    numbers = numbering.sorted_index[0]
    for block, (start, stop) in zip(blocks, partition.spans_of(comm), strict=True):
        block.components = numbers[labels[start:stop]]
    owned, partial_sizes = shuffle(comm, numbering.row_offsets, numbers, sizes)
    totals = np.bincount(owned, partial_sizes, minlength=1)
    size, number = max(comm.allgather((int(totals.max()), -int(totals.argmax() + numbering.row_offsets[comm.rank]))))
    return Components(int(numbering.row_offsets[-1]), -number, size)


@scalar_kernel
def _local_components(indptr: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Labels, without gaps, of the components that the rank's rows form among themselves."""
    parents = np.arange(len(indptr) - 1)  # never above the row itself
    for row in range(len(parents)):
        root = row
        for entry in range(indptr[row], indptr[row + 1]):
            other = int(columns[entry])
            if other < row:  # each edge once, and none to a ghost
                while parents[other] != other:
                    parents[other] = parents[parents[other]]
                    other = parents[other]
                parents[max(root, other)] = min(root, other)
                root = min(root, other)
    labels, count = np.empty_like(parents), 0
    for row, parent in enumerate(parents):
        labels[row] = count if parent == row else labels[parent]
        count += parent == row
    return labels


def _propagate_lowest(
    comm: Communicator, indptr: np.ndarray, halo: Halo, labels: np.ndarray, lowest: np.ndarray
) -> None:
    """Pass each local component's lowest id to those that it touches on other ranks, until nothing changes."""
    cut = np.flatnonzero(halo.columns >= halo.owned)
    near, far = labels[np.searchsorted(indptr, cut, side="right") - 1], halo.columns[cut]
    border = np.concatenate(halo.send_indices)
    values = np.empty(halo.size, lowest.dtype)
    while True:
        values[border] = lowest[labels[border]]
        halo.update_ghosts(values)
        if not any(comm.allgather(bool((values[far] < lowest[near]).any()))):
            return
        np.minimum.at(lowest, near, values[far])
