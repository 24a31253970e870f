"""What to say of ids that a table has and the graph lacks."""

from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from dgs.core.errors import InputError, warn
from dgs.core.formatting import format_list
from dgs.parallel.blocks import Blocks, local_blocks
from dgs.parallel.communicator import Communicator

_EXAMPLES = 5


@dataclass(frozen=True, eq=False)
class Unmatched:
    blocks: Blocks
    ids: pa.Array
    table: str
    graph: str = "the graph"

    def refusal(self) -> InputError:
        """For a table in which no id matches."""
        examples = pa.concat_arrays(self.blocks.workers.run(_first_others, _text(self.ids)))[:_EXAMPLES]
        return InputError(
            f"No id in {self.table} is in {self.graph}: it has {format_list(self.ids)}, and the graph has ids such as"
            f" {format_list(examples.sort())}.{self.case_differences()} Use the same ids in both. To match by"
            " position, label the rows and columns of an adjacency table with these ids and give `header`, or number"
            " the table's nodes as the graph's are numbered."
        )

    def warn(self, total: int, fate: str) -> None:
        """For a table of `total` ids."""
        count = len(self.ids)
        warn(
            f"{count:,} of the {total:,} ids in {self.table} {'are' if count > 1 else 'is'} not in {self.graph}."
            f" Such ids {fate}: {format_list(self.ids)}.{self.case_differences() or ' Check their spelling.'}"
        )

    def case_differences(self) -> str:
        """A sentence to append, or nothing."""
        if pa.types.is_integer(self.ids.type):
            return ""
        ids = _text(self.ids)
        similar = pa.concat_arrays(self.blocks.workers.run(_same_but_for_case, ids)).sort()
        if len(similar) == 0:
            return ""
        theirs = ids.take(pc.index_in(pc.utf8_lower(similar), pc.utf8_lower(ids)))
        pairs = [f"{one} and {other}" for one, other in zip(theirs.to_pylist(), similar.to_pylist(), strict=True)]
        return f" Some differ from the graph's only in letter case: {format_list(pairs, 3)}."


def _others(comm: Communicator, ids: pa.Array) -> pa.Array:
    """This process's ids as text, without `ids`: those of a node table are held even where no edge has them."""
    held = pa.concat_arrays([ids[:0], *(_text(block.ids) for block in local_blocks(comm))])
    return held.filter(pc.invert(pc.is_in(held, ids)))


def _first_others(comm: Communicator, ids: pa.Array) -> pa.Array:
    return pa.concat_arrays([_others(comm, ids)[:_EXAMPLES]])  # a copy, since a slice pickles with all its parent


def _same_but_for_case(comm: Communicator, ids: pa.Array) -> pa.Array:
    others = _others(comm, ids)
    return others.filter(pc.is_in(pc.utf8_lower(others), pc.utf8_lower(ids)))


def _text(ids: pa.Array) -> pa.Array:
    return ids.cast(pa.large_string())
