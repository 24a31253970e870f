"""Polygons as a graph: areas that touch are neighbours, if only at a corner, and islands join their nearest."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from dgs.core.errors import InputError, warn
from dgs.io import limits
from dgs.io.crs import check_degrees
from dgs.io.edges import Edges, EdgeSource, cut
from dgs.io.graph_options import ReadOptions
from dgs.io.ids import one_array
from dgs.io.metadata import GEOMETRY, with_metadata
from dgs.io.nodes import key_column, node_table
from dgs.io.tables.layers import Layer, shapely
from dgs.io.weights import MEANINGS

_SLIVER = 1e-3  # of the smaller area's width: a gap that is left where borders were drawn or rounded apart
_BYTES_PER_PAIR = 80


def from_areas(layer: Layer, crs: Any, options: ReadOptions) -> EdgeSource:
    name, is_area = layer.attributes.name, shapely().get_dimensions(layer.shapes) == 2
    if options.on_edges:
        raise InputError(f"{name} holds areas, which have no links; leave out --on edges")
    table, is_area = layer.with_positions(), is_area & ~shapely().is_empty(layer.shapes)
    node = key_column(layer.attributes.without(options.value_column), options.node_ids)
    ids = pa.array(np.arange(len(is_area))) if node is None else table.ids(node)[0]
    if not is_area.all():
        warn(f"{table.place(int(is_area.argmin()))}: this is no area. Such rows ({(~is_area).sum():,}) were left out")
    table, ids, shapes = table.where(is_area), ids.filter(is_area), layer.shapes[is_area]
    if len(ids) < 2:
        raise InputError(f"{name} has fewer than two areas")
    check_degrees(shapely().bounds(shapes).reshape(-1, 2), crs, name)
    geographic = crs is not None and crs.is_geographic
    nodes, understood = node_table(table, node, ids, "geographic" if geographic else "plane", ("x", "y", "plane"))
    nodes = nodes.rename_columns([f"{each}_" if each == GEOMETRY else each for each in nodes.column_names])
    nodes = nodes.append_column(GEOMETRY, pa.array(shapely().to_wkb(shapes, flavor="iso"), pa.large_binary()))
    order = np.asarray(pc.sort_indices(ids))  # so that ties do not depend on the order of the rows
    stretch = [np.cos(np.radians(np.median(nodes["y"]))) if geographic else 1, 1]
    shapes = shapely().make_valid(shapely().transform(shapes[order], lambda xy: xy * stretch))
    touching = _touching(shapes, name, options.memory_limit)
    src, dst = np.hstack([touching, bridges := _bridges(shapes, touching)])
    format = f"areas ({layer.format}), joined if they touch"
    format += f", and {bridges.shape[1]:,} pairs across a gap" if bridges.size else ""
    understood = {"format": format, "columns": f"node: {node or 'the row, from 0'}"} | understood
    edges = Edges(*(one_array(ids.take(order[end])) for end in (src, dst)))
    source = cut(name, edges, understood | {"weights": MEANINGS["none"]}, with_metadata(nodes, on="areas"))
    return replace(source, id_column=node)


def _touching(shapes: np.ndarray, name: str, memory_limit: int | None) -> np.ndarray:
    """Two rows of ends."""
    tree, some = shapely().STRtree(shapes), shapes[:: len(shapes) // 50 + 1]
    pairs = tree.query(some).shape[1] * len(shapes) // len(some)
    what, way_out = f"about {pairs:,} pairs of areas that may touch", "give areas that do not overlap, or --neighbours"
    limits.check_free_memory(name, what, pairs * _BYTES_PER_PAIR, way_out, memory_limit)
    gaps = _SLIVER * np.sqrt(shapely().area(shapes))
    first, second = tree.query(shapes, "dwithin", gaps)
    found, counts = np.unique(np.sort([first, second], axis=0), axis=1, return_counts=True)
    return np.asarray(found[:, counts == 2])  # each is within the other's gap


def _bridges(shapes: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Borůvka's algorithm: in each round, every piece but the largest joins the area that is nearest to it."""
    tree, count, bridges = shapely().STRtree(shapes), len(shapes), np.empty((2, 0), np.int64)
    width = np.hypot(*np.ptp(shapely().total_bounds(shapes).reshape(2, 2), axis=0))
    while True:
        ends = np.hstack([pairs, bridges])
        labels = sparse.csgraph.connected_components(
            sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), (count, count)), False
        )[1]
        if not labels.any():
            return np.unique(np.sort(bridges, axis=0), axis=1)
        waiting, reach = np.flatnonzero(labels != np.bincount(labels).argmax()), width / count
        while len(waiting):
            own, other = tree.query(shapes[waiting], "dwithin", reach)
            own, other = (end[labels[waiting[own]] != labels[other]] for end in (waiting[own], other))
            order = np.lexsort((other, own, shapely().distance(shapes[own], shapes[other])))
            best = order[np.unique(labels[own[order]], return_index=True)[1]]
            bridges = np.hstack([bridges, [own[best], other[best]]])
            waiting, reach = waiting[~np.isin(labels[waiting], labels[own])], 2 * reach
