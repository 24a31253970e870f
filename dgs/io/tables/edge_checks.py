"""Warnings for tables of edges that can be read, but may not mean what they are read as."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dgs.core.errors import InputError, warn
from dgs.io.edges import Edges
from dgs.io.ids import damaged_ids
from dgs.io.tables.margins import is_total
from dgs.io.tables.table import Table


def check_text_ids(table: Table, edges: Edges) -> None:
    """Point out ids that are text only by accident."""
    ids = pa.chunked_array([edges.src, edges.dst])
    if not len(ids):
        return
    if pc.all(pc.match_substring_regex(ids[:1000], r"^-?\d+[.,]\d+(e[+-]\d+)?$")).as_py():
        warn(
            f"{table.place(0)}: ids such as {ids[0].as_py()!r} are not plain integers, and are kept as text. "
            "If the rows are coordinates, give --neighbours or --radius"
        )
    integers = np.asarray(pc.ascii_is_decimal(ids))
    words = ~(integers[: len(edges.src)] & integers[len(edges.src) :])
    if words.sum() == 1 and len(words) > 2 and not damaged_ids([edges.src, edges.dst]):
        warn(
            f"{table.place(int(words.argmax()))}: only this row has an id that is no integer, "
            "so all ids are read as text"
        )


def check_counts(table: Table, edges: Edges) -> None:
    """Point out a first line that may give the numbers of nodes and edges, or the size of a sparse matrix."""
    src, dst = np.asarray(edges.src), np.asarray(edges.dst)
    if len(src) < 3:
        return
    cells, largest = [cells[0].as_py() for cells in table.data.columns[:3]], max(src[1:].max(), dst[1:].max())
    if dst[0] == len(src) - 1 and 0 <= int(src[0]) - int(largest) <= 1:
        cells = cells[:2]
    elif not (src[0] == dst[0] >= largest and cells[2:] == [str(len(src) - 1)]):
        return
    warn(
        f"{table.place(0)}: {' '.join(map(str, cells))!r} is read as an edge, but it equals the numbers "
        "of nodes and edges. If it is no edge, remove the line or give --header"
    )


def check_self_distances(table: Table, edges: Edges) -> None:
    """A 0 from each node to itself, and hardly anywhere else, marks distances."""
    if edges.weight is None or edges.weight.all():
        return
    loops = np.asarray(pc.equal(edges.src, edges.dst))
    others = edges.weight[~loops]
    if loops.any() and not edges.weight[loops].any() and len(others) and np.mean(others == 0) < 0.1:
        warn(
            f"{table.place(int(loops.argmax()))}: a node has the weight 0 to itself, as in a table of distances, but "
            "the weights are read as similarities; give --weights distance or --weights similarity"
        )


def refuse_totals(table: Table) -> None:
    last = len(table.data) - 1
    if last > 1 and (label := table.data[0][last].as_py()) and is_total(table, last, range(last)):
        raise InputError(f"{table.place(last)}: {label!r} is a row of totals, not data; remove it")
