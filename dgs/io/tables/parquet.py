"""Parquet files, opened by their metadata and read partition by partition."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.parquet as pq

from dgs.io.paths import Location
from dgs.io.tables.table import Table, headings

PARTITION_ROWS = 1 << 20


@dataclass(frozen=True)
class RowGroups:
    """Consecutive row groups of one file."""

    location: Location
    groups: range
    first: int  # the number of the first row in its file, from 1
    rows: int

    def read(self, columns: Sequence[str]) -> Table:
        with self.location.reading(), self.location.fs.open_input_file(self.location.path) as file:
            parquet = pq.ParquetFile(file)
            stored = parquet.schema_arrow.names
            as_stored = dict(zip(headings(stored, self.location.name), stored, strict=True))
            wanted = [as_stored[column] for column in columns]
            data = parquet.read_row_groups(self.groups, wanted).select(wanted)
        return Table(self.location.name, data.rename_columns(columns), self.first)


def open_files(files: Sequence[Location]) -> list[tuple[Table, list[RowGroups]]]:
    """For each file, a table of its columns without rows, and its partitions."""
    with ThreadPoolExecutor(16) as pool:  # an object store answers slowly, but many requests at once
        return list(pool.map(_open_file, files))


def _open_file(location: Location) -> tuple[Table, list[RowGroups]]:
    with location.reading(), location.fs.open_input_file(location.path) as file:
        parquet = pq.ParquetFile(file)
        schema, metadata = parquet.schema_arrow, parquet.metadata
    sizes = [metadata.row_group(group).num_rows for group in range(metadata.num_row_groups)]
    partitions, start, first, rows = [], 0, 1, 0
    for stop, size in enumerate(sizes, 1):
        rows += size
        if rows and (stop == len(sizes) or rows + sizes[stop] > PARTITION_ROWS):
            partitions.append(RowGroups(location, range(start, stop), first, rows))
            start, first, rows = stop, first + rows, 0
    empty = pa.Table.from_batches([], schema).rename_columns(headings(schema.names, location.name))
    return Table(location.name, empty), partitions
