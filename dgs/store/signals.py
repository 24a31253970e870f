"""Reconstructed signals as tables, a bounded number of values at a time."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from dgs.estimation.estimator import Estimator
from dgs.estimation.least_squares import LeastSquares
from dgs.parallel.blocks import Block, Blocks
from dgs.store.files import Stage
from dgs.store.output import Output
from dgs.store.parts import part_name
from dgs.store.tables import is_csv, table_kind, write_csv, write_parquet

RECONSTRUCTION = table_kind("a reconstruction")
_CHUNK_VALUES = 2**23


@dataclass(frozen=True, eq=False)
class Estimates:
    """The estimates, or their standard deviations."""

    estimator: Estimator | LeastSquares
    std: bool = False

    def at(self, block: Block, rows: np.ndarray) -> np.ndarray:
        return (self.estimator.std if self.std else self.estimator.estimate)(block, rows=rows)

    def table(self, ids: pa.Array, values: np.ndarray) -> pa.Table:
        columns = [pa.array(column, from_pandas=True) for column in np.ascontiguousarray(values.T)]
        return pa.table([ids, *columns], ["node", *self.estimator.names])

    def chunk_rows(self, width: int) -> int:
        return max(1024, _CHUNK_VALUES // max(len(self.estimator.names), width))


def in_id_order(blocks: Blocks, signals: Estimates) -> Iterator[tuple[pa.Array, np.ndarray]]:
    """Ids and values, for one range of ranks after another."""
    step = min(blocks.map(_begin, signals))
    for start in range(0, blocks.nodes, step):
        found = [share for share in blocks.map(_between, start, start + step) if share is not None]
        sorted_index, ids, values = zip(*found, strict=True)
        order = np.argsort(np.concatenate(sorted_index))
        yield pa.concat_arrays(ids).take(order), np.concatenate(values)[order]


def write_signals(blocks: Blocks, signals: Estimates, output: Output) -> None:
    if output.is_folder:
        output.need_access(blocks.workers)
        blocks.map(_write_part, signals, output.stage)
    else:
        write = write_csv if is_csv(output.target) else write_parquet
        write(output.stage, RECONSTRUCTION.noun, (signals.table(*chunk) for chunk in in_id_order(blocks, signals)))


def _begin(block: Block, signals: Estimates) -> int:
    order = np.argsort(block.sorted_index)
    block.scratch["signals"] = signals, order, block.sorted_index[order]
    return signals.chunk_rows(block.u.shape[1])


def _between(block: Block, start: int, stop: int) -> tuple[np.ndarray, pa.Array, np.ndarray] | None:
    signals, order, sorted_index = block.scratch["signals"]
    rows = order[slice(*np.searchsorted(sorted_index, [start, stop]))]
    return (block.sorted_index[rows], block.ids.take(rows), signals.at(block, rows)) if len(rows) else None


def _write_part(block: Block, signals: Estimates, stage: Stage) -> None:
    step = signals.chunk_rows(block.u.shape[1])
    chunks = np.split(np.argsort(block.sorted_index), range(step, len(block), step))
    tables = (signals.table(block.ids.take(rows), signals.at(block, rows)) for rows in chunks)
    write_parquet(stage, RECONSTRUCTION.noun, tables, part_name("", block.index))
