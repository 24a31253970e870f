"""The picks with their coordinates and attributes: as a table, as CSV and as GeoJSON."""

import json
import math
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from dgs.core.errors import InputError
from dgs.report.positions import coordinate_kind, wrapped
from dgs.store.run import Record

NO_PICKS = "This run holds a basis, but no picks. Pick nodes with `sample` first."
PLANE_NOTE = (
    "The coordinates are those of a plane, in the units given, and not the longitude and latitude that GeoJSON readers "
    "assume. Set their reference system in your GIS. If they are degrees, sample with --coordinates geographic."
)
_EXACT = 2**53  # JavaScript rounds larger integers


def picks_table(record: Record, limit: int | None = None) -> pa.Table:
    """The first `limit` rows of samples.parquet, and then what the node table says of each pick."""
    table, nodes = record.samples, record.node_table
    if table is None:
        raise InputError(NO_PICKS)
    table = table.slice(0, limit)
    if nodes is None:
        return table
    nodes = nodes.filter(pc.is_in(nodes["node"], table["node"]))
    nodes = nodes.take(pc.index_in(table["node"], nodes["node"])).drop_columns("node")
    for name, column in zip(nodes.column_names, nodes.columns, strict=True):
        while name in table.column_names:
            name += "_"
        table = table.append_column(name, _simple(column))
    return table


def geojson(record: Record) -> str:
    table, kind = picks_table(record), coordinate_kind(record)
    if kind is None:
        raise InputError("GeoJSON needs coordinates, and this run has none. Sample with --nodes FILE, or write .csv.")
    if kind == "geographic":
        longitudes = pa.array(wrapped(table["x"].to_numpy()), from_pandas=True)
        table = table.set_column(table.column_names.index("x"), "x", longitudes)
    features = []
    for pick in table.to_pylist():
        x, y = pick.pop("x"), pick.pop("y")
        point = None
        if x is not None and y is not None:
            point = {"type": "Point", "coordinates": [x, y]}
        properties = {name: _for_json(value) for name, value in pick.items()}
        features.append({"type": "Feature", "geometry": point, "properties": properties})
    plane = {"crs": None, "note": PLANE_NOTE} if kind == "plane" else {}
    collection = {"generator": "dgs", "type": "FeatureCollection", **plane, "features": features}
    return json.dumps(collection, ensure_ascii=False, allow_nan=False) + "\n"


def _simple(column: pa.ChunkedArray) -> pa.Array:
    """Numbers and truth values stay, with NaN as a gap. All else becomes text."""
    if pa.types.is_floating(column.type):
        return pa.array(column.to_numpy(), from_pandas=True)
    if pa.types.is_integer(column.type) or pa.types.is_boolean(column.type):
        return column
    return pa.array([None if value is None else str(value) for value in column.to_pylist()], pa.string())


def _for_json(value: Any) -> Any:
    lossy = (isinstance(value, int) and abs(value) > _EXACT) or (isinstance(value, float) and math.isinf(value))
    return str(value) if lossy else value
