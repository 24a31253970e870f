"""Signals that are read partition by partition, keeping only the nodes that are asked for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dgs.core.errors import InputError
from dgs.io import limits
from dgs.io.ids import first_repeat, match_ids, one_array, refuse_repeats
from dgs.io.numbers import first_true
from dgs.io.options import AS_FOUND, TextOptions
from dgs.io.tables.source import Partition
from dgs.io.tables.table import Table

_CELLS_AT_ONCE = 1 << 23  # 64 MiB
ASK_LAYOUT = "name the columns `node` and `time`, or give --layout nodes, times or long (a row for each reading)"


@dataclass(frozen=True, eq=False)
class LongColumns:
    """Where a table with a row for each reading keeps them."""

    time: str
    value: str
    labels: pa.Array  # the distinct times, as stored
    snapshot: np.ndarray  # of each label


@dataclass(frozen=True, eq=False)
class Ids:
    ids: pa.Array  # distinct
    values: None = None


@dataclass(frozen=True, eq=False)
class IdPartition:
    partition: Partition
    node: str
    id_type: pa.DataType
    repeats: bool  # whether a node may have several rows

    def read(self) -> Ids:
        table = self.partition.read([self.node])
        ids = match_ids(table.data[self.node], self.id_type, table.place)
        if self.repeats:
            return Ids(pc.unique(ids))
        refuse_repeats(ids, table.place, f"keep one row for each node; or, if rows are times, {ASK_LAYOUT}")
        return Ids(ids)


@dataclass(frozen=True, eq=False)
class SignalSource:
    """Signals that are read only when, and where, their rows are asked for. It pickles."""

    name: str
    names: list[str]
    dtype: type[np.floating]
    id_type: pa.DataType
    partitions: Sequence[Partition]
    node: str
    long: LongColumns | None = None
    options: TextOptions = AS_FOUND

    @property
    def id_partitions(self) -> list[IdPartition]:
        return [IdPartition(each, self.node, self.id_type, self.long is not None) for each in self.partitions]

    def ids(self) -> pa.Array:
        """Every node that has a row, sorted."""
        found = [pa.array([], self.id_type)]
        for partition in self.id_partitions:
            found.append(partition.read().ids)
            if self.long:
                found = [pc.unique(pa.concat_arrays(found))]
        ids = pa.concat_arrays(found)
        if rows := first_repeat(ids):
            raise self.two_rows(ids[rows[0]].as_py())
        return ids.sort()

    def two_rows(self, node: object) -> InputError:
        return InputError(f"{self.name}: node {node!r} has two rows; keep one")

    def rows_for(self, ids: pa.Array) -> np.ndarray:
        """The signals at these distinct nodes, with NaN for a gap and for a node that has no row."""
        shape = (len(ids), len(self.names))
        need = shape[0] * shape[1] * np.dtype(self.dtype).itemsize
        what = f"{shape[0]:,} nodes by {shape[1]:,} signals"
        limits.check_memory(self.name, what, need, "use fewer signals", self.options.memory_limit)
        values = np.full(shape, np.nan, self.dtype)
        counts = np.zeros(shape, np.int32) if self.long and self.options.round_time else None
        for partition in self.partitions:
            found = pc.index_in(self._ids(partition.read([self.node])), ids)
            rows, targets = np.flatnonzero(np.asarray(found.is_valid())), np.asarray(found.drop_null(), np.int64)
            if len(rows) and self.long:
                self._fill_long(values, counts, partition, rows, targets)
            elif len(rows):
                step = max(8, _CELLS_AT_ONCE // len(found))
                for span in (slice(start, start + step) for start in range(0, len(self.names), step)):
                    columns = self.names[span]
                    values[targets, span] = self._read(partition, columns).take(rows).finite(columns, gaps=True)
        return values if counts is None else np.divide(values, np.maximum(counts, 1), out=values)

    def _read(self, partition: Partition, columns: Sequence[str]) -> Table:
        return replace(partition.read(columns), missing=self.options.missing, decimal=self.options.decimal)

    def _ids(self, table: Table) -> pa.Array:
        return match_ids(table.data[self.node], self.id_type, table.place)

    def _fill_long(
        self, values: np.ndarray, counts: np.ndarray | None, partition: Partition, rows: np.ndarray, targets: np.ndarray
    ) -> None:
        """With `counts`, readings of one node and snapshot are summed and counted. Without, they must agree."""
        assert self.long
        table = self._read(partition, [self.long.time, self.long.value]).take(rows)
        readings = table.finite([self.long.value], gaps=True)[:, 0].astype(self.dtype)
        given = np.flatnonzero(~np.isnan(readings))
        labels = time_labels(table, self.long.time).cast(self.long.labels.type)
        columns = self.long.snapshot[np.asarray(pc.index_in(labels, self.long.labels))]
        cells, readings = (targets[given], columns[given]), readings[given]
        earlier = values[cells]
        if counts is not None:
            values[cells] = np.nan_to_num(earlier)
            np.add.at(values, cells, readings)
            np.add.at(counts, cells, 1)
            return
        values[cells] = readings
        if (clash := (values[cells] != readings) | (~np.isnan(earlier) & (earlier != readings))).any():
            row = int(given[clash.argmax()])
            raise InputError(
                f"{table.place(row)}: this node has another reading for {self.names[columns[row]]!r}; keep one"
            )


def time_labels(table: Table, time: str) -> pa.Array:
    labels = table.data[time]
    if pa.types.is_dictionary(labels.type):
        labels = labels.cast(labels.type.value_type)
    if (row := first_true(pc.is_null(labels, nan_is_null=True))) is not None:
        raise InputError(
            f"{table.place(row)}: the time is missing; fill it in, or remove the row if it holds units or totals"
        )
    return one_array(labels)
