"""Where each node is drawn. The driver gets each node's position or line, and a bounded number of edges."""

from dataclasses import dataclass, replace

import numpy as np

from dgs.core.seeds import generator
from dgs.graph.lookup import rows_of
from dgs.parallel.blocks import Block, Blocks
from dgs.report import layout
from dgs.store.geometry import NodeGeometry, coordinates, node_geometry, shapely, wrapped
from dgs.store.record import MAX_EDGES_WITHOUT_BASIS, Record

MAX_EDGES = 1_000_000
_SAMPLED_ROWS = 4096
_KM_PER_DEGREE = 111.195
_LINE_TYPES = (1, 5)  # Shapely's LineString and MultiLineString


@dataclass(frozen=True, eq=False)
class Lines:
    """The shapes of nodes that are streets or pipes."""

    vertices: np.ndarray  # with a row of NaN after each line
    rows: np.ndarray  # the node of each vertex, ascending


@dataclass(frozen=True, eq=False)
class Positions:
    kind: str  # "geographic" (in km), "plane", or a layout from "hops", from the "basis" or of the "components" alone
    xy: np.ndarray  # by row, with y upward; NaN for a node without coordinates
    edges: np.ndarray  # pairs of rows
    edge_fraction: float  # of the graph's edges, in `edges`
    lines: Lines | None = None
    km_per_degree: tuple[float, float] = (1, 1)  # of longitude and latitude


def find_positions(blocks: Blocks, record: Record) -> Positions:
    edge_count = record.summary["edges"] or 0
    fraction = min(1.0, MAX_EDGES / max(edge_count, 1))
    if (geometry := node_geometry(record)) and (positions := _from_geometry(blocks, geometry, fraction)):
        return positions
    components = np.concatenate(blocks.map(_components))
    if 0 < edge_count <= (MAX_EDGES if record.k and not record.basis.small else MAX_EDGES_WITHOUT_BASIS):
        edges = _edges(blocks, 1)
        return Positions("hops", layout.from_hops(edges, components), edges, 1)
    if not record.k:
        xy = layout.pack_components(np.zeros((blocks.nodes, 2)), components)
        return Positions("components", xy, np.empty((0, 2), np.int32), 0)
    # The normalized Laplacian's null vectors vary, but only with the degree.
    skip = record.summary["components"] if record.summary["operator"] == "normalized" else 0
    xy = layout.pack_components(_along_basis(blocks, components, skip, record.k), components)
    return Positions("basis", xy, _edges(blocks, fraction), fraction)


def _from_geometry(blocks: Blocks, geometry: NodeGeometry, fraction: float) -> Positions | None:
    """None if most nodes have no coordinates."""
    rows = rows_of(blocks, geometry.nodes["node"].combine_chunks())
    xy = np.full((blocks.nodes, 2), np.nan)
    xy[rows[rows >= 0]] = geometry.to_degrees(coordinates(geometry.nodes))[rows >= 0]
    unknown = np.isnan(xy).any(axis=1)
    xy[unknown] = np.nan
    if unknown.mean() > 0.5:
        return None
    if geometry.has_shapes and (lines := _lines(geometry, np.where(unknown[rows], -1, rows))):
        positions = Positions("plane", xy, np.empty((0, 2), np.int32), 1, lines)  # lines show where they join
    else:
        positions = Positions("plane", xy, _edges(blocks, fraction), fraction)
    return _projected(positions) if geometry.is_geographic else positions


def _lines(geometry: NodeGeometry, rows: np.ndarray) -> Lines | None:
    """`rows` has the row of each node of the table, or -1."""
    shapes = geometry.shapes(geometry.nodes)
    chosen = np.flatnonzero((rows >= 0) & np.isin(shapely().get_type_id(shapes), _LINE_TYPES))
    chosen = chosen[np.argsort(rows[chosen])]
    parts, shape_of_part = shapely().get_parts(shapes[chosen], return_index=True)
    vertices, part = shapely().get_coordinates(parts, return_index=True)
    if not len(vertices):
        return None
    owners, ends = rows[chosen][shape_of_part][part], np.flatnonzero(np.diff(part, append=-1)) + 1
    vertices = np.insert(geometry.to_degrees(vertices), ends, np.nan, axis=0)
    return Lines(vertices, np.insert(owners, ends, owners[ends - 1]))


def _projected(degrees: Positions) -> Positions:
    """Equirectangular, true to scale at the middle latitude, and cut at the meridian that splits the network less."""
    longitudes, latitudes = degrees.xy.T
    cuts = (wrapped, lambda x: x % 360)
    east = min(cuts, key=lambda cut: round(np.nanmax(cut(longitudes)) - np.nanmin(cut(longitudes)), 6))
    middle = (np.nanmin(latitudes) + np.nanmax(latitudes)) / 2
    scale = (_KM_PER_DEGREE * np.cos(np.radians(middle)), _KM_PER_DEGREE)

    def project(xy: np.ndarray) -> np.ndarray:
        return np.column_stack([east(xy[:, 0]), xy[:, 1]]) * scale

    lines = degrees.lines and Lines(project(degrees.lines.vertices), degrees.lines.rows)
    return replace(degrees, kind="geographic", xy=project(degrees.xy), lines=lines, km_per_degree=scale)


def _along_basis(blocks: Blocks, components: np.ndarray, skip: int, k: int) -> np.ndarray:
    """For each large component, two basis vectors that vary on it. They are chosen on a sample of rows."""
    rows = np.arange(0, blocks.nodes, -(-blocks.nodes // _SAMPLED_ROWS))
    (sample,) = blocks.at_rows(_rows_of_basis, rows, skip, k)
    columns = np.full((components.max() + 1, 2), -1)
    for component in np.flatnonzero(np.bincount(components[rows]) >= min(32, len(rows))):
        chosen = layout.two_directions(sample[components[rows] == component])
        columns[component, : len(chosen)] = np.add(chosen, skip)
    return np.concatenate(blocks.map(_chosen_columns, columns))


def _edges(blocks: Blocks, fraction: float) -> np.ndarray:
    return np.concatenate(blocks.map(_sample_edges, fraction))


def _sample_edges(block: Block, fraction: float) -> np.ndarray:
    if block.adjacency is None:
        return np.empty((0, 2), np.int32)
    rows = np.repeat(np.arange(block.start, block.start + len(block)), np.diff(block.adjacency.indptr))
    pairs = np.column_stack([rows, block.adjacency.indices]).astype(np.int32)[rows < block.adjacency.indices]
    return pairs[generator(0, "drawn edges", block.index).random(len(pairs)) < fraction]


def _components(block: Block) -> np.ndarray:
    return np.zeros(len(block), np.int32) if block.components is None else block.components


def _rows_of_basis(block: Block, indices: np.ndarray, skip: int, k: int) -> tuple[np.ndarray]:
    return (block.u[indices, skip:k],)


def _chosen_columns(block: Block, columns: np.ndarray) -> np.ndarray:
    chosen = columns[_components(block)]
    return np.where(chosen < 0, 0, np.take_along_axis(block.u, chosen, axis=1))
