"""Where each node is drawn. The driver gets two numbers for each node, and a bounded number of edges."""

from dataclasses import dataclass

import numpy as np

from dgs.core.seeds import generator
from dgs.graph.lookup import rows_of
from dgs.parallel.blocks import Block, Blocks
from dgs.report import layout
from dgs.store.run import Record

MAX_EDGES = 1_000_000
MAX_EDGES_WITHOUT_BASIS = 5_000_000  # where the edges are the only means to a layout
_SAMPLED_ROWS = 4096
_KM_PER_DEGREE = 111.195


@dataclass(frozen=True, eq=False)
class Positions:
    kind: str  # "geographic" (in km), "plane", or a layout from "hops", from the "basis" or of the "components" alone
    xy: np.ndarray  # by row, with y upward; NaN for a node without coordinates
    edges: np.ndarray  # pairs of rows
    edge_fraction: float  # of the graph's edges, in `edges`


def coordinate_kind(record: Record) -> str | None:
    return record.summary.get("understood", {}).get("coordinates") if record.node_table is not None else None


def find_positions(blocks: Blocks, record: Record) -> Positions:
    edge_count = record.summary["edges"] or 0
    fraction = min(1.0, MAX_EDGES / max(edge_count, 1))
    if (kind := coordinate_kind(record)) and (xy := _coordinates(blocks, record)) is not None:
        return Positions(kind, _projected(xy) if kind == "geographic" else xy, _edges(blocks, fraction), fraction)
    components = np.concatenate(blocks.map(_components))
    if 0 < edge_count <= (MAX_EDGES if record.k else MAX_EDGES_WITHOUT_BASIS):
        edges = _edges(blocks, 1)
        return Positions("hops", layout.from_hops(edges, components), edges, 1)
    if not record.k:
        xy = layout.pack_components(np.zeros((blocks.nodes, 2)), components)
        return Positions("components", xy, np.empty((0, 2), np.int32), 0)
    # The normalized Laplacian's null vectors vary, but only with the degree.
    skip = record.summary["components"] if record.summary["operator"] == "normalized" else 0
    xy = layout.pack_components(_along_basis(blocks, components, skip, record.k), components)
    return Positions("basis", xy, _edges(blocks, fraction), fraction)


def wrapped(longitudes: np.ndarray) -> np.ndarray:
    return np.where(np.abs(longitudes) > 180, (longitudes + 180) % 360 - 180, longitudes)


def _coordinates(blocks: Blocks, record: Record) -> np.ndarray | None:
    """None if most nodes have no coordinates."""
    table = record.node_table
    assert table is not None
    rows = rows_of(blocks, table["node"].combine_chunks())
    xy = np.full((blocks.nodes, 2), np.nan)
    xy[rows[rows >= 0]] = np.column_stack([table["x"], table["y"]])[rows >= 0]
    unknown = np.isnan(xy).any(axis=1)
    xy[unknown] = np.nan
    return xy if unknown.mean() <= 0.5 else None


def _projected(degrees: np.ndarray) -> np.ndarray:
    """Equirectangular, true to scale at the middle latitude, and cut at the meridian that splits the network less."""
    east = min(wrapped(degrees[:, 0]), degrees[:, 0] % 360, key=lambda x: round(np.nanmax(x) - np.nanmin(x), 6))
    middle = (np.nanmin(degrees[:, 1]) + np.nanmax(degrees[:, 1])) / 2
    return _KM_PER_DEGREE * np.column_stack([east * np.cos(np.radians(middle)), degrees[:, 1]])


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
