"""The regions that totals are taken over, and each node's weight in them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy.sparse import csr_array

from dgs.core.errors import InputError
from dgs.core.formatting import format_list
from dgs.graph.lookup import rows_of, send_lines, take_lines
from dgs.io.ids import one_array
from dgs.io.large_nodes import NodeTable, digest_of, pieces
from dgs.io.numbers import to_numbers
from dgs.parallel.blocks import Block, Blocks


@dataclass(frozen=True, eq=False)
class BlockRegions:
    region: np.ndarray  # of each node; -1 for none
    weight: np.ndarray


@dataclass(frozen=True, eq=False)
class Regions:
    """The blocks hold their `BlockRegions`. The whole graph is one more region, the last."""

    labels: pa.Array  # sorted, and then null

    def __len__(self) -> int:
        return len(self.labels)

    def weights(self, block: Block) -> csr_array:
        """Regions by the block's nodes. A weight of 0 has no entry, so a gap in the values there does no harm."""
        own = block.state[BlockRegions]
        nodes = np.flatnonzero(own.weight)
        placed = nodes[own.region[nodes] >= 0]
        regions, nodes = np.append(own.region[placed], np.full(len(nodes), len(self) - 1)), np.append(placed, nodes)
        return csr_array((own.weight[nodes], (regions, nodes)), (len(self), len(block)))

    def sums(self, blocks: Blocks, values: Callable[[Block], np.ndarray], power: int = 1) -> np.ndarray:
        """Of each block's `values`, which have a row for each node, times that power of the weights."""
        return np.sum(blocks.map(_sums, self, values, power), axis=0)

    def counts(self, blocks: Blocks, chosen: Callable[[Block], np.ndarray]) -> np.ndarray:
        """Of the nodes that are `chosen` and have some weight."""
        return self.sums(blocks, chosen, power=0)

    def of(self, blocks: Blocks, rows: np.ndarray) -> np.ndarray:
        """The number of each row's region; -1 for none."""
        return blocks.at_rows(_region_at, rows)[0]

    def sizes(self, blocks: Blocks) -> np.ndarray:
        return self.sums(blocks, _ones)


@dataclass(frozen=True, eq=False)
class RegionColumns:
    """Of the node table. Without them there is only the whole graph, and every node weighs 1."""

    nodes: NodeTable | None = None
    label: str | None = None
    weight: str | None = None

    def digest(self) -> list[str | None]:
        return [] if self.nodes is None else [self.label, self.weight, digest_of(self.nodes, self._columns)]

    def send(self, blocks: Blocks) -> Regions:
        found = [self._labels(piece).unique() for piece in self._pieces(blocks)] if self.label else []
        names = pa.concat_arrays(found or [pa.array([], pa.large_string())]).unique().drop_null().sort()
        listed = send_lines(blocks, (self._line(piece, names) for piece in self._pieces(blocks)), (-1, 1))
        blocks.map(_hold)
        if self.weight and listed < blocks.nodes:
            raise _without_weight(f"{blocks.nodes - listed:,} nodes that the table lacks")
        return Regions(pa.concat_arrays([names, pa.nulls(1, names.type)]))

    @property
    def _columns(self) -> list[str]:
        return list(dict.fromkeys(filter(None, ("node", self.label, self.weight))))

    def _pieces(self, blocks: Blocks) -> Iterator[pa.Table]:
        """With only the lines of the graph's nodes."""
        for piece in () if self.nodes is None else pieces(self.nodes, self._columns):
            yield piece.filter(rows_of(blocks, one_array(piece["node"])) >= 0)

    def _labels(self, piece: pa.Table) -> pa.Array:
        labels = piece[self.label]
        return one_array(labels.cast(labels.type.value_type) if pa.types.is_dictionary(labels.type) else labels)

    def _line(self, piece: pa.Table, names: pa.Array) -> tuple[pa.Array, np.ndarray]:
        ids, columns = one_array(piece["node"]), np.tile([-1.0, 1.0], (len(piece), 1))
        if self.label:
            columns[:, 0] = pc.index_in(self._labels(piece), names).fill_null(-1)
        if self.weight:
            columns[:, 1] = to_numbers(piece[self.weight], lambda row: f"--total-weight at node {ids[row]}")
            if (bad := ~(columns[:, 1] >= 0) | np.isinf(columns[:, 1])).any():
                raise _without_weight(f"node {format_list(ids.filter(bad))}")
        return ids, columns


def _without_weight(nodes: str) -> InputError:
    return InputError(
        f"--total-weight has no finite number from 0 up for {nodes}. Give every node a weight, and 0 to one that"
        " should not count."
    )


def _hold(block: Block) -> None:
    region, weight = take_lines(block).T
    block.state.put(BlockRegions(region.astype(int), weight.copy()))


def _sums(block: Block, regions: Regions, values: Callable[[Block], np.ndarray], power: int) -> np.ndarray:
    found = values(block)
    weights = regions.weights(block)
    weights.data **= power
    return (weights @ found.reshape(len(block), -1)).reshape(-1, *found.shape[1:])


def _region_at(block: Block, indices: np.ndarray) -> tuple[np.ndarray]:
    return (block.state[BlockRegions].region[indices],)


def _ones(block: Block) -> np.ndarray:
    return np.ones(len(block))
