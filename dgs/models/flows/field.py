"""Reconciled flows. Their errors are those of the unreconciled field, reconciled in the same way."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import ndtri

from dgs.core.seeds import generator
from dgs.estimation.field import ALL, Draws, Factors, Field, Rows, runs_of_draws, shared_with
from dgs.estimation.marginals import CensoredNormal
from dgs.estimation.readings import Measured, Readings
from dgs.estimation.regions import Regions
from dgs.estimation.scores import pooled
from dgs.models.flows.network import Network, by_block, gathered
from dgs.models.flows.reconciliation import Estimate, Reconciliation
from dgs.parallel.blocks import Block, Blocks

_MEAN, _STD = "flow mean", "flow std"
_DRAWS = 64
_STRATA, _PRIOR_LINKS, _MOST_WIDENING = 9, 30, 2


@dataclass(frozen=True, eq=False)
class _Drawn:
    values: np.ndarray


@dataclass(frozen=True, eq=False)
class FlowField(Field):
    """Arrays have an entry for each signal."""

    unreconciled: Field
    measured: Measured
    exact: bool  # whether the readings are
    slack: np.ndarray  # NaN for a signal that is not conserved
    bounded: np.ndarray
    widening: np.ndarray  # signals by strata: of the errors, before they are reconciled

    def mean(self, block: Block, signals: slice = ALL, rows: Rows = ALL) -> np.ndarray:
        return block.columns[_MEAN][rows, signals].copy()

    def std(self, block: Block, signals: slice = ALL, rows: Rows = ALL) -> np.ndarray:
        return block.columns[_STD][rows, signals].copy()

    def interval(
        self, block: Block, signals: slice = ALL, rows: Rows = ALL, level: float = 0.95
    ) -> tuple[np.ndarray, np.ndarray]:
        marginals, reach = self._marginals(block, signals, rows), ndtri((1 + level) / 2)
        lower, upper = self.unreconciled.interval(block, signals, rows, level)
        return self._either(signals, marginals.at(-reach), lower), self._either(signals, marginals.at(reach), upper)

    def exceedance(self, block: Block, limit: float, signals: slice = ALL, rows: Rows = ALL) -> np.ndarray:
        others = self.unreconciled.exceedance(block, limit, signals, rows)
        return self._either(signals, self._marginals(block, signals, rows).above(limit), others)

    def draws(self, blocks: Blocks, signals: slice, numbers: range, seed: int) -> Draws:
        """Each is conserved, and none is negative."""
        values, network = (
            gathered(blocks, self.unreconciled.draws(blocks, signals, numbers, seed)),
            Network.gather(blocks),
        )
        for index, signal in enumerate(range(len(self.names))[signals]):
            if np.isnan(self.slack[signal]):
                continue
            estimate = self._estimate(blocks, network, signal)
            mean = gathered(blocks, partial(self.mean, signals=slice(signal, signal + 1)))
            reconciliation = estimate.reconciliation(self.slack[signal])
            errors = self.widening[signal, _strata(estimate), None] * _errors(estimate, values[:, index])
            flows = np.nan_to_num(mean) + _reconciled_errors(reconciliation, errors, numbers, seed)
            for draw in np.flatnonzero(self.bounded[signal] & (flows < 0).any(axis=0)):
                flows[:, draw] = reconciliation.non_negative(flows[:, draw], estimate.incidence @ flows[:, draw])
            values[:, index] = np.where(np.isnan(values[:, index]), np.nan, flows)
        blocks.map_each(_hold_draws, by_block(blocks, values))
        return _drawn

    def total_variances(
        self, blocks: Blocks, signals: slice, regions: Regions, seed: int, factors: Factors | None = None
    ) -> np.ndarray:
        """From draws without the bound, which has each draw factorised anew."""
        unbounded = replace(self, bounded=np.zeros_like(self.bounded))
        return Field.total_variances(unbounded, blocks, signals, regions, seed, factors)

    def total_interval(
        self, blocks: Blocks, signals: slice, regions: Regions, total: np.ndarray, std: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = super().total_interval(blocks, signals, regions, total, std)
        return np.where(self.bounded[signals], np.maximum(lower, 0), lower), upper

    def difference(self, values: np.ndarray, others: np.ndarray, signals: np.ndarray) -> np.ndarray:
        return self.unreconciled.difference(values, others, signals)

    def describe(self) -> dict[str, str]:
        largest, count = np.nanmax(self.slack), int(np.isfinite(self.slack).sum())
        how = f"with a slack of {largest:g}" if largest else "strictly"
        which = f", in {count:,} of the signals" * (count < len(self.names))
        return self.unreconciled.describe() | {"flows": f"conserved at the junctions, {how}{which}"}

    def _either(self, signals: slice, conserved: np.ndarray, others: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(self.slack[signals]), others, conserved)

    def _marginals(self, block: Block, signals: slice, rows: Rows) -> CensoredNormal:
        mean, std = self.mean(block, signals, rows), self.std(block, signals, rows)
        return CensoredNormal(mean, std, self.bounded[signals], self.measured.at(block, signals, rows))

    def _estimate(self, blocks: Blocks, network: Network, signal: int) -> Estimate:
        read = self.measured.rows[self.measured.known[:, signal]]
        return Estimate.of(blocks, network.incidence, self.unreconciled, signal, read, self.exact)


def reconciled(
    blocks: Blocks, network: Network, field: Field, readings: Readings, slack: np.ndarray, exact: bool, seed: int
) -> FlowField:
    bounded, widening = np.ones(len(slack), bool), np.ones((len(slack), _STRATA))
    for columns in readings.families().values():
        bounded[columns] = not (readings.values[:, columns] < 0).any()
    flows = FlowField(field.names, field, Measured.of(readings), exact, slack, bounded, widening, **shared_with(field))
    blocks.map(_copy, field)
    variances = np.ones((2, len(slack)))
    for signal in np.flatnonzero(~np.isnan(slack)).tolist():
        estimate = flows._estimate(blocks, network, signal)
        reconciliation = estimate.reconciliation(slack[signal])
        mean = reconciliation.non_negative(estimate.mean) if bounded[signal] else reconciliation.balanced(estimate.mean)
        errors = _drawn_errors(blocks, field, signal, estimate, seed)
        widening[signal] = _widening(estimate, mean, _variance_left(reconciliation, errors, np.ones(len(mean)), seed))
        left = _variance_left(reconciliation, errors, widening[signal, _strata(estimate)], seed)
        blocks.map_each(_hold, by_block(blocks, np.column_stack([mean, np.sqrt(left)])), signal)
        variances[:, signal] = estimate.variances @ left, estimate.variances.sum()
    return _rescored(flows, readings, variances)


def _errors(estimate: Estimate, draws: np.ndarray) -> np.ndarray:
    return np.nan_to_num(draws - estimate.mean[:, None])


def _drawn_errors(blocks: Blocks, field: Field, signal: int, estimate: Estimate, seed: int) -> dict[range, np.ndarray]:
    """Of the unreconciled field: links by draws, for runs of their numbers."""
    found = {}
    for numbers in runs_of_draws(_DRAWS, 8 * blocks.nodes):
        draws = gathered(blocks, field.draws(blocks, slice(signal, signal + 1), numbers, seed))[:, 0]
        found[numbers] = _errors(estimate, draws)
    return found


def _reconciled_errors(reconciliation: Reconciliation, errors: np.ndarray, numbers: range, seed: int) -> np.ndarray:
    """The imbalances are drawn too."""
    deviations = np.sqrt(reconciliation.imbalance_variances)
    imbalances = np.column_stack([generator(seed, "imbalances", number).normal(0, deviations) for number in numbers])
    return reconciliation.balanced(errors, imbalances)


def _variance_left(
    reconciliation: Reconciliation, errors: dict[range, np.ndarray], widening: np.ndarray, seed: int
) -> np.ndarray:
    """The share of each link's variance. The same draws give it before and after, so most of their noise cancels."""
    before, after = np.zeros((2, len(widening)))
    for numbers, each in errors.items():
        before += (each**2).sum(axis=1)
        after += (_reconciled_errors(reconciliation, widening[:, None] * each, numbers, seed) ** 2).sum(axis=1)
    return np.divide(after, before, out=np.ones(len(before)), where=before > 0)


def _strata(estimate: Estimate) -> np.ndarray:
    """Of the links, by doublings of their deviation."""
    doublings = np.log2(estimate.unread_variances / np.median(estimate.unread_variances)) / 2
    return np.clip(doublings.round().astype(int) + _STRATA // 2, 0, _STRATA - 1)


def _widening(estimate: Estimate, mean: np.ndarray, left: np.ndarray) -> np.ndarray:
    """The true flows balance, so by Pythagoras the squared error has fallen by the squared change, and no more.

    Draws overstate that fall where the estimates nearly balance as they are, as along a freeway. The change is local,
    so this nearly holds in each stratum; one with few links follows the whole.
    """
    free = estimate.variances > 0
    kept = 1 - (mean - estimate.mean)[free] ** 2 / estimate.variances[free]
    real, drawn = (
        np.bincount(_strata(estimate)[free], each, _STRATA) + _PRIOR_LINKS * each.sum() / max(len(each), 1)
        for each in (kept, left[free])
    )
    return np.sqrt(np.clip(real / np.where(drawn > 0, drawn, np.inf), 1, _MOST_WIDENING**2))


def _rescored(field: FlowField, readings: Readings, variances: np.ndarray) -> FlowField:
    """A held-out error is carried to the unmeasured nodes in proportion to their variances, which have changed."""
    if not field.scores or not field.held_out_rmse or not field.held_out_range:
        return field
    families, scores = readings.families(), []
    for score in field.scores:
        after, before = variances[:, families[score.signal]].sum(axis=1)
        factor = float(np.sqrt(after / (before or 1)))
        scores.append(replace(score, rmse=factor * score.rmse, low=factor * score.low, high=factor * score.high))
    return replace(field, **pooled(scores))


def _copy(block: Block, field: Field) -> None:
    block.columns = block.columns | {_MEAN: field.mean(block), _STD: field.std(block)}


def _hold(block: Block, values: np.ndarray, signal: int) -> None:
    """The means, and the factors on the deviations. A link that had no estimate gets none."""
    mean = block.columns[_MEAN][:, signal]
    mean[:] = np.where(np.isnan(mean), np.nan, values[:, 0])
    block.columns[_STD][:, signal] *= values[:, 1]


def _hold_draws(block: Block, values: np.ndarray) -> None:
    block.state.put(_Drawn(values))


def _drawn(block: Block) -> np.ndarray:
    return block.state[_Drawn].values
