"""PyGSP graphs."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from dgs.io.edges import EdgeSource
from dgs.io.formats.matrices import from_matrix
from dgs.io.nodes import node_table
from dgs.io.options import ReadOptions
from dgs.io.tables.table import Table


def from_pygsp(graph: Any, options: ReadOptions) -> EdgeSource:
    source = from_matrix(graph.W, options, "the PyGSP graph", "PyGSP graph")
    points = np.asarray(getattr(graph, "coords", ()))
    if points.ndim != 2 or points.shape[1] < 2:
        return source
    table = Table(source.name, pa.table({"x": points[:, 0], "y": points[:, 1]}))
    nodes, understood = node_table(table, None, pa.array(np.arange(len(points))), options.coordinates)
    return replace(source, nodes=nodes, understood=source.understood | understood)
