"""Row labels without a name, as pandas, Dask and R write them: node ids, or only the numbers of the rows."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pyarrow as pa

from dgs.core.errors import InputError, warn
from dgs.io.ids import TEXT, first_repeat, ids_from_text, one_array
from dgs.io.numbers import is_number, is_text
from dgs.io.tables import aliases
from dgs.io.tables.source import TableSource, in_memory
from dgs.io.tables.table import Table


def has_key(table: Table) -> bool:
    return any(aliases.matches(column, aliases.KEY) for column in table.columns)


def without_row_numbers(opened: TableSource, id_type: pa.DataType | None = None) -> TableSource:
    """Integer labels give way to the first column if they cannot be the ids. If both can be, a warning says so."""
    head = opened.head
    if not head.has_header or len(head.columns) < 2 or not aliases.is_unnamed(head.columns[0]) or has_key(head):
        return opened
    labels, first, *rest = head.columns
    table = opened.load()
    opened = in_memory(table, opened.format)
    numbers = _integers(table, labels)
    if numbers is None or not len(numbers):
        return opened
    words = _are_words(table, first)
    by_dask = labels == "__null_dask_index__" and np.array_equal(np.asarray(numbers), np.arange(len(numbers)))
    if by_dask or (not is_number(first) and (first_repeat(numbers) or (words and id_type == TEXT))):
        return in_memory(replace(table.read([first, *rest]), default_index=by_dask), opened.format)
    rival = (words and id_type is None) or _integers(table, first) is not None
    if rival and rest and not is_number(first) and not aliases.is_known(first) and not first_repeat(table.data[first]):
        warn(f"{table.name}: the row labels are read as node ids; if {first!r} holds them, name that column `node`")
    return opened


def _integers(table: Table, column: str) -> pa.Array | None:
    cells = table.data[column]
    if table.from_text and not cells.null_count:
        with suppress(InputError):
            (cells,) = ids_from_text([cells], table.place)
    return one_array(cells) if pa.types.is_integer(cells.type) and not cells.null_count else None


def _are_words(table: Table, column: str) -> bool:
    cells = table.data[column]
    if pa.types.is_dictionary(cells.type):
        cells = cells.cast(cells.type.value_type)
    if not is_text(cells.type) or cells.null_count:
        return False
    return not table.from_text or not any(map(is_number, cells[:100].to_pylist()))


def with_node_index(opened: TableSource, rows_are_nodes: bool) -> TableSource:
    """Name the index of a pandas table `node`, if it holds the nodes since no column can."""
    head = opened.head
    labelled = head.columns[:1] in (["__index_level_0__"], ["__null_dask_index__"])
    columns = head.columns[labelled:]
    if not (labelled or head.default_index) or not columns or has_key(head) or aliases.is_unnamed(columns[0]):
        return opened
    kind = head.data[0].type if labelled else pa.int64()
    if columns == [str(at) for at in range(len(columns))]:  # the default labels
        top = head.data[0][:50].to_pylist() if labelled else []
        holds_nodes = rows_are_nodes or (not pa.types.is_temporal(kind) and top != list(range(len(top))))
    else:
        floats = pa.types.is_floating(head.data[columns[0]].type)
        holds_nodes = floats and pa.types.is_integer(kind) and not columns[0].lstrip("-").isdecimal()
    if not holds_nodes:
        return opened
    table = opened.load()
    ids = table.data[0] if labelled else pa.array(np.arange(len(table.data)))
    return in_memory(replace(table, data=table.data.select(columns).add_column(0, "node", ids)), opened.format)
