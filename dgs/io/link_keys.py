"""Tables whose rows name links: by their id, by an attribute that tells them apart, or by their two ends."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dgs.core.errors import InputError, warn
from dgs.io.ids import id_type_of, match_ids
from dgs.io.tables import aliases
from dgs.io.tables.edge_columns import named_ends
from dgs.io.tables.margins import without_totals_or_units
from dgs.io.tables.source import TableSource, in_memory
from dgs.io.tables.table import Table

_LINK = "(link|edge|pipe|segment|street|branch|line)(id)?"


def with_link_ids(opened: TableSource, links: pa.Table) -> TableSource:
    """The table with a `node` column in place of whatever names its links. `links` is the run's node table."""
    head = opened.head
    ends = list(named_ends(head) or ())
    key = "node" if "node" in head.columns else _shared_key(head, links, ends)
    named = next((column for column in head.columns if aliases.matches(column, _LINK)), None)
    if not ends and (key == "node" or not (key or named)):
        return opened
    table = without_totals_or_units(opened.load())
    if key not in (None, "node"):
        rows = _rows_by_key(table, str(key), links)
    elif key is None and ends:
        rows = _rows_by_ends(table, ends, links)
    else:
        if key is None and "id" in links.column_names and not links["id"].equals(links["node"]):
            warn(f"{table.name}: {named!r} is read as the run's ids; if it holds the links' attribute `id`, name it so")
        return _keyed(table, table.data[key or named], [key or named, *ends], opened.format)
    if (unknown := rows < 0).any():
        columns, first = [key] if key else ends, int(unknown.argmax())
        cells = " and ".join(f"{column} {table.data[column][first].as_py()}" for column in columns)
        if unknown.all():
            raise InputError(f"{table.place(first)}: no link has {cells}, and no other row matches one; check the file")
        warn(f"{table.place(first)}: no link has {cells}. Such rows ({unknown.sum():,} in all) were left out")
    return _keyed(table.where(~unknown), links["node"].take(rows[~unknown]), [key, named, *ends], opened.format)


def _keyed(table: Table, ids: pa.ChunkedArray, keys: list[str | None], format: str) -> TableSource:
    data = table.data.select([column for column in table.columns if column not in keys])
    return in_memory(replace(table, data=data.add_column(0, "node", ids)), format)


def _shared_key(table: Table, links: pa.Table, ends: list[str]) -> str | None:
    """A column that looks like an id, and is also an attribute in which all links differ."""
    for column in table.columns:
        like_id = column == table.columns[0] or aliases.matches(column, "|".join([_LINK, *aliases.NODE]))
        if like_id and column not in ends and column in links.column_names:
            values = links[column]
            plain = pa.types.is_integer(values.type) or values.type in (pa.string(), pa.large_string())
            if plain and pc.count_distinct(values).as_py() == len(values):
                return column
    return None


def _like(table: Table, column: str, values: pa.ChunkedArray) -> tuple[pa.Array, pa.Array]:
    """The column and the values, in one type."""
    kind = id_type_of([values.type], table.name)
    return match_ids(table.data[column], kind, table.place), values.cast(kind).combine_chunks()


def _rows_by_key(table: Table, key: str, links: pa.Table) -> np.ndarray:
    return np.asarray(pc.index_in(*_like(table, key, links[key])).fill_null(-1))


def _rows_by_ends(table: Table, ends: list[str], links: pa.Table) -> np.ndarray:
    """Parallel links can be told apart only if the table lists all links in their order, as a file of flows does."""
    (src, link_src), (dst, link_dst) = _like(table, ends[0], links["src"]), _like(table, ends[1], links["dst"])
    if src.equals(link_src) and dst.equals(link_dst):
        return np.arange(len(links))
    junctions = pc.unique(pa.chunked_array([link_src, link_dst]))

    def code(*pair: pa.Array) -> np.ndarray:
        first, second = (np.asarray(pc.index_in(end, junctions).fill_null(len(junctions)), np.int64) for end in pair)
        return first * (len(junctions) + 1) + second

    pairs, rows, counts = np.unique(code(link_src, link_dst), return_index=True, return_counts=True)
    forward, backward = code(src, dst), code(dst, src)
    turned = ~np.isin(forward, pairs) & np.isin(backward, pairs) & ~np.isin(backward, forward)
    if turned.any():
        warn(
            f"{table.place(int(turned.argmax()))}: the link runs the other way. Such rows ({turned.sum():,} in all) "
            "are matched to it, with their values unchanged"
        )
    found = np.asarray(pc.index_in(np.where(turned, backward, forward), pa.array(pairs)).fill_null(-1))
    if (parallel := (found >= 0) & (counts[found] > 1)).any():
        row = int(parallel.argmax())
        raise InputError(
            f"{table.place(row)}: {counts[found[row]]} links join {src[row].as_py()} to {dst[row].as_py()}; "
            "give each row its link's id, in a column `node`"
        )
    return np.where(found >= 0, rows[found], -1)
