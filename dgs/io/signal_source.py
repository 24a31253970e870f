"""Signals that are read share by share, keeping only the nodes that are asked for."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dgs.core.errors import InputError
from dgs.io import limits
from dgs.io.ids import first_repeat, match_ids, one_array, refuse_repeats
from dgs.io.numbers import first_true
from dgs.io.table import Table
from dgs.io.tables import Share

_COLUMNS_AT_ONCE = 8  # of a share of a million rows: 64 MiB
ASK_LAYOUT = "name the columns `node` and `time`, or give --layout nodes, times or long (a row for each reading)"


@dataclass(frozen=True, eq=False)
class SignalSource:
    """Signals that are read only when, and where, their rows are asked for. It pickles."""

    name: str
    names: list[str]
    dtype: type[np.floating]
    id_type: pa.DataType
    shares: Sequence[Share]
    node: str
    # A row for each reading: its columns of time and value, and the times that `names` stand for.
    long: tuple[str, str, pa.Array] | None = None

    def ids(self) -> pa.Array:
        """Every node that has a row, sorted."""
        found = pa.array([], self.id_type)
        for share in self.shares:
            table = share.read([self.node])
            ids = self._ids(table)
            known, found = len(found), pa.concat_arrays([found, ids])
            if self.long:
                found = pc.unique(found)
            elif known == 0:
                refuse_repeats(ids, table.place, f"keep one row for each node; or, if rows are times, {ASK_LAYOUT}")
        if rows := first_repeat(found):
            raise InputError(f"{self.name}: node {found[rows[0]].as_py()!r} has two rows; keep one")
        return found.sort()

    def rows_for(self, ids: pa.Array) -> np.ndarray:
        """The signals at these distinct nodes, with NaN for a gap and for a node that has no row."""
        shape = (len(ids), len(self.names))
        need = shape[0] * shape[1] * np.dtype(self.dtype).itemsize
        limits.check_memory(self.name, f"{shape[0]:,} nodes by {shape[1]:,} signals", need, "use fewer signals")
        values = np.full(shape, np.nan, self.dtype)
        for share in self.shares:
            targets = pc.index_in(self._ids(share.read([self.node])), ids)
            rows = np.flatnonzero(np.asarray(targets.is_valid()))
            if len(rows):
                fill = self._fill_long if self.long else self._fill_columns
                fill(values, share, rows, np.asarray(targets.drop_null(), np.int64))
        return values

    def _ids(self, table: Table) -> pa.Array:
        return match_ids(table.data[self.node], self.id_type, table.place)

    def _fill_columns(self, values: np.ndarray, share: Share, rows: np.ndarray, targets: np.ndarray) -> None:
        for start in range(0, len(self.names), _COLUMNS_AT_ONCE):
            span = slice(start, start + _COLUMNS_AT_ONCE)
            values[targets, span] = share.read(self.names[span]).take(rows).finite(self.names[span], gaps=True)

    def _fill_long(self, values: np.ndarray, share: Share, rows: np.ndarray, targets: np.ndarray) -> None:
        assert self.long
        time, value, times = self.long
        table = share.read([time, value]).take(rows)
        readings = table.finite([value], gaps=True)[:, 0].astype(self.dtype)
        given = np.flatnonzero(~np.isnan(readings))
        columns = np.asarray(pc.index_in(time_labels(table, time).cast(times.type), times))
        cells, readings = (targets[given], columns[given]), readings[given]
        earlier = values[cells]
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
