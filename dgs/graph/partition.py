"""Shuffling rows from id order into their blocks."""

import numpy as np
import pyarrow as pa
from scipy.sparse import csr_array, vstack

from dgs.graph.assemble import RankedRows
from dgs.graph.halo import Halo
from dgs.graph.order import locality_order
from dgs.runtime.blocks import Block
from dgs.runtime.layout import Layout
from dgs.runtime.team import Member

Parcel = tuple[np.ndarray, np.ndarray, pa.Array, csr_array]  # new rows, ranks, ids and adjacency of some nodes


def partition(member: Member, rows: RankedRows) -> tuple[Layout, list[Block]]:
    """Collective: the layout, and this member's blocks."""
    layout = Layout.even(int(rows.firsts[-1]))
    first = int(rows.firsts[member.rank])
    halo = Halo(member, rows.firsts, rows.adjacency.indices)
    if layout.blocks == 1:
        places = np.arange(first, first + len(rows.ids), dtype=np.int32)
    else:
        places = locality_order(member, rows, halo)
    columns = halo.extend(places)[halo.columns]
    renamed = csr_array((rows.adjacency.data, columns, rows.adjacency.indptr), rows.adjacency.shape)

    def pack(nodes: np.ndarray) -> Parcel:
        return places[nodes], nodes + first, rows.ids.take(nodes), renamed[nodes]

    order = np.argsort(places, kind="stable")
    parcels = member.map(pack, np.split(order, np.searchsorted(places[order], layout.starts[1:-1])))
    cuts = layout.first_blocks(member.size)
    received = member.exchange([parcels[start:stop] for start, stop in zip(cuts[:-1], cuts[1:], strict=True)])
    del parcels
    by_block = zip(layout.blocks_of(member), zip(*received, strict=True), strict=True)
    return layout, member.map(lambda item: _unpack(layout, *item), by_block)


def _unpack(layout: Layout, index: int, parcels: tuple[Parcel, ...]) -> Block:
    _, ranks, ids, adjacency = parcels[0]
    if len(parcels) > 1:
        places, all_ranks, all_ids, all_rows = zip(*parcels, strict=True)
        order = np.argsort(np.concatenate(places))
        ranks, ids = np.concatenate(all_ranks)[order], pa.concat_arrays(all_ids).take(order)
        adjacency = vstack(all_rows, format="csr")[order]
    adjacency.sort_indices()
    return Block(index, int(layout.starts[index]), ids, ranks, adjacency, u=np.empty((len(ranks), 0)))
