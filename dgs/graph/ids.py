"""Numbering ids by their sorted order, without any member seeing them all."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dgs.core.errors import InputError
from dgs.graph.halo import first_rows
from dgs.io.limits import MAX_NODES
from dgs.runtime.team import Member

_SAMPLES_PER_MEMBER = 256


@dataclass(frozen=True, eq=False)
class Numbering:
    ranks: list[np.ndarray]  # for each array that went in
    ids: pa.Array  # this member's run of the sorted, distinct ids
    firsts: np.ndarray  # the rank at which each member's run starts


def number_ids(member: Member, arrays: list[pa.Array], id_type: pa.DataType) -> Numbering:
    """Collective: a sample sort of the distinct ids in all members' `arrays`."""
    distinct, codes = _factorise(member, arrays, id_type)
    if member.size == 1:
        return Numbering(codes, distinct, _checked(first_rows(member, len(distinct))))
    shares = _cut_at_splitters(member, distinct)
    ids, places = _factorise(member, member.exchange(shares), id_type)
    firsts = _checked(first_rows(member, len(ids)))
    ranks = np.concatenate(member.exchange([place + int(firsts[member.rank]) for place in places]))
    return Numbering([ranks[code] for code in codes], ids, firsts)


def _checked(firsts: np.ndarray) -> np.ndarray:
    if firsts[-1] > MAX_NODES:
        raise InputError(f"The graph has {firsts[-1]:,} nodes; the limit is {MAX_NODES:,}. Split it into regions.")
    return firsts


def _cut_at_splitters(member: Member, distinct: pa.Array) -> list[pa.Array]:
    sample = distinct.take(np.arange(0, len(distinct), 1 + len(distinct) // _SAMPLES_PER_MEMBER))
    pooled = pa.concat_arrays(member.share(sample)).sort()
    if len(distinct) == 0:
        return [distinct] * member.size
    splitters = [pooled[len(pooled) * rank // member.size] for rank in range(1, member.size)]
    cuts = [0, *(pc.less(distinct, splitter).true_count for splitter in splitters), len(distinct)]
    return [distinct.take(np.arange(start, stop)) for start, stop in zip(cuts[:-1], cuts[1:], strict=True)]


def _factorise(member: Member, arrays: list[pa.Array], id_type: pa.DataType) -> tuple[pa.Array, list[np.ndarray]]:
    """The sorted distinct ids, and each array as places among them."""
    column = pa.chunked_array(arrays, id_type)
    if pa.types.is_integer(id_type) and len(column):
        lowest, highest = (bound.as_py() for bound in pc.min_max(column).values())
        if highest - lowest < min(4 * len(column), MAX_NODES):
            # Ids that nearly fill their range need no hashing and no sorting.
            offsets = member.map(lambda array: array.to_numpy() - lowest if lowest else array.to_numpy(), arrays)
            present = np.zeros(highest - lowest + 1, bool)
            for offset in offsets:
                present[offset] = True
            places = np.cumsum(present, dtype=np.int32) - 1
            ids = np.flatnonzero(present).astype(offsets[0].dtype) + lowest
            return pa.array(ids, id_type), member.map(places.__getitem__, offsets)
    encoded = column.combine_chunks().dictionary_encode()
    order = pc.sort_indices(encoded.dictionary).to_numpy()
    places = np.empty(len(order), np.int32)
    places[order] = np.arange(len(order))
    stops = np.cumsum([len(array) for array in arrays], dtype=np.int64)
    return encoded.dictionary.take(order), np.split(places[encoded.indices.to_numpy()], stops)[:-1]
