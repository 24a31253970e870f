"""Edge lists with conventions of their own, KONECT and Graphalytics, and adjacency matrices written as tables."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dgs.core.errors import InputError
from dgs.io import limits, text
from dgs.io.edges import EdgeSource, cut
from dgs.io.formats.counted import node_numbers
from dgs.io.ids import TEXT, match_ids, refuse_repeats
from dgs.io.nodes import attach_nodes
from dgs.io.options import ReadOptions, TextOptions
from dgs.io.paths import Location
from dgs.io.tables import aliases
from dgs.io.tables.delimited import read_delimited
from dgs.io.tables.edge_columns import from_table, meaning_of
from dgs.io.tables.source import in_memory
from dgs.io.tables.table import Table
from dgs.io.weights import MEANINGS, weighted

_BARE = TextOptions(header=False, delimiter=" ")


def read_konect(location: Location, options: ReadOptions) -> EdgeSource:
    """The third column is a weight and the fourth a time. The two sides of a bipartite graph both count from 1."""
    top = text.read_top(location)
    counts = re.match(rb"%.*\n%[ \t]*(\d{1,30})[ \t]+(\d{1,30})[ \t]+(\d{1,30})\s", top)
    if counts:
        limits.check_nodes(f"{location.name}, line 2", max(int(counts[2]), int(counts[3])))
    table = read_delimited(text.read_text(location), location.name, replace(_BARE, decimal=options.decimal))
    if len(table.columns) > 3 and options.weight_column is None:
        options = replace(options, weight_column="3")
    if counts and len(table.data) < int(counts[1]):
        raise InputError(
            f"{location.name}, line 2: the header promises {int(counts[1]):,} edges, "
            f"but the file has {len(table.data):,}; it may be cut short"
        )
    bipartite, declared = re.match(rb"%\s*bip", top) is not None, []
    for end, side in enumerate("LR"[: len(table.columns)]):
        cells = table.data[end]
        if counts:
            node_numbers(cells, int(counts[2 + end]), table.place)
            declared.append(pa.array(np.arange(1, int(counts[2 + end]) + 1)))
        if bipartite:
            table = replace(table, data=table.data.set_column(end, table.columns[end], _prefixed(side, cells)))
            declared[end:] = [_prefixed(side, ids) for ids in declared[end:]]
    source = from_table(in_memory(table, "KONECT" + ", bipartite (ids start with L or R)" * bipartite), options)
    return replace(source, nodes=pa.table({"node": pc.unique(pa.chunked_array(declared))})) if declared else source


def _prefixed(prefix: str, ids: pa.Array) -> pa.Array:
    return pc.binary_replace_slice(ids.cast(TEXT), 0, 0, prefix)


def read_graphalytics(location: Location, options: ReadOptions) -> EdgeSource:
    """Either file of the pair `NAME.e` and `NAME.v` may be named."""
    if text.plain_name(location).endswith(".v"):
        location = location.with_suffix(".v", ".e")
    source = from_table(
        in_memory(read_delimited(text.read_text(location), location.name, _BARE), "Graphalytics"), options
    )
    vertices = location.with_suffix(".e", ".v")
    if not text.plain_name(location).endswith(".e") or not vertices.info().is_file:
        return source
    table = read_delimited(text.read_text(vertices), vertices.name, _BARE)
    return attach_nodes(source, table.read(table.columns[:1]), options)


def read_networkx_list(location: Location, options: ReadOptions) -> EdgeSource:
    """What `write_edgelist` gives by default: `a b {'weight': 2}`, where an edge without a weight counts 1."""
    key = re.escape(options.weight_column or "weight").encode()
    weight = re.compile(rb"['\"]" + key + rb"['\"]: (?:np\.\w+\()?([^,})]*)")
    content = text.read_text(location)
    absent = b" 1" if weight.search(content) else b""
    if not absent and options.weight_column:
        raise InputError(f"{location.name}: no edge has the attribute {options.weight_column!r} of --weight-column")
    content = re.sub(rb" \{.*", lambda data: b" " + found[1] if (found := weight.search(data[0])) else absent, content)
    table = read_delimited(content, location.name, _BARE)
    if absent:
        options = replace(
            options, weights=options.weights or meaning_of(options.weight_column or ""), weight_column="3"
        )
    return from_table(in_memory(table, "NetworkX edge list"), options)


def is_adjacency(table: Table) -> bool:
    """Rows and columns with the same labels; or, without labels, a square that no edge list would resemble."""
    rows, columns = len(table.data), table.columns
    if table.has_header:
        return rows == len(columns) - 1 > 1 and sorted(map(str, table.data[0].to_pylist())) == sorted(columns[1:])
    if not rows == len(columns) > 2 or len({table.data[at][at].as_py() for at in range(rows)}) > 1:
        return False
    return rows > 4 or all(table.data[i][j] == table.data[j][i] for i in range(rows) for j in range(i))


def from_adjacency(table: Table, options: ReadOptions) -> EdgeSource:
    rows, columns = len(table.data), table.columns
    if table.has_header and is_adjacency(table):
        (ids,) = table.ids(columns.pop(0))
    elif rows != len(columns):
        raise InputError(f"{table.name} has {rows:,} rows of {len(columns):,} cells, but an adjacency matrix is square")
    elif all(map(aliases.is_unnamed, columns)):
        ids = pa.array(np.arange(rows))
    else:
        (ids,) = Table(table.name, pa.table({"node": columns}), from_text=True).ids("node")
    refuse_repeats(ids, table.place)
    targets = ids if len(columns) == len(table.columns) else match_ids(columns, ids.type, table.name)
    values, meaning = np.nan_to_num(table.finite(columns, gaps=True)), options.weights or "similarity"
    src, dst = np.nonzero(values)
    edges = weighted(
        ids.take(src), targets.take(dst), values[src, dst], meaning, lambda at: table.cell(src[at], columns[dst[at]])
    )
    return cut(table.name, edges, {"format": "adjacency matrix", "weights": MEANINGS[meaning]}, pa.table({"node": ids}))
