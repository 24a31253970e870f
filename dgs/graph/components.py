"""Connected components of a graph in row blocks."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from dgs.graph.halo import Halo, route, stack_rows
from dgs.graph.ids import number_ids
from dgs.runtime.blocks import Block
from dgs.runtime.layout import Layout
from dgs.runtime.team import Member


@dataclass(frozen=True)
class Components:
    count: int
    largest: int  # its number; the lowest on a tie
    largest_size: int


def label_components(member: Member, layout: Layout, blocks: list[Block]) -> Components:
    """Collective: fill in `Block.components`."""
    adjacency = stack_rows([block.adjacency for block in blocks], layout.rows)
    halo = Halo(member, layout.first_rows(member.size), adjacency.indices)
    pieces = _local_pieces(adjacency, halo)
    sizes = np.bincount(pieces)
    lowest = np.full(len(sizes), layout.rows)
    np.minimum.at(lowest, pieces, np.concatenate([np.empty(0, int), *(block.ranks for block in blocks)]))
    _spread_lowest(member, adjacency.indptr, halo, pieces, lowest)

    numbering = number_ids(member, [pa.array(lowest)], pa.int64())
    numbers = numbering.ranks[0]
    for block, (start, stop) in zip(blocks, layout.spans_of(member), strict=True):
        block.components = numbers[pieces[start:stop]]
    owned, shares = route(member, numbering.firsts, numbers, sizes)
    totals = np.bincount(owned, shares, minlength=1)
    size, number = max(member.share((int(totals.max()), -int(totals.argmax() + numbering.firsts[member.rank]))))
    return Components(int(numbering.firsts[-1]), -number, size)


def _local_pieces(adjacency: csr_array, halo: Halo) -> np.ndarray:
    """Labels, without gaps, of the components that the member's rows form among themselves."""
    indptr = np.pad(adjacency.indptr, (0, len(halo.ghosts)), mode="edge")
    local = csr_array((adjacency.data, halo.columns, indptr), (halo.size, halo.size))
    # Ghosts have no arcs of their own, so each is a strong component by itself and joins nothing.
    count, labels = connected_components(local, connection="strong")
    used = np.zeros(count, bool)
    used[labels[: halo.owned]] = True
    return (np.cumsum(used) - 1)[labels[: halo.owned]]


def _spread_lowest(member: Member, indptr: np.ndarray, halo: Halo, pieces: np.ndarray, lowest: np.ndarray) -> None:
    """Pass each piece's lowest rank to the pieces that it touches on other members, until nothing changes."""
    cut = np.flatnonzero(halo.columns >= halo.owned)
    near, far = pieces[np.searchsorted(indptr, cut, side="right") - 1], halo.columns[cut]
    border = np.concatenate(halo.wanted)
    values = np.empty(halo.size, lowest.dtype)
    while True:
        values[border] = lowest[pieces[border]]
        halo.refresh(values)
        if not any(member.share(bool((values[far] < lowest[near]).any()))):
            return
        np.minimum.at(lowest, near, values[far])
