"""What every graph reader produces."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
import pyarrow as pa


class Piece(Protocol):
    """A share of an edge table that any member can read. It pickles."""

    def read(self) -> "Edges": ...


@dataclass(frozen=True, eq=False)
class Edges:
    """Checked edges, in the direction and with the repeats of the input. A piece that is already in memory."""

    src: pa.Array  # of the source's `id_type`, without nulls
    dst: pa.Array
    weight: np.ndarray | None = None  # float64 similarities, finite and not negative; None means all 1

    def read(self) -> "Edges":
        return self


@dataclass(frozen=True, eq=False)
class EdgeSource:
    name: str  # for messages
    pieces: Sequence[Piece]
    id_type: pa.DataType  # int64, uint64 or large_string
    rows: int  # edge rows in all pieces
    # Nodes that count even without an edge: a `node` column of `id_type`, then coordinates (`x`, `y`) and attributes.
    nodes: pa.Table | None = None
    # How the input was understood (format, columns, weights), in the user's words.
    understood: dict[str, str] = field(default_factory=dict)
