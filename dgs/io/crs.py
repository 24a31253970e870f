"""Coordinate systems, through pyproj."""

from dataclasses import replace
from typing import Any

import numpy as np

from dgs.core.errors import InputError
from dgs.core.extras import import_extra
from dgs.io.edges import EdgeSource
from dgs.io.metadata import with_metadata


def parse_crs(crs: Any, what: str) -> Any:
    """A `pyproj.CRS`, or None for None."""
    if crs is None:
        return None
    pyproj = import_extra("pyproj", "gis", "A coordinate system")
    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise InputError(
            f"{what}: the coordinate system {str(crs)[:60]!r} is unknown; give --crs with a code such as EPSG:3763"
        ) from None


def check_degrees(xy: np.ndarray, crs: Any, name: str) -> None:
    if crs is not None and crs.is_geographic and (outside := (np.abs(xy) > (360, 90)).any(axis=1)).any():
        x, y = xy[outside.argmax()]
        raise InputError(
            f"{name}: ({x:g}, {y:g}) is not a longitude and latitude, as {crs.name} needs; "
            "give the true coordinate system with --crs"
        )


def with_crs(source: EdgeSource, crs: Any) -> EdgeSource:
    """The source, whose coordinates are in this `pyproj.CRS`."""
    if crs is None:
        return source
    if source.nodes is None or "x" not in source.nodes.column_names:
        raise InputError(f"{source.name} has no coordinates for --crs; give them with --nodes")
    check_degrees(np.column_stack([source.nodes["x"], source.nodes["y"]]), crs, source.name)
    understood = {"coordinates": "geographic" if crs.is_geographic else "plane", "coordinate system": crs.name}
    nodes = with_metadata(source.nodes, crs=crs.to_json_dict())
    return replace(source, nodes=nodes, understood=source.understood | understood)
