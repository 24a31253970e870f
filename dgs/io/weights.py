"""From the weights of a file to similarities."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dgs.core.errors import InputError
from dgs.io.edges import Edges
from dgs.io.numbers import Place

MEANINGS = {
    "similarity": "similarity",
    "distance": "distance (the similarity is 1/d)",
    "none": "none (every edge counts 1)",
}


def weighted(src: pa.Array, dst: pa.Array, values: np.ndarray | None, meaning: str, place: Place) -> Edges:
    if values is None or meaning == "none" or not len(values):
        return Edges(src, dst)
    least, most = values.min(), values.max()
    if not 0 <= least <= most < np.inf:
        row = int((~np.isfinite(values) | (values < 0)).argmax())
        value = values[row]
        cause = "missing or NaN" if np.isnan(value) else "infinite" if np.isinf(value) else f"negative ({value:g})"
        raise InputError(f"{place(row)}: the weight is {cause}; correct it, or ignore all weights with --weights none")
    if least == most == 1:
        return Edges(src, dst)
    values = np.ascontiguousarray(values, np.float64)
    if meaning == "distance":
        with np.errstate(divide="ignore", over="ignore"):
            values = 1 / np.abs(values)
        if (touching := np.isinf(values)).any():
            if (distinct := touching & np.asarray(pc.not_equal(src, dst))).any():
                raise InputError(
                    f"{place(int(distinct.argmax()))}: two nodes are at distance 0, which has no similarity 1/d; "
                    "give the edge a small length, merge the nodes, or use --weights none"
                )
            values[touching] = 0  # a node's distance from itself is no edge
    return Edges(src, dst, values)


def in_parallel(src: pa.Array, dst: pa.Array, conductance: np.ndarray) -> Edges:
    """One edge for each pair, with the sum of its links: pipes or lines side by side carry more than one does."""
    ordered = pc.less_equal(src, dst)
    links = pa.table({"a": pc.if_else(ordered, src, dst), "b": pc.if_else(ordered, dst, src), "w": conductance})
    links = links.sort_by([(column, "ascending") for column in "abw"])  # the sum must not depend on the order of rows
    pairs = links.group_by(["a", "b"], use_threads=False).aggregate([("w", "sum")])
    return Edges(pairs["a"].combine_chunks(), pairs["b"].combine_chunks(), np.asarray(pairs["w_sum"]))
