"""EPANET water networks (`.inp`)."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dgs.core.errors import InputError, warn
from dgs.io.edges import EdgeSource, cut
from dgs.io.formats.links import Rows, link_edges, read_source, word_table
from dgs.io.ids import refuse_repeats
from dgs.io.nodes import node_table
from dgs.io.numbers import is_number
from dgs.io.options import ReadOptions
from dgs.io.paths import Location
from dgs.io.weights import MEANINGS

_METRIC_FLOWS = ("LPS", "LPM", "MLD", "CMH", "CMD", "CMS", "SI")


def _sections(location: Location, options: ReadOptions) -> dict[str, Rows]:
    sections: dict[str, Rows] = {}
    rows: Rows = []
    for line, content in enumerate(read_source(location, options).split("\n"), 1):
        words = [word.strip('"') for word in re.findall(r'"[^"]*"|\S+', content.partition(";")[0])]
        if words and words[0].startswith("["):
            if words[0].upper() == "[END]":
                break
            rows = sections.setdefault(words[0].strip("[]").lower(), [])
        elif words:
            rows.append((line, words))
    return sections


def read(location: Location, options: ReadOptions) -> EdgeSource:
    name, sections = location.name, _sections(location, options)
    kinds = [
        (line, [words[0], kind])
        for kind in ("junction", "reservoir", "tank")
        for line, words in sections.get(f"{kind}s", [])
    ]
    if not kinds:
        raise InputError(
            f"{name} has no [JUNCTIONS], [RESERVOIRS] or [TANKS]; if it is not an EPANET file, give --format"
        )
    table = word_table(name, kinds, ["node", "kind"])
    (ids,) = table.ids("node")
    refuse_repeats(ids, table.place)
    if options.weights == "similarity":
        warn(f"{name}: --weights similarity has no effect, since the lengths of pipes are distances")
    pipes = sections.get("pipes", [])
    links = word_table(name, [*pipes, *sections.get("pumps", []), *sections.get("valves", [])], ["id", "from", "to"])
    lengths, weights = None, MEANINGS["none"]
    if options.weights != "none" and pipes:
        pipes = _with_default_length(pipes, sections.get("options", []))
        lengths = word_table(name, pipes, ["id", "from", "to", "length"]).finite(["length"])[:, 0]
        lengths = np.append(lengths, np.full(len(links.data) - len(pipes), np.median(lengths)))
        weights = "distance (1/length of a pipe; a pump or valve counts as the median pipe; parallel links add up)"
    nodes = pa.table({"node": ids, "kind": table.data["kind"]})
    understood: dict[str, str] = {}
    if positions := _last_positions(sections.get("coordinates", [])):
        places = word_table(name, positions, ["node", "x", "y"])
        placed, understood = node_table(places, "node", places.data["node"].combine_chunks(), options.coordinates)
        placed = placed.take(pc.index_in(table.data["node"], placed["node"]))
        nodes = pa.table({"node": ids, **{axis: np.asarray(placed[axis]) for axis in "xy"}, "kind": nodes["kind"]})
    return cut(
        name, link_edges(links, ids, lengths, "length"), {"format": "EPANET", "weights": weights} | understood, nodes
    )


def _with_default_length(pipes: Rows, settings: Rows) -> Rows:
    """EPANET 2.3 gives a pipe without a length 330 feet, or 100 metres."""
    units = [words[1].upper() for _, words in settings if words[0].upper().startswith("UNIT") and len(words) > 1]
    length = "100" if units and units[-1] in _METRIC_FLOWS else "330"
    return [(line, [*words, length]) for line, words in pipes]


def _last_positions(rows: Rows) -> Rows:
    """As in EPANET, a later line replaces an earlier one, and a line without two numbers places nothing."""
    placed = [(line, words) for line, words in rows if len(words) > 2 and all(map(is_number, words[1:3]))]
    return list({words[0]: (line, words) for line, words in placed}.values())
