"""What becomes of the ids that a history has and the graph lacks."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dgs.core.errors import InputError, warn
from dgs.core.formatting import format_list
from dgs.graph.lookup import ids_of, rows_of
from dgs.parallel.blocks import Block, Blocks
from dgs.pipeline.settings import History

_TOTAL_NAMES = r"^\W*((grand|sub|row)[ _-]?)?(totals?|sums?|all|overall|average|avg|mean)\W*$"
_MOST_SUMMED_VALUES = 2**23  # the driver reads the history to find totals by their values
_TOTAL_TOLERANCE = 1e-3  # totals are often rounded


def match_history(blocks: Blocks, history: History, graph: str, *, add_nodes: bool) -> pa.Array:
    """Name the unknown ids in a warning, and return those that become nodes without edges: never a total."""
    known = rows_of(blocks, history.ids) >= 0
    unknown = history.ids.filter(~known)
    if len(unknown) == 0:
        return unknown
    name, case = history.signals.name, _case_differences(blocks, unknown)
    if not known.any():
        first = format_list(ids_of(blocks, np.arange(min(blocks.nodes, 1000))).sort())
        raise InputError(
            f"No id in {name} is in {graph}: it has {format_list(unknown)}, and the graph has {first}.{case} Use the"
            " same ids in both. To match by position, label the rows and columns of an adjacency table with the"
            " history's ids, or number the history's nodes as the graph's are numbered."
        )
    totals = _totals(history, known) if add_nodes else np.zeros(len(unknown), bool)
    if totals.any():
        warn(
            f"Left out of {name} as totals: {format_list(unknown.filter(totals))}. If one is a node without edges,"
            " list it in --nodes."
        )
    if len(others := unknown.filter(~totals)):
        fate = "count as nodes without edges, and may be picked" if add_nodes else "are left out"
        warn(
            f"{len(others):,} of the {len(known):,} ids in {name} {'are' if len(others) > 1 else 'is'} not in {graph}:"
            f" {format_list(others)}. Such ids {fate}.{case or ' Check their spelling.'}"
        )
    return others if add_nodes else others[:0]


def _totals(history: History, known: np.ndarray) -> np.ndarray:
    """Which unknown ids are named like a total, or hold the sum of the graph's nodes or of all other ids."""
    totals = np.array(pc.match_substring_regex(_text(history.ids.filter(~known)), _TOTAL_NAMES, ignore_case=True))
    if known.sum() < 2 or len(known) * len(history.signals.names) > _MOST_SUMMED_VALUES:
        return totals
    values = np.nan_to_num(history.signals.rows_for(history.ids).astype(float))
    candidates = values[~known]
    for sums in (values[known].sum(axis=0), values.sum(axis=0) - candidates):
        # Against the variation too, so that a level that happens to agree is not enough.
        scale = np.minimum(np.abs(candidates).mean(axis=1), 10 * candidates.std(axis=1))
        totals |= np.abs(candidates - sums).mean(axis=1) < _TOTAL_TOLERANCE * scale
    return totals


def _case_differences(blocks: Blocks, unknown: pa.Array) -> str:
    if pa.types.is_integer(unknown.type):
        return ""
    lowered = pc.utf8_lower(unknown)
    similar = pa.concat_arrays(blocks.map(_same_but_for_case, lowered))
    if len(similar) == 0:
        return ""
    theirs = unknown.take(pc.index_in(pc.utf8_lower(similar), lowered))
    pairs = [f"{one} and {other}" for one, other in zip(theirs.to_pylist(), similar.to_pylist(), strict=True)]
    return f" Some differ from the graph's only in letter case: {format_list(pairs, 3)}."


def _same_but_for_case(block: Block, lowered: pa.Array) -> pa.Array:
    ids = _text(block.ids)
    return ids.filter(pc.is_in(pc.utf8_lower(ids), lowered))


def _text(ids: pa.Array) -> pa.Array:
    return ids.cast(pa.large_string())
