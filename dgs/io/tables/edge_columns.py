"""Tables of edges: which columns hold the ends and the weight."""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dgs.core.errors import InputError, warn
from dgs.io.edges import Edges, EdgeSource, cut
from dgs.io.ids import TEXT, id_type_of, match_ids
from dgs.io.options import ReadOptions
from dgs.io.tables import aliases
from dgs.io.tables.source import Partition, TableSource
from dgs.io.tables.table import Table, listed
from dgs.io.weights import MEANINGS, weighted


@dataclass(frozen=True)
class EdgeColumns:
    src: str
    dst: str
    weight: str | None
    meaning: str

    def edges(self, table: Table, id_type: pa.DataType | None = None) -> Edges:
        if id_type is None:
            src, dst = table.ids(self.src, self.dst)
        else:
            src, dst = (match_ids(table.data[column], id_type, table.place) for column in (self.src, self.dst))
        values = None if self.weight is None else table.numbers([self.weight])[:, 0]
        return weighted(src, dst, values, self.meaning, table.place)


@dataclass(frozen=True, eq=False)
class TablePiece:
    partition: Partition
    columns: EdgeColumns
    id_type: pa.DataType

    def read(self) -> Edges:
        wanted = [self.columns.src, self.columns.dst, self.columns.weight]
        return self.columns.edges(self.partition.read([column for column in wanted if column]), self.id_type)


def from_table(source: TableSource, options: ReadOptions) -> EdgeSource:
    table = source.head
    columns = _choose_columns(table, options)
    chosen = {"from": columns.src, "to": columns.dst, "weight": columns.weight}
    understood = {
        "format": source.format,
        "columns": ", ".join(f"{role}: {column}" for role, column in chosen.items() if column),
        "weights": MEANINGS[columns.meaning],
    }
    if unused := [column for column in table.columns if column not in chosen.values() and not column.startswith("__")]:
        understood["unused columns"] = listed(unused)
    if source.in_memory:
        edges = columns.edges(table)
        if table.from_text and edges.src.type == TEXT:
            _check_text_ids(table, edges)
        elif table.from_text and not table.has_header:
            _check_counts(table, edges)
        return cut(table.name, edges, understood)
    id_type = id_type_of(source.types(columns.src, columns.dst), table.name)
    pieces = [TablePiece(partition, columns, id_type) for partition in source.partitions]
    return EdgeSource(table.name, pieces, id_type, source.rows, None, understood)


def _check_text_ids(table: Table, edges: Edges) -> None:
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
    if words.sum() == 1 and len(words) > 2:
        warn(
            f"{table.place(int(words.argmax()))}: only this row has an id that is no integer, "
            "so all ids are read as text"
        )


def _check_counts(table: Table, edges: Edges) -> None:
    """Point out a first line that may give the numbers of nodes and edges, as in lists for programming contests."""
    src, dst = np.asarray(edges.src), np.asarray(edges.dst)
    if len(src) > 2 and dst[0] == len(src) - 1 and 0 <= src[0] - max(src[1:].max(), dst[1:].max()) <= 1:
        warn(
            f"{table.place(0)}: '{src[0]} {dst[0]}' is read as an edge, but it equals the numbers of nodes and edges. "
            "If it is no edge, remove the line or give --header"
        )


def named_ends(table: Table) -> tuple[str, str] | None:
    """The two columns whose names say that they are the ends of an edge."""
    src, dst = (
        [column for column in table.columns if aliases.matches(column, side)] for side in (aliases.SRC, aliases.DST)
    )
    for sides in ((src, dst), _twins(table.columns)):
        if len(sides[0]) == len(sides[1]) == 1:
            return sides[0][0], sides[1][0]
    for pair in (("src", "dst"), ("source", "target"), ("from", "to"), ("u", "v")):
        found = [column for word in pair for column in table.columns if column.casefold() == word]
        if len(found) == 2:
            return found[0], found[1]
    return None


def _twins(columns: list[str]) -> tuple[list[str], list[str]]:
    """Names that differ only in a word for the direction, like `from_city` and `to_city`."""
    src, dst = (
        {match[2]: column for column in columns if (match := re.fullmatch(f"({words})(.+)", column.casefold()))}
        for words in (aliases.FROM_WORDS, "destination|" + aliases.TO_WORDS)
    )
    rests = [rest for rest in src if rest in dst and not aliases.matches(rest, "|".join([*aliases.TIME, aliases.AXES]))]
    return [src[rest] for rest in rests], [dst[rest] for rest in rests]


def _choose_columns(table: Table, options: ReadOptions) -> EdgeColumns:
    weight = None if options.weight_column is None else table.named(options.weight_column, "--weight-column")
    src, dst = _choose_ends(table, options, weight)
    if len({src, dst, weight}) < 3:
        raise InputError(f"{table.name}: --src-column, --dst-column and --weight-column must name different columns")
    if options.weights == "none":
        return EdgeColumns(src, dst, None, "none")
    weight = weight or _choose_weight(table, [column for column in table.columns if column not in (src, dst)], options)
    if weight is None:
        return EdgeColumns(src, dst, None, "none")
    return EdgeColumns(src, dst, weight, options.weights or meaning_of(weight))


def meaning_of(column: str) -> str:
    return "distance" if aliases.matches(column, aliases.DISTANCE) else "similarity"


def _choose_ends(table: Table, options: ReadOptions, weight: str | None) -> tuple[str, str]:
    src = None if options.src_column is None else table.named(options.src_column, "--src-column")
    dst = None if options.dst_column is None else table.named(options.dst_column, "--dst-column")
    if src and dst:
        return src, dst
    ends = named_ends(table)
    if ends is None:
        rest = [column for column in table.columns if column != weight]
        if table.has_header:
            rest = [column for column in rest if not aliases.is_unnamed(column)]
            weights = "|".join([aliases.WEIGHT, aliases.SIMILARITY, aliases.DISTANCE])
            rest = [column for column in rest if not aliases.matches(column, weights)]
        if len(rest) == 2 or (len(rest) > 2 and (not table.has_header or rest == ["0", "1", "2"])):
            ends = rest[0], rest[1]
    if ends is None:
        more = "; or --delimiter, if the columns were not split rightly" if table.from_text else ""
        raise InputError(
            f"{table.name}: the two ends of an edge are not evident among the columns {listed(table.columns)}; "
            f"give --src-column and --dst-column{more}"
        )
    return src or ends[ends[0] == dst], dst or ends[ends[1] != src]


def weight_by_name(candidates: list[str], name: str) -> str | None:
    for pattern in (aliases.WEIGHT, f"{aliases.SIMILARITY}|{aliases.DISTANCE}"):
        found = [column for column in candidates if aliases.matches(column, pattern)]
        if len(found) > 1:
            raise InputError(
                f"{name}: any of {listed(found)} could be the weight; give --weight-column or --weights none"
            )
        if found:
            return found[0]
    return None


def _choose_weight(table: Table, rest: list[str], options: ReadOptions) -> str | None:
    rest = [column for column in rest if not (table.has_header and aliases.is_unnamed(column))]
    if table.has_header and rest != ["2"]:  # 0, 1, 2 are the default labels of pandas, not names
        if found := weight_by_name(rest, table.name):
            return found
        if options.weights is None:
            labels = f"{aliases.KEY}|key|index|edgeid"
            rest = [column for column in rest if not aliases.matches(column, labels)]
            if numeric := [column for column in rest if _holds_numbers(table, column)]:
                warn(f"{table.name}: every edge counts 1; to weight them by {listed(numeric, 3)}, give --weight-column")
            return None
    if len(rest) > 1:
        raise InputError(
            f"{table.name}: any of {listed(rest)} could be the weight; give --weight-column or --weights none"
        )
    if rest and options.weights is None and len(table.data) and _holds_times(table, rest[0]):
        raise InputError(
            f"{table.place(0)}: the third column looks like Unix times; "
            "give --weights none to ignore it, or --weights similarity"
        )
    return rest[0] if rest else None


def _holds_numbers(table: Table, column: str) -> bool:
    cells = table.data[column]
    if table.from_text:
        return bool(pc.all(pc.match_substring_regex(cells[:100], r"^[\d.,eE+-]+$")).as_py())
    return bool(pa.types.is_floating(cells.type) or pa.types.is_integer(cells.type))


def _holds_times(table: Table, column: str) -> bool:
    pattern = r"^([6-9]\d{8}|1\d{9})(\d{3})?$"  # 1989 to 2033, in seconds or milliseconds
    return table.from_text and bool(pc.all(pc.match_substring_regex(table.data[column][:1000], pattern)).as_py())
