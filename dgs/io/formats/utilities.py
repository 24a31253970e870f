"""Water networks from EPANET and power grids from MATPOWER. Links side by side add up."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dgs.core.errors import InputError
from dgs.io import text
from dgs.io.edges import Edges, EdgeSource, cut
from dgs.io.ids import match_ids, refuse_repeats
from dgs.io.nodes import node_table
from dgs.io.numbers import first_true
from dgs.io.options import ReadOptions
from dgs.io.paths import Location
from dgs.io.tables.table import Table
from dgs.io.weights import MEANINGS, in_parallel

Rows = list[tuple[int, list[str]]]  # each row's line and its words


def _table(name: str, rows: Rows, columns: Sequence[str]) -> Table:
    """The first words of each row."""
    for line, words in rows:
        if len(words) < len(columns):
            raise InputError(
                f"{name}, line {line}: {len(words)} values, but {len(columns)} are needed ({', '.join(columns)})"
            )
    data = pa.table(
        {column: pa.array([words[at] for _, words in rows], pa.string()) for at, column in enumerate(columns)}
    )
    return Table(name, data, lines=np.array([line for line, _ in rows]), from_text=True)


def _declared(table: Table, column: str, ids: pa.Array) -> pa.Array:
    found = match_ids(table.data[column], ids.type, table.place)
    if (row := first_true(pc.invert(pc.is_in(found, ids)))) is not None:
        raise InputError(f"{table.place(row)}: node {found[row].as_py()!r} is not among the file's nodes; declare it")
    return found


def _edges(links: Table, ids: pa.Array, resistance: np.ndarray | None, what: str) -> Edges:
    src, dst = _declared(links, "from", ids), _declared(links, "to", ids)
    if resistance is None:
        return Edges(src, dst)
    if (void := resistance < np.finfo(float).tiny).any():
        raise InputError(
            f"{links.place(int(void.argmax()))}: the {what} must be positive; correct it, or give --weights none"
        )
    return in_parallel(src, dst, 1 / resistance)


def _epanet_sections(location: Location) -> dict[str, Rows]:
    sections: dict[str, Rows] = {}
    rows: Rows = []
    for line, content in enumerate(text.read_text(location).decode().split("\n"), 1):
        words = [word.strip('"') for word in re.findall(r'"[^"]*"|\S+', content.partition(";")[0])]
        if words and words[0].startswith("["):
            if words[0].upper() == "[END]":
                break
            rows = sections.setdefault(words[0].strip("[]").lower(), [])
        elif words:
            rows.append((line, words))
    return sections


def read_epanet(location: Location, options: ReadOptions) -> EdgeSource:
    name, sections = location.name, _epanet_sections(location)
    kinds = [
        (line, [words[0], kind])
        for kind in ("junction", "reservoir", "tank")
        for line, words in sections.get(f"{kind}s", [])
    ]
    if not kinds:
        raise InputError(
            f"{name} has no [JUNCTIONS], [RESERVOIRS] or [TANKS]; if it is not an EPANET file, give --format"
        )
    table = _table(name, kinds, ["node", "kind"])
    (ids,) = table.ids("node")
    refuse_repeats(ids, table.place)
    pipes = sections.get("pipes", [])
    links = _table(name, [*pipes, *sections.get("pumps", []), *sections.get("valves", [])], ["id", "from", "to"])
    lengths, weights = None, MEANINGS["none"]
    if options.weights != "none" and pipes:
        lengths = _table(name, pipes, ["id", "from", "to", "length"]).finite(["length"])[:, 0]
        lengths = np.append(lengths, np.full(len(links.data) - len(pipes), np.median(lengths)))
        weights = "distance (1/length of a pipe; a pump or valve counts as the median pipe; parallel links add up)"
    nodes = pa.table({"node": ids, "kind": table.data["kind"]})
    understood: dict[str, str] = {}
    if sections.get("coordinates"):
        places = _table(name, sections["coordinates"], ["node", "x", "y"])
        placed, understood = node_table(places, "node", places.data["node"].combine_chunks(), options.coordinates)
        placed = placed.take(pc.index_in(table.data["node"], placed["node"]))
        nodes = pa.table({"node": ids, **{axis: np.asarray(placed[axis]) for axis in "xy"}, "kind": nodes["kind"]})
    return cut(
        name, _edges(links, ids, lengths, "length"), {"format": "EPANET", "weights": weights} | understood, nodes
    )


def _matlab_matrix(code: str, field: str, name: str) -> Rows:
    match = re.search(rf"(?m)^[ \t]*(?:\w+\.)?{field}\s*=\s*\[([^\]]*)(\]?)", code)
    if not match:
        raise InputError(f"{name} has no table `mpc.{field} = [...]`; if it is not a MATPOWER case, give --format")
    line = code.count("\n", 0, match.start(1)) + 1
    if not match[2] or "=" in match[1]:
        raise InputError(f"{name}, line {line}: the table `{field}` is never closed; the file may be cut short")
    rows: Rows = []
    for row in re.findall(r"(?:\.\.\.[^\n]*\n|[^;\n])*[;\n]?", match[1]):
        if words := re.findall(r"[^\s,;]+", re.sub(r"\.\.\.[^\n]*", " ", row)):
            if rows and len(words) != len(rows[0][1]):
                raise InputError(f"{name}, line {line}: {len(words)} values where the table has {len(rows[0][1])}")
            rows.append((line, words))
        line += row.count("\n")
    return rows


def read_matpower(location: Location, options: ReadOptions) -> EdgeSource:
    """The tables are read as written: the file's MATLAB statements are not run."""
    name, code = location.name, text.read_text(location).decode()
    code = re.sub(
        r"(?ms)^[ \t]*%\{[ \t]*$.*?^[ \t]*%\}|[%#][^\n]*", lambda comment: "\n" * comment[0].count("\n"), code
    )
    buses = _table(name, _matlab_matrix(code, "bus", name), ["node"])
    (ids,) = buses.ids("node")
    refuse_repeats(ids, buses.place)
    columns = ["from", "to", "r", "x", "b", "rateA", "rateB", "rateC", "ratio", "angle", "status"]
    branches = _table(name, _matlab_matrix(code, "branch", name), columns)
    branches = branches.where(branches.finite(["status"])[:, 0] != 0)
    impedance, weights = None, MEANINGS["none"]
    if options.weights != "none":
        impedance = np.hypot(*branches.finite(["r", "x"]).T)
        weights = "similarity (the admittance 1/|r + jx| of each branch in service; parallel branches add up)"
    return cut(
        name,
        _edges(branches, ids, impedance, "impedance"),
        {"format": "MATPOWER", "weights": weights},
        pa.table({"node": ids}),
    )
