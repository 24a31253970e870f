"""Reconstructed signals as tables, a bounded number of values at a time."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pyarrow as pa

from dgs.core.progress import progress_bar
from dgs.estimation.classes import ClassEstimator
from dgs.models.protocol import Estimator
from dgs.parallel.blocks import Block, Blocks
from dgs.store import gis
from dgs.store.files import Stage
from dgs.store.geometry import NodeGeometry
from dgs.store.output import Output
from dgs.store.parts import part_name
from dgs.store.tables import is_csv, table_kind, write_csv, write_parquet

RECONSTRUCTION = table_kind("a reconstruction")
_CHUNK_VALUES = 2**23

# A row for each node, with the estimates or their standard deviations; or a row for each node and signal, with both.
Contents = Literal["mean", "std", "long", "probabilities"]


@dataclass(frozen=True, eq=False)
class SignalTable:
    estimator: Estimator
    contents: Contents = "mean"

    @classmethod
    def of(cls, estimator: Estimator, contents: Contents) -> "SignalTable":
        if contents != "probabilities":
            return cls(estimator, contents)
        assert isinstance(estimator, ClassEstimator)
        return cls(estimator.probabilities)

    def at(self, block: Block, rows: np.ndarray) -> np.ndarray:
        """`rows` by signals; a long table has the mean and the standard deviation along a third axis."""
        if self.contents == "long":
            return np.stack([self.estimator.mean(block, rows=rows), self.estimator.std(block, rows=rows)], axis=-1)
        return (self.estimator.std if self.contents == "std" else self.estimator.mean)(block, rows=rows)

    def table(self, ids: pa.Array, values: np.ndarray) -> pa.Table:
        names = self.estimator.names
        if isinstance(self.estimator, ClassEstimator):
            return pa.table(
                [ids, self.estimator.classes.take(values[:, 0].astype(int))], ["node", *column_names(names)]
            )
        if self.contents != "long":
            return pa.table([ids, *_columns(values)], ["node", *column_names(names)])
        nodes, signals = np.divmod(np.arange(len(ids) * len(names)), len(names))
        labels = [pa.array(names, pa.large_string()).take(signals), ids.take(nodes)]
        return pa.table([*labels, *_columns(values.reshape(-1, 2))], ["signal", "node", "value", "std"])

    def chunk_rows(self, width: int) -> int:
        per_node = len(self.estimator.names) * (6 if self.contents == "long" else 1)
        return max(1024, _CHUNK_VALUES // max(per_node, width))


@dataclass(frozen=True, eq=False)
class _Cursor:
    """A block's rows in the order of their ids."""

    signals: SignalTable
    order: np.ndarray
    sorted_index: np.ndarray


def column_names(names: list[str]) -> list[str]:
    """The signals' names, but that the ids' column keeps `node` to itself."""
    free = next(name for number in itertools.count(1) if (name := f"node_{number}") not in names)
    return [free if name == "node" else name for name in names]


def in_id_order(blocks: Blocks, signals: SignalTable) -> Iterator[tuple[pa.Array, np.ndarray]]:
    """Ids and values, for one range of the sorted ids after another."""
    step = min(blocks.map(_begin, signals))
    with progress_bar("nodes estimated", blocks.nodes) as bar:
        for start in range(0, blocks.nodes, step):
            found = [part for part in blocks.map(_between, start, start + step) if part is not None]
            sorted_index, ids, values = zip(*found, strict=True)
            order = np.argsort(np.concatenate(sorted_index))
            yield pa.concat_arrays(ids).take(order), np.concatenate(values)[order]
            bar.advance(len(order))


def write_signals(blocks: Blocks, signals: SignalTable, output: Output, geometry: NodeGeometry | None = None) -> None:
    """With `geometry`, as a GIS layer."""
    if output.is_folder:
        output.need_access(blocks.workers)
        blocks.map(_write_part, signals, output.stage)
        return
    tables = (signals.table(*chunk) for chunk in in_id_order(blocks, signals))
    if geometry is not None:
        gis.write_layer(output, RECONSTRUCTION.noun, tables, geometry)
    else:
        write = write_csv if is_csv(output.target) else write_parquet
        write(output.stage, RECONSTRUCTION.noun, tables)


def _columns(values: np.ndarray) -> list[pa.Array]:
    return [pa.array(column, from_pandas=True) for column in np.ascontiguousarray(values.T)]


def _begin(block: Block, signals: SignalTable) -> int:
    order = np.argsort(block.sorted_index)
    block.state.put(_Cursor(signals, order, block.sorted_index[order]))
    return signals.chunk_rows(block.u.shape[1])


def _between(block: Block, start: int, stop: int) -> tuple[np.ndarray, pa.Array, np.ndarray] | None:
    cursor = block.state[_Cursor]
    rows = cursor.order[slice(*np.searchsorted(cursor.sorted_index, [start, stop]))]
    return (block.sorted_index[rows], block.ids.take(rows), cursor.signals.at(block, rows)) if len(rows) else None


def _write_part(block: Block, signals: SignalTable, stage: Stage) -> None:
    step = signals.chunk_rows(block.u.shape[1])
    chunks = np.split(np.argsort(block.sorted_index), range(step, len(block), step))
    tables = (signals.table(block.ids.take(rows), signals.at(block, rows)) for rows in chunks)
    write_parquet(stage, RECONSTRUCTION.noun, tables, part_name("", block.index))
