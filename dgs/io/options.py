"""What users can say about a file where a guess could be wrong. None always means: work it out from the file."""

import math
import re
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from dgs.core.errors import InputError
from dgs.io.formats.registry import BY_NAME

FORMATS = tuple(BY_NAME)
WEIGHTS = ("similarity", "distance", "none")
COORDINATES = ("plane", "geographic")
PLACES = ("nodes", "edges")
JUNCTIONS = ("ends", "vertices")
LAYOUTS = ("nodes", "times", "long")

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_SECONDS = {
    "ms": 0.001,
    "s|secs?|seconds?": 1,
    "m|mins?|minutes?": 60,
    "h|hrs?|hours?": 3600,
    "d|days?": 86400,
}


def duration_seconds(duration: str) -> float:
    for unit, seconds in _SECONDS.items():
        match = re.fullmatch(rf"(?i)(\d+\.?\d*|\.\d+)? ?({unit})", duration.strip())
        if match and match[2] != "M" and float(match[1] or 1) > 0:  # to pandas, 1M is a month
            return float(match[1] or 1) * seconds
    raise InputError(f"--round-time is {duration!r}; it must be a duration such as 30s, 15min, 1h or 1d")


def check_choice(flag: str, value: str | None, choices: tuple[str, ...]) -> None:
    if value is not None and value not in choices:
        raise InputError(f"{flag} is {value!r}; it must be one of {', '.join(map(repr, choices))}")


@dataclass(frozen=True, kw_only=True)
class TextOptions:
    header: bool | None = None
    delimiter: str | None = None  # a space stands for any run of spaces and tabs
    decimal: str | None = None
    missing: str | None = None  # in signals, the number or word that means "no reading"
    round_time: str | None = None  # such as "1h": times go to the nearest multiple, and readings that meet are averaged
    memory_limit: int | None = None  # bytes; None is what the machine or container allows

    def __post_init__(self) -> None:
        if self.missing is not None:
            object.__setattr__(self, "missing", str(self.missing).strip())
        if self.round_time is not None:
            duration_seconds(str(self.round_time))
        check_choice("--decimal", self.decimal, (".", ","))
        if self.delimiter is not None:
            delimiter = _DELIMITER_NAMES.get(self.delimiter, self.delimiter)
            if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n\0':
                raise InputError(f"--delimiter is {delimiter!r}; it must be one ASCII character, 'tab' or 'space'")
            object.__setattr__(self, "delimiter", delimiter)


@dataclass(frozen=True, kw_only=True)
class ReadOptions(TextOptions):
    weights: str | None = None
    nodes: Any = None  # a node table: a path or a table in memory
    format: str | None = None
    src_column: str | None = None  # a name, or a position from 1
    dst_column: str | None = None
    weight_column: str | None = None
    neighbours: int | None = None
    radius: float | None = None  # in kilometres if the coordinates are geographic
    coordinates: str | None = None
    crs: str | None = None
    on: str | None = None
    id_column: str | None = None
    layer: str | None = None  # of a GeoPackage; or a workbook's sheet, or a MATLAB variable
    snap: float | None = None  # in metres, if the coordinate system is known
    junctions: str | None = None
    labels: bool = False  # then an oblong array holds feature vectors
    on_workers: bool = False  # then they read a large text file

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("--weights", self.weights, WEIGHTS)
        check_choice("--format", self.format, FORMATS)
        check_choice("--coordinates", self.coordinates, COORDINATES)
        check_choice("--junctions", self.junctions, JUNCTIONS)
        if self.snap is not None and not (isinstance(self.snap, Real) and 0 <= self.snap < math.inf):
            raise InputError(f"--snap is {self.snap}; it must be a distance of 0 or more")
        check_choice("--on", self.on, PLACES)
        if self.id_column is not None and not self.on_edges:
            raise InputError("--id-column names the links, so it needs --on edges")
        if self.neighbours is not None and self.radius is not None:
            raise InputError("--neighbours and --radius are two ways to join points; give one of them")
        if self.neighbours is not None and not (isinstance(self.neighbours, Integral) and self.neighbours > 0):
            raise InputError(f"--neighbours is {self.neighbours}; it must be a whole number, 1 or more")
        if self.radius is not None and not (isinstance(self.radius, Real) and 0 < self.radius < math.inf):
            raise InputError(f"--radius is {self.radius}; it must be a positive number")

    @property
    def on_edges(self) -> bool:
        return self.on == "edges"

    @property
    def joins_points(self) -> bool:
        return self.neighbours is not None or self.radius is not None


AS_FOUND = ReadOptions()
