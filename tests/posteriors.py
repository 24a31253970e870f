"""A reconstruction under the sparse model, with its arrays in the order of the ids."""

import numpy as np
import pyarrow as pa

from dgs.estimation.field import ALL
from dgs.estimation.readings import SignalArray
from dgs.estimation.regions import RegionColumns
from dgs.estimation.totals import totals
from dgs.models.gmrf.model import GmrfModel
from dgs.models.protocol import EstimationTask, ModelSettings, StatedNoise
from tests.graphs import load_matrix


def table_of(picks, values, quantities=None):
    """With `quantities`, the signals are snapshots of those."""
    values = np.reshape(values, (len(picks), -1)).astype(float)
    times = None if quantities is None else pa.array(range(len(quantities)))
    return SignalArray(pa.array(picks), values, [f"s{j}" for j in range(values.shape[1])], times, quantities)


def region_columns(nodes, labels, weights):
    given = {name: values for name, values in (("label", labels), ("weight", weights)) if values is not None}
    return RegionColumns(pa.table({"node": range(nodes), **given}), **{name: name for name in given})


class Rebuilt:
    def __init__(self, workers, weights, picks, values, *, noise_variance=None, quantities=None, model=None, **task):
        self.blocks = load_matrix(workers, weights).blocks
        model = model or GmrfModel.fit(self.blocks, ModelSettings(noise=StatedNoise(noise_variance)))
        self.field = model.reconstruct(self.blocks, table_of(picks, values, quantities), EstimationTask(**task))
        self._order = np.argsort(np.concatenate(self.blocks.map(_sorted_index)))
        self.mean, self.std = self.gathered(self.field.mean), self.gathered(self.field.std)
        self.lower, self.upper = (
            np.concatenate(end)[self._order] for end in zip(*self.blocks.map(self.field.interval), strict=True)
        )
        self.unread = ~np.isin(np.arange(len(self.mean)), picks)

    def gathered(self, function, *arguments):
        return np.concatenate(self.blocks.map(function, *arguments))[self._order]

    def draws(self, count, first=0):
        return self.gathered(self.field.draws(self.blocks, ALL, range(first, first + count), 0))

    def totals(self, labels=None, weights=None):
        columns = region_columns(len(self.mean), labels, weights)
        table = totals(self.blocks, self.field, columns.send(self.blocks))
        return {name: np.array(table[name]) for name in table.column_names}

    def coverage(self, truth):
        truth = truth.reshape(self.mean.shape)
        return ((self.lower <= truth) & (truth <= self.upper))[self.unread].mean()

    def rmse(self, truth):
        return np.sqrt(np.mean((self.mean - truth.reshape(self.mean.shape))[self.unread] ** 2, axis=0))


def _sorted_index(block):
    return block.sorted_index


def by_node(values):
    """Nodes by signals, as a table."""
    return pa.table({"node": np.arange(len(values))} | {f"s{j}": each for j, each in enumerate(np.c_[values].T)})
