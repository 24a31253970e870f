"""A node table too large for the driver. It stays in its files, and is read a partition or a column at a time."""

import hashlib
import pickle
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

LARGE_ROWS = 1 << 20
_FEW_VALUES = 1024

IdReader = Callable[[], pa.Array]


class NodePartition(Protocol):
    """It pickles."""

    def read(self, columns: Sequence[str]) -> pa.Table: ...


@dataclass(frozen=True, eq=False)
class LargeNodeTable:
    """It has the part of `pa.Table`'s interface that tells of a table, or takes some of its columns."""

    schema: pa.Schema
    partitions: Sequence[NodePartition]
    rows: int

    def __len__(self) -> int:
        return self.rows

    @property
    def column_names(self) -> list[str]:
        return list(self.schema.names)

    @property
    def num_columns(self) -> int:
        return len(self.schema)

    def __getitem__(self, column: str) -> pa.ChunkedArray:
        return self.select([column])[column]

    def select(self, columns: Sequence[str]) -> pa.Table:
        return pa.concat_tables(pieces(self, list(columns))).replace_schema_metadata(self.schema.metadata)

    def id_readers(self) -> list[IdReader]:
        """For the workers. They read the coordinates too, so that a bad one is refused before the work."""
        columns = [name for name in ("node", "x", "y") if name in self.column_names]
        return [partial(_ids, partition, columns) for partition in self.partitions]

    def replace_schema_metadata(self, metadata: dict[bytes, str]) -> "LargeNodeTable":
        return replace(self, schema=self.schema.with_metadata(metadata))


NodeTable: TypeAlias = pa.Table | LargeNodeTable


def pieces(nodes: NodeTable, columns: Sequence[str]) -> Iterator[pa.Table]:
    """Its rows in order, some at a time."""
    if isinstance(nodes, LargeNodeTable):
        yield from (partition.read(columns) for partition in nodes.partitions)
        pa.default_memory_pool().release_unused()
    else:
        yield nodes.select(columns)


def whole(nodes: NodeTable) -> pa.Table:
    return nodes.select(nodes.column_names)


def sample_of(nodes: NodeTable, columns: Sequence[str]) -> pa.Table:
    """All rows of a small table. Of a large one, evenly spaced rows, and one for each value of a column with few."""
    step, parts = -(-len(nodes) // LARGE_ROWS) if isinstance(nodes, LargeNodeTable) else 1, []
    for piece in pieces(nodes, columns):
        kept = np.arange(len(piece)) % step == 0
        for column in piece.columns if step > 1 else ():
            if not pa.types.is_nested(column.type) and len(distinct := column.unique()) <= _FEW_VALUES:
                cells = column.cast(column.type.value_type) if pa.types.is_dictionary(column.type) else column
                kept[pc.index_in(distinct.cast(cells.type), cells)] = True
        parts.append(piece.filter(kept))
    return pa.concat_tables(parts)


def digest_of(nodes: NodeTable, columns: Sequence[str]) -> str:
    digest = hashlib.sha256()
    for piece in pieces(nodes, columns):
        digest.update(pickle.dumps(piece))
    return digest.hexdigest()


def rows_for(nodes: NodeTable, ids: pa.Array | pa.ChunkedArray, columns: Sequence[str] | None = None) -> pa.Table:
    """The node table's row for each id; a row of nulls where it has none."""
    columns = nodes.column_names if columns is None else ["node", *columns]
    found = pa.concat_tables(each.filter(pc.is_in(each["node"], ids)) for each in pieces(nodes, columns))
    return found.take(pc.index_in(ids, found["node"])).replace_schema_metadata(nodes.schema.metadata)


def listed_among(nodes: NodeTable, ids: pa.Array) -> pa.Array:
    """The table's ids that are among these, in its order."""
    found = [each["node"].filter(pc.is_in(each["node"], ids)) for each in pieces(nodes, ["node"])] if len(ids) else []
    return pa.concat_arrays([ids[:0], *(chunk for each in found for chunk in each.chunks)])


def _ids(partition: NodePartition, columns: Sequence[str]) -> pa.Array:
    return partition.read(columns)["node"].combine_chunks()
