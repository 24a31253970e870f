"""Readings and history, with a row for each node, for each time, or for each reading."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dgs.core.errors import InputError, warn
from dgs.io.ids import TEXT, first_repeat, ids_from_objects, match_ids, one_array
from dgs.io.link_keys import with_link_ids
from dgs.io.metadata import are_links
from dgs.io.numbers import MISSING, is_number, is_text
from dgs.io.options import AS_FOUND, LAYOUTS, TextOptions, check_choice
from dgs.io.signal_checks import check_signals
from dgs.io.signal_source import ASK_LAYOUT, LongColumns, SignalSource, time_labels
from dgs.io.tables import aliases
from dgs.io.tables.frames import comes_from, to_arrow
from dgs.io.tables.margins import total_columns, without_totals_or_units
from dgs.io.tables.rasters import cell_table
from dgs.io.tables.row_labels import with_node_index, without_row_numbers
from dgs.io.tables.source import TableSource, in_memory, open_table
from dgs.io.tables.table import Table, listed
from dgs.io.tables.tntp import FLOW_COLUMNS
from dgs.io.times import Snapshots, is_date, snapshots


@dataclass(frozen=True, eq=False)
class Signals:
    ids: pa.Array  # sorted
    names: list[str]
    values: np.ndarray  # nodes by signals, with NaN for a gap


def read_signals(
    source: Any,
    id_type: pa.DataType,
    *,
    layout: str | None = None,
    options: TextOptions = AS_FOUND,
    what: str = "the readings",
    nodes: pa.Table | None = None,
) -> Signals:
    opened = open_signals(source, id_type, layout=layout, options=options, what=what, nodes=nodes)
    ids = opened.ids()
    return Signals(ids, opened.names, opened.rows_for(ids).astype(np.float64, copy=False))


def open_signals(
    source: Any,
    id_type: pa.DataType,
    *,
    layout: str | None = None,
    options: TextOptions = AS_FOUND,
    what: str = "the history",
    nodes: pa.Table | None = None,
) -> SignalSource:
    """Parquet with a node column stays on disk. Anything else is read and checked now.

    `nodes` is the graph's node table, by which rows may name links, and a raster is placed.
    """
    check_choice("--layout", layout, LAYOUTS)
    if isinstance(source, Signals):
        ids = match_ids(source.ids, id_type, what)
        source, layout = pa.table([ids, *map(pa.array, source.values.T)], names=["node", *source.names]), "nodes"
    if layout == "times" and options.header is None:
        options = replace(options, header=True)
    opened = open_node_rows(source, what, id_type, options, nodes)
    if layout in (None, "nodes"):
        opened = with_node_index(opened, layout == "nodes")
    if opened.in_memory:
        opened = in_memory(replace(opened.head, missing=options.missing), opened.format)
    table = opened.head
    if not opened.rows:
        raise InputError(f"{table.name} is empty: it has no rows")
    node, time = table.find(*aliases.NODE), table.find(*aliases.TIME)
    if node and not time and _indexed_by_time(opened, node):
        time = table.columns[0]
    layout = layout or _guess_layout(opened, node, time, id_type)
    if layout == "times":
        signals = _by_time(replace(opened.load(), missing=options.missing), time, id_type, options)
    elif layout == "long":
        signals = _by_reading(opened, node, time, id_type, options)
    else:
        signals = _by_node(opened, node or table.columns[0], id_type, options)
    check_signals(signals, options)
    return signals


def _indexed_by_time(opened: TableSource, node: str) -> bool:
    """Whether row labels without a name are the times of nodes that repeat."""
    labels = opened.head.columns[0]
    if not aliases.is_unnamed(labels):
        return False
    top = opened.partitions[0].top([labels, node]).data
    return is_date(str(top[0][0].as_py())) and first_repeat(one_array(top[1].cast(TEXT))) is not None


def open_node_rows(
    source: Any, what: str, id_type: pa.DataType, options: TextOptions, nodes: pa.Table | None = None
) -> TableSource:
    """Any table; or a pandas Series or a dict, whose keys are nodes."""
    if comes_from(source, "pandas") and source.ndim == 1 and source.index.nlevels == 1:
        source = source.rename_axis("node")
    elif isinstance(source, Mapping) and not any(
        aliases.matches(str(key), aliases.KEY) and np.ndim(value) for key, value in source.items()
    ):
        rows = [np.atleast_1d(np.asarray(row, object)) for row in source.values()]
        if len({row.shape for row in rows}) > 1:
            raise InputError(f"{what}: the nodes have different numbers of values; fill the gaps with NaN")
        columns = [to_arrow(list(column), what) for column in zip(*rows, strict=True)]
        labels = ["value"] if len(columns) == 1 else [f"signal_{index}" for index in range(len(columns))]
        source = pa.table([ids_from_objects(source, what), *columns], names=["node", *labels])
    if (cells := cell_table(source, what, nodes, options.memory_limit)) is not None:
        return in_memory(cells, "raster")
    opened = open_table(source, what, options)
    if nodes is not None and are_links(nodes):
        opened = with_link_ids(opened, nodes)
    elif opened.head.columns == FLOW_COLUMNS:
        raise InputError(
            f"{opened.head.name} holds flows on links, but the graph is read for its nodes; give --on edges"
        )
    opened = without_row_numbers(opened, id_type)
    return in_memory(without_totals_or_units(opened.head), opened.format) if opened.in_memory else opened


def _guess_layout(opened: TableSource, node: str | None, time: str | None, id_type: pa.DataType) -> str:
    table = opened.head
    if node:
        # `node, t` could be one signal named t, and `node, day, night` two.
        is_long = time and len(table.columns) > 2 and (table.find(*aliases.VALUE) or _holds_times(opened, node, time))
        return "long" if is_long else "nodes"
    if time:
        return "times"
    first, *rest = table.columns
    cells = opened.partitions[0].read([first]).data[0]
    label = str(cells[0].as_py())
    if not table.has_header:
        if len(rest) == 1:
            return "nodes"
        if len(rest) == 2 and is_date(label):
            return "long"
    elif pa.types.is_temporal(cells.type) or is_date(label):
        if id_type == TEXT or all(map(_is_integer, rest)):
            return "times"
    elif id_type != TEXT:
        counted = table.columns == [str(index) for index in range(len(rest) + 1)]  # default labels say nothing
        if all(map(_is_integer, rest)) and not counted and (_is_integer(first) or not is_number(label)):
            return "times"
        if not any(map(_is_integer, rest)):
            return "nodes"
    elif not is_number(label) or len(rest) == 1 and table.from_text and label.isdecimal():
        return "nodes"
    raise InputError(
        f"{table.name}: the columns {listed(table.columns)} do not say what a row stands for; {ASK_LAYOUT}"
    )


def _is_integer(cell: str) -> bool:
    return re.fullmatch(r"-?\d+", cell) is not None


def _holds_times(opened: TableSource, node: str, time: str) -> bool:
    data = opened.partitions[0].read([node, time]).data
    dated = pa.types.is_temporal(data[time].type) or is_date(str(data[time][0].as_py()))
    return bool(dated or aliases.matches(time, aliases.TIME[0]) or first_repeat(one_array(data[node].cast(TEXT))))


def _signal_columns(table: Table, skipped: Sequence[str | None], others: Sequence[str] = ()) -> list[str]:
    """The columns that hold numbers. One of words alone, such as a station's name, is left out with a warning."""
    columns = [
        column
        for column in table.columns
        if column not in skipped and not (table.has_header and aliases.is_unnamed(column))
    ]
    if table.has_header and (nameless := [name for name in table.columns[1:] if re.fullmatch(r"column \d+", name)]):
        raise InputError(f"{table.name}: {nameless[0]} has values but no name; name or remove it")
    words = {column for column in columns if column in others or _holds_words(table.data[column], table.missing)}
    if len(words) == len(columns):
        if len(columns) == 1 and columns[0] in others:
            return columns
        if columns and len(table.data):
            try:
                table.numbers(columns)  # names the first cell
            except InputError as error:
                raise InputError(f"{str(error).rstrip('.')}; for readings that are classes, give --labels") from None
        raise InputError(f"{table.name} has no column of numbers among {listed(table.columns)}; classes need --labels")
    if words:
        warn(f"{table.name}: left out {listed(sorted(words))}, as not being signals")
    return [column for column in columns if column not in words]


def _describing_nodes(table: Table) -> list[str]:
    """Row numbers and coordinates, and the columns of a table of picks to which readings were added."""
    pattern = f"index|{aliases.LONGITUDE}|{aliases.LATITUDE}"
    if {"rank", "gain", "mse"} <= set(table.columns):
        pattern += "|rank|gain|mse|x|y"
    return [column for column in table.columns[:20] if aliases.matches(column, pattern)]


def _holds_words(cells: pa.ChunkedArray, missing: str | None = None) -> bool:
    if not is_text(cells.type):
        return bool(
            pa.types.is_temporal(cells.type)
            or pa.types.is_nested(cells.type)
            or (pa.types.is_dictionary(cells.type) and is_text(cells.type.value_type))
        )
    if not len(cells):  # the rows are still on disk
        return True
    if is_number(cells[0].as_py() or ""):
        return False
    gaps = (*MISSING, (missing or "").lower())
    given = [cell.strip() for cell in pc.unique(cells).drop_null().to_pylist() if cell.strip().lower() not in gaps]
    return bool(given) and not any(map(is_number, given))


def _dtype(kinds: list[pa.DataType]) -> type[np.floating]:
    return np.float32 if all(kind in (pa.float32(), pa.float16()) for kind in kinds) else np.float64


def _of_array(name: str, ids: pa.Array, labels: list[str], values: np.ndarray) -> SignalSource:
    node = "__node__"
    table = Table(name, pa.table([ids, *map(pa.array, values.T)], names=[node, *labels]))
    return SignalSource(name, labels, values.dtype.type, ids.type, [table], node)


def _typed(opened: TableSource, columns: list[str]) -> TableSource:
    """Parquet whose numbers are stored as text is read now, since its cells must be seen to be judged."""
    if opened.in_memory or not all(map(is_text, opened.types(*columns))):
        return opened
    return in_memory(opened.load(), opened.format)


def _by_node(opened: TableSource, node: str, id_type: pa.DataType, options: TextOptions) -> SignalSource:
    opened = _typed(opened, [column for column in opened.head.columns if column != node])
    table = replace(opened.head, missing=options.missing)
    columns = _signal_columns(table, [node], _describing_nodes(table))
    dated = all(map(is_date, columns))
    round_time = _rounding(table, dated, options)
    if dated and not round_time:
        columns = snapshots(pa.array(columns), table.name).names
    dtype = _dtype(opened.types(*columns))
    source = SignalSource(table.name, columns, dtype, id_type, opened.partitions, node, options=options)
    if not opened.in_memory and not round_time:
        return source
    source.ids()  # names a repeated node by its lines
    table = replace(opened.load(), missing=options.missing)
    values = table.finite(columns, gaps=True).astype(dtype)
    if round_time:
        found = snapshots(pa.array(columns), table.name, round_time)
        columns, values = found.names, _by_snapshot(values, found)
    elif not table.has_header:
        columns = ["value"] if len(columns) == 1 else [f"signal_{index}" for index in range(len(columns))]
    return _of_array(table.name, match_ids(table.data[node], id_type, table.place), columns, values)


def _rounding(table: Table, has_times: bool, options: TextOptions) -> str | None:
    if options.round_time and not has_times:
        warn(f"{table.name} has no times, so --round-time has no effect on it")
    return options.round_time if has_times else None


def _by_snapshot(values: np.ndarray, found: Snapshots) -> np.ndarray:
    """A column for each snapshot: the mean of the columns whose times round to it."""
    order = np.argsort(found.index, kind="stable")
    values = values[:, order]
    if len(found.names) == len(order):
        return values
    starts = np.flatnonzero(np.diff(found.index[order], prepend=-1))
    counts = np.add.reduceat(~np.isnan(values), starts, axis=1, dtype=values.dtype)
    return np.add.reduceat(np.nan_to_num(values), starts, axis=1) / np.where(counts > 0, counts, np.nan)


def _by_time(table: Table, time: str | None, id_type: pa.DataType, options: TextOptions) -> SignalSource:
    first = table.columns[0]
    if time is None and (
        aliases.is_unnamed(first) or _holds_words(table.data[first]) or (id_type != TEXT and not _is_integer(first))
    ):
        time = first
    clock = _date_and_clock(table)
    if clock:
        table, time = clock
    times = pa.array(np.arange(len(table.data))) if time is None else time_labels(table, time)
    if rows := first_repeat(times):
        raise InputError(
            f"{table.place(rows[1])}: the time {times[rows[0]].as_py()} is also at {table.place(rows[0])}; "
            "keep one row for each time"
        )
    columns, found = (
        _signal_columns(table, [time]),
        snapshots(times, table.name, _rounding(table, time is not None, options)),
    )
    values = table.finite(columns, gaps=True).astype(_dtype([table.data[column].type for column in columns]))
    if totals := total_columns(columns, values, id_type != TEXT):
        warn(f"{table.name}: left out {listed([columns[at] for at in totals])}, as totals and not nodes")
        columns, values = [name for at, name in enumerate(columns) if at not in totals], np.delete(values, totals, 1)
    ids = match_ids(columns, id_type, f"{table.name}, header")
    return _of_array(table.name, ids, found.names, _by_snapshot(values.T, found))


def _date_and_clock(table: Table) -> tuple[Table, str] | None:
    """Join a column of dates and a column of times of day."""
    date, clock = table.find("date"), table.find("time|hour")
    if not (date and clock and len(table.data)):
        return None
    day, hour = (time_labels(table, column).cast(pa.string()) for column in (date, clock))
    hour = pc.replace_substring_regex(pc.replace_substring_regex(hour, r"^(\d\d?)$", r"\1:00"), r"^(\d):", r"0\1:")
    data = table.data.drop_columns([date, clock]).append_column(clock, pc.binary_join_element_wise(day, hour, " "))
    return replace(table, data=data), clock


def _by_reading(
    opened: TableSource, node: str | None, time: str | None, id_type: pa.DataType, options: TextOptions
) -> SignalSource:
    if opened.head.find("date") and opened.head.find("time|hour") and (clock := _date_and_clock(opened.load())):
        opened, time = in_memory(replace(clock[0], missing=options.missing), opened.format), clock[1]
    table = opened.head
    value = table.find(*aliases.VALUE)
    spare = [column for column in table.columns if column not in (node, time, value)]
    spare = (
        [column for column in spare if not aliases.is_unnamed(column)] if table.has_header and time and node else spare
    )
    if len(spare) < [node, time, value].count(None):
        raise InputError(
            f"{table.name}: a row for each reading needs a time, a node and a value, not {listed(table.columns)}"
        )
    time, node = time or spare.pop(0), node or spare.pop(0)
    if value is None:
        spare = _signal_columns(table.read(spare), []) if len(spare) > 1 else spare
        if len(spare) > 1:
            raise InputError(f"{table.name}: any of {listed(spare)} could hold the readings; name that column `value`")
        value = spare[0]
    dtype, partitions = _dtype(opened.types(value)), opened.partitions
    if opened.in_memory:  # all at once, so that every cell has a say in the decimal mark
        data = pa.table({node: table.data[node], time: table.data[time], value: table.finite([value], gaps=True)[:, 0]})
        partitions = [replace(table, data=data)]
    found = [pc.unique(time_labels(partition.read([time]), time)) for partition in partitions]
    times = pc.unique(pa.concat_arrays([labels.cast(found[0].type) for labels in found]))
    ordered = snapshots(times, table.name, options.round_time)
    long = LongColumns(time, value, times, ordered.index)
    return SignalSource(table.name, ordered.names, dtype, id_type, partitions, node, long, options)
