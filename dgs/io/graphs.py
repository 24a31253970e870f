"""Any graph that a user has, as an EdgeSource."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from dgs.core.errors import InputError
from dgs.io import text
from dgs.io.edges import EdgeSource
from dgs.io.formats import counted, graphml, lists, matrices, networks, utilities
from dgs.io.ids import TEXT
from dgs.io.nodes import attach_nodes, coordinate_columns
from dgs.io.options import AS_FOUND, ReadOptions, TextOptions
from dgs.io.paths import Location, existing, is_path
from dgs.io.points import from_points
from dgs.io.tables.edge_columns import from_table, named_ends
from dgs.io.tables.frames import comes_from
from dgs.io.tables.source import open_table, read_table
from dgs.io.tables.table import Table

__all__ = ["ReadOptions", "open_graph"]

_READERS: dict[str, Callable[[Location, ReadOptions], EdgeSource]] = {
    "konect": lists.read_konect,
    "graphalytics": lists.read_graphalytics,
    "networkx": lists.read_networkx_list,
    "mtx": counted.read_matrix_market,
    "dimacs": counted.read_dimacs,
    "pace": counted.read_dimacs,
    "metis": counted.read_metis,
    "graphml": graphml.read_graphml,
    "epanet": utilities.read_epanet,
    "matpower": utilities.read_matpower,
    "npz": matrices.read_npz,
}
_BY_CONTENT = {
    "mtx": rb"(?i)\A\s*%+MatrixMarket",
    "konect": rb"\A%[ \t]*(sym|asym|bip)\b",
    "graphml": rb"\A\s*<(\?xml|!--|!DOCTYPE graphml|(\w+:)?graphml)",
    "dimacs": rb"\A(?>[ \t]*([c#%].*)?\n)*+[ \t]*p[ \t]+[A-Za-z]\w*[ \t]+\d+[ \t]+\d+",
    "networkx": rb"\A\S+ \S+ \{(\}|'.*\})\n",
    "epanet": rb"(?im)^[ \t]*\[(JUNCTIONS|PIPES|RESERVOIRS)\]",
    "matpower": rb"(?m)^[ \t]*(function\s+mpc\b|mpc\.\w+\s*=)",
}
_BY_NAME = {
    "mtx": r"\.mtx$",
    "konect": r"\.konect$",
    "graphalytics": r"\.[ev]$",
    "dimacs": r"\.(gr|dimacs|col|clq)$",
    "metis": r"\.(m?graph|metis|chaco)$",
    "graphml": r"\.graphml$",
    "epanet": r"\.inp$",
    "matpower": r"\.m$",
}
_FOREIGN = r"\.(gml|gexf|net|paj|dot|gv|json|geojson|adjlist|shp|gpkg|osm|pbf)$"


def open_graph(graph: Any, options: ReadOptions = AS_FOUND) -> EdgeSource:
    """Parquet is opened by its metadata alone: its rows are read and checked when a piece is."""
    source = _open(graph, options)
    if options.joins_points and not source.understood["format"].startswith("points"):
        raise InputError(f"{source.name} has edges already; --neighbours and --radius are for a table of coordinates")
    if options.nodes is not None:
        source = attach_nodes(
            source, read_table(options.nodes, "the node table", TextOptions(decimal=options.decimal)), options
        )
    if not source.rows and not source.nodes:
        raise InputError(f"{source.name} is empty: it has no edges")
    return replace(source, understood=source.understood | {"ids": "text" if source.id_type == TEXT else "integers"})


def _open(graph: Any, options: ReadOptions) -> EdgeSource:
    if is_path(graph):
        graph = existing(graph)
        if graph.info().is_file and (reader := _READERS.get(options.format or _detect(graph))):
            return reader(graph, options)
    elif isinstance(graph, np.ndarray) and options.joins_points:
        if graph.ndim != 2 or graph.shape[1] not in (2, 3):
            raise InputError(f"the points have the shape {graph.shape}; give a row of 2 or 3 coordinates for each")
        return from_points(Table("the points", pa.table(dict(zip("xyz", graph.T, strict=False)))), options, "array")
    elif sparse.issparse(graph) or isinstance(graph, np.ndarray):
        return matrices.from_matrix(graph, options)
    elif comes_from(graph, "networkx"):
        return networks.from_networkx(graph, options)
    elif comes_from(graph, "pygsp"):
        return networks.from_pygsp(graph, options)
    return _from_any_table(graph, options)


def _detect(location: Location) -> str:
    if text.magic(location).startswith(b"PAR1"):
        return "parquet"
    head, name = text.read_head(location), text.plain_name(location)
    if head.startswith((b"\x93NUMPY", b"PK\x03\x04")):
        return "npz"
    if foreign := re.search(_FOREIGN, name):
        raise InputError(
            f"{location.name}: {foreign[0]} files are not read; "
            "export the graph as GraphML or as a CSV of edges, or give --format"
        )
    try:
        top = text.as_text(head, location.name, whole=False)
    except InputError:
        return "csv"  # the table reader knows the other binary files
    by_content = (format for format, pattern in _BY_CONTENT.items() if re.search(pattern, top))
    by_name = (format for format, pattern in _BY_NAME.items() if re.search(pattern, name))
    return next(by_content, None) or next(by_name, "csv")


def _from_any_table(graph: Any, options: ReadOptions) -> EdgeSource:
    """A table of edges, of points, or of the entries of a matrix."""
    if options.format == "snap":
        options = replace(options, delimiter=options.delimiter or " ", header=bool(options.header))
    source = open_table(graph, "the graph", options, edges=options.format != "adjacency" and not options.joins_points)
    if options.src_column is None and options.dst_column is None:
        if options.format == "adjacency" or (
            source.in_memory and not options.format and lists.is_adjacency(source.head)
        ):
            return lists.from_adjacency(source.load(), options)
        if not named_ends(source.head) and (options.joins_points or coordinate_columns(source.head)):
            return from_points(source.load(), options, source.format)
    return from_table(source, options)
