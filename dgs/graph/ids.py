"""Numbering ids by their sorted order, without any rank seeing them all."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dgs.core.errors import InputError
from dgs.io.limits import MAX_NODES
from dgs.parallel.communicator import Communicator
from dgs.parallel.halo import allgather_offsets

_SAMPLES_PER_RANK = 256


@dataclass(frozen=True, eq=False)
class Numbering:
    sorted_index: list[np.ndarray]  # for each array that went in
    ids: pa.Array  # this rank's run of the sorted, distinct ids
    row_offsets: np.ndarray  # the sorted index at which each rank's run starts


def number_ids(comm: Communicator, arrays: list[pa.Array], id_type: pa.DataType) -> Numbering:
    """Collective: a sample sort of the distinct ids in all ranks' `arrays`."""
    distinct, codes = _factorise(comm, arrays, id_type)
    if comm.size == 1:
        return Numbering(codes, distinct, _checked(allgather_offsets(comm, len(distinct))))
    buckets = _cut_at_splitters(comm, distinct)
    ids, indices = _factorise(comm, comm.alltoall(buckets), id_type)
    row_offsets = _checked(allgather_offsets(comm, len(ids)))
    sorted_index = np.concatenate(comm.alltoall([own + int(row_offsets[comm.rank]) for own in indices]))
    return Numbering([sorted_index[code] for code in codes], ids, row_offsets)


def _checked(row_offsets: np.ndarray) -> np.ndarray:
    if row_offsets[-1] > MAX_NODES:
        raise InputError(f"The graph has {row_offsets[-1]:,} nodes; the limit is {MAX_NODES:,}. Split it into regions.")
    return row_offsets


def _cut_at_splitters(comm: Communicator, distinct: pa.Array) -> list[pa.Array]:
    sample = distinct.take(np.arange(0, len(distinct), 1 + len(distinct) // _SAMPLES_PER_RANK))
    pooled = pa.concat_arrays(comm.allgather(sample)).sort()
    if len(distinct) == 0:
        return [distinct] * comm.size
    splitters = [pooled[len(pooled) * rank // comm.size] for rank in range(1, comm.size)]
    cuts = [0, *(pc.less(distinct, splitter).true_count for splitter in splitters), len(distinct)]
    return [distinct.take(np.arange(start, stop)) for start, stop in zip(cuts[:-1], cuts[1:], strict=True)]


def _factorise(comm: Communicator, arrays: list[pa.Array], id_type: pa.DataType) -> tuple[pa.Array, list[np.ndarray]]:
    """The sorted distinct ids, and each array as indices among them."""
    column = pa.chunked_array(arrays, id_type)
    if pa.types.is_integer(id_type) and len(column):
        lowest, highest = (bound.as_py() for bound in pc.min_max(column).values())
        if highest - lowest < min(4 * len(column), MAX_NODES):
            # Ids that nearly fill their range need no hashing and no sorting.
            offsets = comm.map(lambda array: array.to_numpy() - lowest if lowest else array.to_numpy(), arrays)
            present = np.zeros(highest - lowest + 1, bool)
            for offset in offsets:
                present[offset] = True
            indices = np.cumsum(present, dtype=np.int32) - 1
            ids = np.flatnonzero(present).astype(offsets[0].dtype) + lowest
            return pa.array(ids, id_type), comm.map(indices.__getitem__, offsets)
    encoded = column.combine_chunks().dictionary_encode()
    order = pc.sort_indices(encoded.dictionary).to_numpy()
    indices = np.empty(len(order), np.int32)
    indices[order] = np.arange(len(order))
    stops = np.cumsum([len(array) for array in arrays], dtype=np.int64)
    return encoded.dictionary.take(order), np.split(indices[encoded.indices.to_numpy()], stops)[:-1]
