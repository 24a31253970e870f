"""From --at and --grid to the places that a reconstruction is for."""

from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from dgs.api.model_request import predictor_columns
from dgs.api.options import Options
from dgs.api.text_options import memory_limit, table_options
from dgs.core.errors import InputError, recorded_warnings
from dgs.io.locating import kind_of, locate
from dgs.io.new_nodes import with_rows
from dgs.io.places import grid_over, read_points
from dgs.models.predictors import encode
from dgs.pipeline.settings import Source
from dgs.store.signals import Lookup

if TYPE_CHECKING:
    from dgs.estimation.places.field import Places


def asked_places(source: Source, options: Options) -> pa.Table | None:
    """As a node table, in the order of its ids."""
    if options.at is None and options.grid is None:
        return None
    if source.space is None or source.nodes is None:
        raise InputError("--at and --grid need the coordinates of the nodes, and this graph has none. Give --nodes.")
    if options.at is not None:
        return read_points(options.at, source.space, source.nodes, table_options(options)).sort_by("node")
    return grid_over(source.nodes, source.space, options.grid, memory_limit(options))


def found_from(places: pa.Table, source: Source, options: Options, noise: float | None) -> "Lookup | Places":
    """A place takes the value of its cell, line or area. Among points, it is kriged."""
    assert source.space is not None and source.nodes is not None
    ids, nodes, space = places["node"].combine_chunks(), source.nodes, source.space
    if kind_of(nodes) != "point":
        rows = locate(np.column_stack([places["x"], places["y"]]), nodes)
        if not (rows >= 0).any():
            raise InputError(f"No cell of the grid has its centre in any {kind_of(nodes)}. Give a smaller --grid.")
        return Lookup(ids.filter(rows >= 0), nodes["node"].combine_chunks().take(rows[rows >= 0]))
    from dgs.estimation.places.field import Places  # SciPy's optimisers are slow to import
    from dgs.estimation.places.kriging import Sites

    points, features = np.vstack([space.points(nodes), space.points(places)]), _features(nodes, places, options)
    if space.geographic:  # with the third axis upward at the middle, so that anisotropy is along the ground
        points = points @ np.linalg.svd(np.nanmean(points[: len(nodes)], axis=0)[None])[2][::-1].T
    own, new = (Sites(points[rows], features[rows]) for rows in (slice(len(nodes)), slice(len(nodes), None)))
    heights = space.height is not None
    return Places(ids, new, nodes["node"].combine_chunks(), own, heights, noise or 0, memory_limit(options))


def _features(nodes: pa.Table, places: pa.Table, options: Options) -> np.ndarray:
    """Of the nodes and then the places: a constant, each number standardised, and an indicator for each class."""
    columns, count = predictor_columns(options, nodes), len(nodes) + len(places)
    for name in sorted(columns.keys() - set(places.column_names)):
        raise InputError(
            f"The places have no {name}, which is a predictor. Give it in --at, or leave out that predictor."
        )
    ids, features = pa.array(np.arange(count)), [np.ones((count, 1))]
    both = with_rows(
        *(
            each.select(columns).append_column("node", at)
            for each, at in ((nodes, [ids[: len(nodes)]]), (places, [ids[len(nodes) :]]))
        )
    )
    assert both is not None
    with recorded_warnings(silent=True):  # the graph's own predictors gave them
        predictors = encode(both, columns) if columns else None
    for term, values in zip(predictors.terms, next(predictors.lines())[1].T, strict=True) if predictors else ():
        own, *more = term.features(values)
        features += (
            [own] if term.categories else [(own - own[: len(nodes)].mean()) / (own[: len(nodes)].std() or 1), more[-1]]
        )
    return np.hstack(features, dtype=float)
