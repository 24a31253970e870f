"""Matching readings to the nodes of the graph."""

import numpy as np
import pyarrow as pa

from dgs.core.errors import InputError
from dgs.graph.lookup import matched_rows
from dgs.models.protocol import Readings
from dgs.parallel.blocks import Blocks


def match_readings(blocks: Blocks, ids: pa.Array, values: np.ndarray, names: list[str]) -> Readings:
    """The readings at nodes of the graph, ordered by row. `values` is ids by signals, with NaN for a gap."""
    values = np.asarray(values, dtype=float)
    for node, signal in np.argwhere(np.isinf(values))[:1]:
        raise InputError(
            f"The reading of {names[signal]} at node {ids[node]} is infinite. Correct it, or leave it empty."
        )
    rows = matched_rows(blocks, ids, "the readings")
    used = np.flatnonzero((rows >= 0) & ~np.isnan(values).all(axis=1))
    if len(used) == 0:
        raise InputError("The readings hold no number for any node of the graph.")
    used = used[np.argsort(rows[used])]
    return Readings(rows[used], ids.take(used), values[used], names)
