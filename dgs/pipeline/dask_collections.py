"""A result's rows as lazy Dask collections. Each task gets its block where it is kept, and never from the driver."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa

from dgs.parallel.blocks import Block
from dgs.pipeline.block_stores import BlockReaders

Values = Callable[[Block], np.ndarray]  # a row for each of the block's nodes; it pickles
_SORTED_INDEX = "sorted_index"


def to_dataframe(readers: BlockReaders, values: Values, names: list[str], sort: bool) -> Any:
    """`node` and a column for each of `names`. The index is a node's position among the sorted ids."""
    return _frame(readers, values, len(names), sort).rename(columns=dict(zip(_labels(len(names)), names, strict=True)))


def to_array(readers: BlockReaders, values: Values, width: int) -> Any:
    """In the order of the sorted ids."""
    frame = _frame(readers, values, width, sort=True)[_labels(width)]
    return frame.to_dask_array(lengths=np.diff(readers.partition.starts).tolist())


def _frame(readers: BlockReaders, values: Values, width: int, sort: bool) -> Any:
    import dask.dataframe as dd

    meta = _to_pandas(np.empty(0, np.int64), pa.array([], readers.id_type), np.empty((0, width)))
    frame = dd.from_map(_read_partition, readers.reads, values=values, meta=meta, label="dgs-block")
    if sort:
        starts = readers.partition.starts.tolist()
        frame = frame.set_index(_SORTED_INDEX, divisions=[*starts[:-1], starts[-1] - 1])
    else:
        frame = frame.set_index(_SORTED_INDEX, sort=False)
    return frame.rename_axis(None)


def _read_partition(read: Callable[[], Block], values: Values) -> Any:
    block = read()
    return _to_pandas(block.sorted_index, block.ids, values(block))


def _to_pandas(sorted_index: np.ndarray, ids: pa.Array, values: np.ndarray) -> Any:
    import pandas as pd

    frame = pd.DataFrame(values, columns=_labels(values.shape[1]), dtype=float)
    frame.insert(0, "node", ids.to_pandas())
    frame.insert(0, _SORTED_INDEX, sorted_index.astype(np.int64))
    return frame


def _labels(width: int) -> list[str]:
    """The columns get the user's names last, since one of those might be the name that the shuffle sorts by."""
    return [f"column_{column}" for column in range(width)]
