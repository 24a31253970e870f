"""Graphs whose nodes and edges carry named attributes: NetworkX, PyGSP, and GraphML once parsed."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from dgs.core.errors import InputError
from dgs.io.edges import EdgeSource, cut
from dgs.io.formats.matrices import from_matrix
from dgs.io.ids import ids_from_objects
from dgs.io.nodes import node_table
from dgs.io.options import ReadOptions
from dgs.io.tables.edge_columns import meaning_of, weight_by_name
from dgs.io.tables.frames import to_arrow
from dgs.io.tables.table import Table
from dgs.io.weights import MEANINGS, weighted


def attribute_table(rows: list[dict[str, Any]], name: str) -> pa.Table:
    """A column for each attribute whose values are plain numbers or text."""
    keys = dict.fromkeys(key for row in rows for key in row)
    columns = {str(key): [row.get(key) for row in rows] for key in keys}
    return pa.table(
        {
            key: to_arrow(values, name)
            for key, values in columns.items()
            if all(value is None or np.isscalar(value) for value in values)
        }
    )


def from_attributes(
    ids: pa.Array, nodes: Table, src: pa.Array, dst: pa.Array, edges: Table, options: ReadOptions, format: str
) -> EdgeSource:
    """An edge without the weight attribute counts 1, as in NetworkX and Gephi. A missing distance is an error."""
    weight, values, meaning = None, None, "none"
    if options.weight_column is not None:
        weight = edges.named(options.weight_column, "--weight-column")
    elif options.weights != "none":
        weight = weight_by_name(edges.columns, edges.name)
    if weight and options.weights != "none":
        values, meaning = edges.numbers([weight])[:, 0], options.weights or meaning_of(weight)
        if meaning == "similarity":
            values[np.asarray(edges.data[weight].is_null())] = 1
    table, understood = node_table(nodes, None, ids, options.coordinates)
    understood = (
        {"format": format, "weights": MEANINGS[meaning]}
        | ({"columns": f"weight: {weight}"} if values is not None else {})
        | understood
    )
    return cut(nodes.name, weighted(src, dst, values, meaning, edges.place), understood, table)


def from_networkx(graph: Any, options: ReadOptions) -> EdgeSource:
    name = "the NetworkX graph"
    ids = ids_from_objects(graph.nodes, name)
    position = {node: index for index, node in enumerate(graph.nodes)}
    links = list(graph.edges(data=True))
    src, dst = (ids.take(pa.array([position[link[end]] for link in links], pa.int64())) for end in (0, 1))
    rows = [_with_xy(attributes) for _, attributes in graph.nodes(data=True)]
    # As text, so that a weight of NaN stays apart from no weight at all.
    values = [
        {key: "nan" if isinstance(value, float) and np.isnan(value) else value for key, value in link[2].items()}
        for link in links
    ]
    if ids.null_count:
        raise InputError(f"{name} has a node that is NaN; rename it")
    return from_attributes(
        ids,
        Table(name, attribute_table(rows, name)),
        src,
        dst,
        Table(f"{name}'s edges", attribute_table(values, name)),
        options,
        "NetworkX graph",
    )


def _with_xy(attributes: dict[str, Any]) -> dict[str, Any]:
    position = attributes.get("pos")
    if isinstance(position, tuple | list | np.ndarray) and len(position) >= 2:
        return {"x": position[0], "y": position[1]} | attributes
    return attributes


def from_pygsp(graph: Any, options: ReadOptions) -> EdgeSource:
    source = from_matrix(graph.W, options, "the PyGSP graph", "PyGSP graph")
    points = np.asarray(getattr(graph, "coords", ()))
    if points.ndim != 2 or points.shape[1] < 2:
        return source
    table = Table(source.name, pa.table({"x": points[:, 0], "y": points[:, 1]}))
    nodes, understood = node_table(table, None, pa.array(np.arange(len(points))), options.coordinates)
    return replace(source, nodes=nodes, understood=source.understood | understood)
