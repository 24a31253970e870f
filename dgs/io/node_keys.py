"""What names the node of each row: a column of ids or of an attribute, the two ends of a link, or coordinates."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dgs.core.errors import InputError, warn
from dgs.core.formatting import format_list
from dgs.io.ids import TEXT, first_repeat, id_type_of, loosely_spelt, match_ids, one_array
from dgs.io.large_nodes import pieces
from dgs.io.metadata import are_links
from dgs.io.nodes import coordinate_columns
from dgs.io.numbers import is_text
from dgs.io.row_places import by_ends, by_position, in_order
from dgs.io.tables import aliases, scans
from dgs.io.tables.edge_columns import named_ends
from dgs.io.tables.keys import counts_rows, is_named_like_ids
from dgs.io.tables.row_labels import integers
from dgs.io.tables.source import TableSource, in_memory
from dgs.io.tables.table import Table, listed

GraphIds = Callable[[], Iterable[pa.Array]]  # in any pieces, with repeats
_LINK = "(link|edge|pipe|segment|street|branch|line)(id)?"
_COUNTER = f"{aliases.ROW_NUMBER}|{aliases.COUNTER}"
_LIKE_ID = "|".join([aliases.ANY_NODE, _LINK, "label"])


@dataclass(frozen=True, eq=False)
class GraphNodes:
    """What is known of the graph while a table is read."""

    id_type: pa.DataType
    table: pa.Table | None = None
    ids: GraphIds | None = None  # which may read the whole graph

    def share(self, cells: pa.Array) -> float | None:
        """Of the distinct cells, those that are ids of the graph; None if that cannot be told."""
        try:
            wanted = match_ids(pc.unique(cells).drop_null(), self.id_type)
        except InputError:
            return 0.0
        return None if self.ids is None and self.table is None else float(self.has(wanted).sum() / max(len(wanted), 1))

    def has(self, ids: pa.Array, *, exactly: bool = False) -> np.ndarray:
        """Which are ids of the graph; unless `exactly`, however they are spelt."""
        chunks = self.ids() if self.ids else self.table["node"].chunks if self.table else ()
        held = (piece.cast(self.id_type) for piece in chunks)
        return _among(ids, held) if exactly else _among(loosely_spelt(ids), map(loosely_spelt, held))

    def rows_named(self, table: Table, column: str) -> np.ndarray:
        """The rows of the node table that the column names, by their ids or an attribute; -1 for none."""
        assert self.table is not None
        cells = one_array(table.data[column])
        with suppress(InputError):
            return np.asarray(_positions(cells, self.table[self.attribute_for(column, cells) or "node"]).fill_null(-1))
        return np.full(len(cells), -1)

    def attribute_named(self, column: str) -> str | None:
        """An attribute of this name in which all nodes differ."""
        names = self.table.column_names[1:] if self.table else []
        return next((name for name in names if name.casefold() == column.casefold() and self._is_key(name)), None)

    def attribute_for(self, column: str, cells: pa.Array) -> str | None:
        """The attribute whose values the cells are: the one of their name, or any that fits where no id does."""
        if self.table is None:
            return None
        cells = pc.unique(cells).drop_null()
        direct, own = self._matches(cells, "node"), self.attribute_named(column)
        if own is None and are_links(self.table) and aliases.matches(column, _LINK):
            own = self.attribute_named("id")
        if own and self._matches(cells, own) >= max(direct, 1):
            return None if self.table[own].equals(self.table["node"]) else own
        names = [] if direct else [name for name in self.table.column_names[1:] if _is_like_id(name)]
        fitting = [name for name in names if self._is_key(name) and self._matches(cells, name) == len(cells)]
        return fitting[0] if len(fitting) == 1 and not self.share(cells) else None

    def ids_by(self, attribute: str, cells: pa.Array) -> pa.Array:
        """Null where no node has that value."""
        assert self.table is not None
        return one_array(self.table["node"].take(_positions(cells, self.table[attribute])))

    def _is_key(self, name: str) -> bool:
        assert self.table is not None
        values = self.table[name].drop_null()
        plain = pa.types.is_integer(values.type) or is_text(values.type)
        return bool(plain and 0 < len(values) == pc.count_distinct(values).as_py())

    def _matches(self, cells: pa.Array, name: str) -> int:
        assert self.table is not None
        with suppress(InputError):
            wanted = match_ids(cells, kind := id_type_of([self.table.schema.field(name).type], "the node table"))
            return int(_among(wanted, (piece[name].cast(kind) for piece in pieces(self.table, [name]))).sum())
        return 0


def _among(wanted: pa.Array, held: Iterable[pa.Array]) -> np.ndarray:
    """Which are in some piece of `held`. Only `wanted` is hashed whole."""
    found = np.zeros(len(wanted), bool)
    for piece in held:
        found |= np.asarray(pc.is_in(wanted, piece.filter(pc.is_in(piece, wanted))))
        if found.all():
            break
    return found


def _positions(cells: pa.Array, values: pa.ChunkedArray) -> pa.Array:
    kind = id_type_of([values.type], "the node table")
    return pc.index_in(match_ids(cells, kind), one_array(values.cast(kind)))


def _is_like_id(column: str) -> bool:
    return aliases.matches(column, _LIKE_ID) or is_named_like_ids(column)


def keyed(
    opened: TableSource, graph: GraphNodes, wanted: str | None, time: list[str], values: str | None = None
) -> tuple[TableSource, str | None]:
    """The table, and its column of node ids: the one `wanted`, or None if nothing but its position would say so."""
    top = opened.outline.without(values) if coordinate_columns(opened.outline) else opened.outline
    if wanted is not None:
        return _by_column(opened, opened.head.named(wanted, "--node-column"), graph, [])
    ends = list(named_ends(top) or ()) if are_links(graph.table) else []
    column = _key_column(top, graph, time, by_name=bool(ends))
    if column and time and _has_node_headings(top, column, time, graph):
        return opened, None
    if are_links(graph.table) and (own := in_order(opened, column, graph.table)) is not None:
        return in_memory(own, opened.format), "node"
    if column is None and ends and graph.table is not None:
        return in_memory(by_ends(opened.load(), ends, graph.table), opened.format), "node"
    if (placed := by_position(opened, graph.table, column, _labels(top, time), graph.rows_named)) is not None:
        return in_memory(placed, opened.format), "node"
    if column is None and (column := top.find(aliases.ROW_NUMBER)) and graph.table and opened.rows < len(graph.table):
        numbers = integers(top, column)
        if numbers is not None and counts_rows(numbers):  # an export of some rows numbers them anew
            raise InputError(
                f"{top.name} has no ids, and {column!r} only counts its rows; add a column `node`, "
                f"or give --node-column {column} if these are the graph's numbers"
            )
    return (opened, None) if column is None else _by_column(opened, column, graph, ends)


def _has_node_headings(top: Table, column: str, time: list[str], graph: GraphNodes) -> bool:
    """Whether a row is a time after all, and `column` its number or a remark, as in `id, time, 17, 42`."""
    headings = [at for at in top.columns if at != column and at not in time]
    if not headings or aliases.matches(column, aliases.NODE[0]) or top.find(*aliases.VALUE):
        return False
    numbers = integers(top, column)
    idle = (numbers is not None and counts_rows(numbers)) or graph.share(one_array(top.data[column])) == 0
    return idle and bool(graph.share(pa.array(headings[-1:])))


def _labels(top: Table, time: list[str]) -> str | None:
    """Row labels without a name, unless they only count the rows or repeat."""
    first = top.columns[0]
    if not top.has_header or not aliases.is_unnamed(first) or first in time:
        return None
    numbers = integers(top, first)
    return None if numbers is not None and (counts_rows(numbers) or first_repeat(numbers)) else first


def _key_column(top: Table, graph: GraphNodes, time: list[str], by_name: bool) -> str | None:
    """Names propose, and the graph's ids decide. With `by_name`, only a name that the graph also has will do."""
    if (node := top.find(aliases.NODE[0])) or not top.has_header:
        return node
    first = top.columns[0]
    numbered = (aliases.is_unnamed(first) or aliases.matches(first, _COUNTER)) and not top.holds_words(first)
    unfit = "|".join([aliases.ROW_NUMBER, aliases.AXES, aliases.QUANTITY, *aliases.VALUE])
    columns = [at for at in top.columns if not (at in time or aliases.is_unnamed(at) or aliases.matches(at, unfit))]
    columns = columns[1:] if numbered and columns[:1] == [first] else columns
    if graph.table and aliases.matches(first, aliases.ROW_NUMBER):  # an attribute that several nodes share is no key
        columns = [at for at in columns if at not in graph.table.column_names or graph.attribute_named(at)]
    like_ids = [at for at in columns if _is_like_id(at) or at == columns[0] or top.holds_words(at)]
    shared = [at for at in like_ids if graph.attribute_named(at) and len(top.columns) > 1]
    usual = [at for name in aliases.NODE[1:] for at in columns if aliases.matches(at, name)]
    further = "|".join([aliases.PLACE_ID, _LINK][: 1 + are_links(graph.table)])
    named = list(dict.fromkeys([*usual, *(at for at in columns if aliases.matches(at, further)), *shared]))
    if by_name:
        ends = named_ends(top) or ()
        return next((at for at in shared if at not in ends and (_is_like_id(at) or at == top.columns[0])), None)
    labels = None if usual or time else _labels(top, time)
    others = [at for at in like_ids if at not in named and graph.id_type == TEXT and top.holds_words(at)]
    numbered &= first != "__null_dask_index__" or labels is not None  # Dask stores even the default index
    if not named and not numbered and columns[:1] == [first] and len(top.columns) > 3 and coordinate_columns(top):
        named = [first] if integers(top, first) is not None else []
    if numbered and not named and not time and len(top.columns) > 2:
        others += [at for at in like_ids if at not in others and not at.isdecimal() and integers(top, at) is not None]
    if len(named) == 1 and not others and not labels:
        return named[0]
    if not named and not others:
        return None
    return _settled(top, graph, time, named, others, labels)


def _settled(
    top: Table, graph: GraphNodes, time: list[str], named: list[str], others: list[str], labels: str | None
) -> str | None:
    times_repeat = bool(time) and len(top.data.group_by(time).aggregate([])) < len(top.data)
    keys: dict[str, pa.Array] = {}
    for column in (*named, *others, *filter(None, [labels])):
        cells = one_array(top.data[column])
        if cells.null_count or (column in others and keys.keys() & named):
            continue
        if attribute := graph.attribute_for(column, cells):
            keys[column] = graph.ids_by(attribute, cells)
            continue
        share, plain = graph.share(cells), column in others and not _is_like_id(column)
        if plain and not time and first_repeat(cells):
            continue
        likely = column not in others or times_repeat or (not time and (not plain or top.holds_words(column)))
        if likely if share is None else share >= (0.9 if plain else 0.5):
            keys[column] = match_ids(cells, graph.id_type)
    # With times, a node has many rows; without, it has one.
    keys = {at: ids for at, ids in keys.items() if bool(first_repeat(ids)) == bool(time)} or keys
    if not keys:
        return named[0] if named else None
    first, ids = next(iter(keys.items()))
    numeric = [at for at in keys if at == labels or not top.holds_words(at)]
    rivals = [at for at in numeric if first in numeric and not keys[at].equals(ids)]
    if first in others and first in numeric and not _is_like_id(first):  # it may as well hold readings
        rivals = [top.columns[0]]
    if rivals:
        flags = [
            f"--node-column {1 if aliases.is_unnamed(at) else repr(at) if ' ' in at else at}"
            for at in (first, rivals[0])
        ]
        rival = "the row labels" if aliases.is_unnamed(rivals[0]) else repr(rivals[0])
        raise InputError(f"{top.name}: both {first!r} and {rival} could name the nodes; give {' or '.join(flags)}")
    return first


@dataclass(frozen=True, eq=False)
class _Translation:
    column: str
    cells: pa.Array
    ids: pa.Array

    def __call__(self, table: Table) -> Table:
        ids = self.ids.take(pc.index_in(table.data[self.column].cast(self.cells.type), self.cells))
        data = table.data.set_column(table.columns.index(self.column), self.column, ids)
        return replace(table, data=data).where(np.asarray(ids.is_valid()))


def _by_column(opened: TableSource, column: str, graph: GraphNodes, ends: list[str]) -> tuple[TableSource, str]:
    if ends:
        table = opened.load()
        opened = in_memory(table.read([at for at in table.columns if at not in ends]), opened.format)
    if attribute := graph.attribute_for(column, one_array(opened.partitions[0].top([column]).data[0])):
        cells = scans.values_of(opened, column)
        ids = graph.ids_by(attribute, cells)
        if ids.null_count:
            unknown = format_list(cells.filter(ids.is_null()))
            warn(f"{opened.head.name}: the graph has no {attribute} {unknown}. Such rows were left out")
        opened = scans.changed(opened, [column], _Translation(column, cells, ids))
    return opened, column


def heading_ids(headings: list[str], graph: GraphNodes, name: str) -> pa.Array:
    """The nodes that head the columns of a table with a row for each time."""
    cells = pa.array(headings, TEXT)
    if attribute := graph.attribute_for("", cells):
        return graph.ids_by(attribute, cells)
    try:
        return match_ids(cells, graph.id_type, f"{name}, header")
    except InputError as error:
        raise InputError(f"{error}; if one of {listed(headings)} names the nodes, give --node-column") from None
