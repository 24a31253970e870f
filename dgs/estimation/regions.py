"""The regions that totals are taken over, and each node's weight in them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy.sparse import csr_array

from dgs.core.errors import InputError
from dgs.core.formatting import format_list
from dgs.graph.lookup import BlockValues, rows_of, split_by_block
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
    """From the node table. Without them there is only the whole graph, and every node weighs 1."""

    ids: pa.Array | None = None
    labels: pa.Array | None = None
    weights: np.ndarray | None = None

    def send(self, blocks: Blocks) -> Regions:
        rows = np.empty(0, int) if self.ids is None else rows_of(blocks, self.ids)
        listed, columns = np.flatnonzero(rows >= 0), np.tile([-1.0, 1.0], (len(rows), 1))
        names = pa.array([], pa.large_string())
        if (labels := self.labels) is not None:
            labels = labels.cast(labels.type.value_type) if pa.types.is_dictionary(labels.type) else labels
            names = pc.unique(labels.take(listed)).drop_null().sort()
            columns[:, 0] = pc.index_in(labels, names).fill_null(-1)
        if self.weights is not None:
            columns[:, 1] = self.weights
            self._check_weights(
                listed[~(columns[listed, 1] >= 0) | np.isinf(columns[listed, 1])], blocks.nodes - len(listed)
            )
        blocks.map_each(_hold, split_by_block(blocks, rows[listed], columns[listed]))
        return Regions(pa.concat_arrays([names, pa.nulls(1, names.type)]))

    def _check_weights(self, bad: np.ndarray, unlisted: int) -> None:
        assert self.ids is not None
        if len(bad) or unlisted:
            nodes = (
                f"node {format_list(self.ids.take(bad))}" if len(bad) else f"{unlisted:,} nodes that the table lacks"
            )
            raise InputError(
                f"--total-weight has no finite number from 0 up for {nodes}. Give every node a weight, and 0 to"
                " one that should not count."
            )


def _hold(block: Block, listed: BlockValues) -> None:
    region, weight = np.full(len(block), -1), np.ones(len(block))
    region[listed.indices], weight[listed.indices] = listed.values.T
    block.state.put(BlockRegions(region, weight))


def _sums(block: Block, regions: Regions, values: Callable[[Block], np.ndarray], power: int) -> np.ndarray:
    found = values(block)
    weights = regions.weights(block)
    weights.data **= power
    return (weights @ found.reshape(len(block), -1)).reshape(-1, *found.shape[1:])


def _region_at(block: Block, indices: np.ndarray) -> tuple[np.ndarray]:
    return (block.state[BlockRegions].region[indices],)


def _ones(block: Block) -> np.ndarray:
    return np.ones(len(block))
