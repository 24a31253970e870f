"""The foot of the ladder: each snapshot alone, under the sparse model.

It also carries the stations' values to the other nodes of a graph of which few are stations.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from dgs.core.errors import recorded_warnings
from dgs.estimation.excess import Excess
from dgs.estimation.field import Field
from dgs.estimation.readings import Readings
from dgs.estimation.scores import excess_of
from dgs.graph.lookup import ids_of
from dgs.models.gmrf.model import GmrfModel
from dgs.models.protocol import EstimationTask, ModelSettings
from dgs.models.temporal.filling import Estimates
from dgs.models.temporal.held import held_of
from dgs.models.temporal.learning import Trial
from dgs.models.temporal.series import SNAPSHOTS, Series
from dgs.models.temporal.table import Table
from dgs.parallel.blocks import Block, Blocks
from dgs.parallel.communicator import Communicator

_FEWEST_NODES = 5  # of held-out ones, for a verdict
_LEAST_GAIN = 0.05  # of the squared error, to give up the draws over time and to take several times as long
_FEWEST_READINGS = 3
_CELLS_AT_ONCE = 8_000_000


def compared(blocks: Blocks, series: Series, trial: Trial, seed: int) -> Series:
    """The snapshots take the gaps, or the unread nodes, where they beat the series clearly."""
    series = replace(series, unread_by_snapshot=not series.everywhere)
    if not len(trial.compared):
        return series
    rows, values = map(np.concatenate, zip(*blocks.workers.run(_table_at, trial.compared), strict=True))
    cells = np.flatnonzero(np.isin(trial.places, trial.compared))
    columns = np.searchsorted(trial.compared, trial.places[cells])
    values[np.searchsorted(rows, trial.rows[cells]), columns] = np.nan
    with _conditioned(blocks, rows, values, seed, means_only=True) as field:
        estimates = blocks.at_rows(_means_at, trial.rows[cells], field)[0][np.arange(len(cells)), columns]
    apart, together = ((each - trial.values[cells]) ** 2 for each in (estimates, trial.estimates[cells]))
    as_chosen, as_snapshots, wins = trial.errors.copy(), trial.errors.copy(), []
    for whole in (False, True):
        own = (trial.whole[cells] == whole) & ~np.isnan(apart)
        gains = ((1 - _LEAST_GAIN) * together - apart)[own]
        better = _is_positive(gains, trial.rows[cells][own], _FEWEST_NODES) and _is_positive(gains, columns[own], 2)
        wins.append(bool(better or (whole and series.unread_by_snapshot)))
        if together[own].any():
            ratio = np.sqrt(apart[own].sum() / together[own].sum())
            as_snapshots[trial.whole == whole] *= ratio
            as_chosen[trial.whole == whole] *= ratio if wins[-1] else 1
    rungs = {SNAPSHOTS: trial.mean_square(as_snapshots) ** 0.5, **series.scores.rungs}
    chosen = SNAPSHOTS if wins[0] else series.scores.chosen
    scores = replace(series.scores, chosen=chosen, rungs=rungs, held_out=trial.mean_square(as_chosen) ** 0.5)
    return replace(series, scores=scores, gaps_by_snapshot=wins[0], unread_by_snapshot=wins[0] or wins[1])


def _is_positive(values: np.ndarray, groups: np.ndarray, fewest: int) -> bool:
    """Whether their sum is, by more than its standard error if only the groups are independent."""
    sums = np.bincount(np.unique(groups, return_inverse=True)[1], values)
    return len(sums) >= fewest and bool(sums.mean() > sums.std(ddof=1) / len(sums) ** 0.5)


@dataclass(frozen=True, eq=False)
class Pass:
    """Some snapshots, of which the sparse model estimates some values from others."""

    signals: np.ndarray
    from_readings: bool  # all other values from the readings; or else the unread nodes from the filled stations
    rows: np.ndarray  # the stations
    values: np.ndarray
    added_variance: np.ndarray  # of each snapshot: the stations' own


def passes(blocks: Blocks, series: Series, estimates: Estimates, signals: np.ndarray) -> Iterator[Pass]:
    """Those that this series takes."""
    if not (series.gaps_by_snapshot or series.unread_by_snapshot):
        return
    step = max(_CELLS_AT_ONCE // blocks.nodes, 8)
    for some in np.split(signals, range(step, len(signals), step)):
        rows, values, stds = map(np.concatenate, zip(*blocks.map(_at_stations, series, estimates, some), strict=True))
        direct = series.gaps_by_snapshot & ((stds == 0).sum(axis=0) >= _FEWEST_READINGS)
        if direct.any():
            yield Pass(some[direct], True, rows, np.where(stds == 0, values, np.nan)[:, direct], np.zeros(direct.sum()))
        if not direct.all() and len(rows) < blocks.nodes:
            yield Pass(some[~direct], False, rows, values[:, ~direct], np.mean(stds[:, ~direct] ** 2, axis=0))


def fill_by_snapshots(blocks: Blocks, series: Series, estimates: Estimates, signals: int, seed: int) -> Series:
    """Returns the series with the sparse model's own scores for the values that it has estimated."""
    found = []
    for each in passes(blocks, series, estimates, np.arange(signals)):
        with conditioned(blocks, each, seed) as field:
            blocks.map(_take_estimates, field, estimates, each.signals, each.from_readings, each.added_variance)
            if excess := excess_of(blocks, field, _readings(blocks, each.rows, each.values)):
                found.append((excess.figures**2, len(each.signals)))
    if not found:
        return series
    squares, counts = zip(*found, strict=True)
    own = Excess(*np.sqrt(np.average(squares, axis=0, weights=counts)).tolist())
    in_gaps, closed = (own, own) if series.gaps_by_snapshot else series.scores.excess[:2]
    return replace(series, scores=replace(series.scores, excess=(in_gaps, closed, own)))


def conditioned(blocks: Blocks, each: Pass, seed: int) -> AbstractContextManager[Field]:
    return _conditioned(blocks, each.rows, each.values, seed, means_only=False)


def targets(block: Block, estimates: Estimates, signals: np.ndarray, from_readings: bool) -> np.ndarray:
    """Which values of these snapshots a pass estimates."""
    unread = ~estimates.is_station(block)[:, None]
    return unread | (from_readings & (estimates.deviations(block)[:, signals] != 0))


@contextmanager
def _conditioned(blocks: Blocks, rows: np.ndarray, values: np.ndarray, seed: int, means_only: bool) -> Iterator[Field]:
    """The field stands within the `with` block. Its warnings would speak of standardised values."""
    blocks.map(_save_columns)
    readings = _readings(blocks, rows, values)
    model = GmrfModel.fit(blocks, ModelSettings(seed=seed))
    with recorded_warnings(silent=True):
        field = model.condition(blocks, readings, EstimationTask(means_only=means_only))
    yield field
    blocks.map(_restore_columns)


def _readings(blocks: Blocks, rows: np.ndarray, values: np.ndarray) -> Readings:
    read, names = ~np.isnan(values).all(axis=1), [str(number) for number in range(values.shape[1])]
    return Readings(
        rows[read], ids_of(blocks, rows[read]), values[read].astype(float), names, pa.array(range(len(names)))
    )


class _Saved(dict[str, np.ndarray]):
    """A block's columns before the sparse model added its own."""


def _save_columns(block: Block) -> None:
    block.state.put(_Saved(block.columns))


def _restore_columns(block: Block) -> None:
    block.columns = dict(block.state.pop(_Saved))


def _table_at(comm: Communicator, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    table = comm.state[Table]
    return held_of(comm).graph.first + np.flatnonzero(table.is_station), table.values[:, places]


def _means_at(block: Block, rows: np.ndarray, field: Field) -> tuple[np.ndarray]:
    return (field.mean(block, rows=rows),)


def _at_stations(
    block: Block, series: Series, estimates: Estimates, signals: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rows = np.flatnonzero(estimates.is_station(block))
    values, stds = (each(block)[np.ix_(rows, signals)] for each in (estimates.values, estimates.deviations))
    return block.start + rows, np.where(stds == 0, series.transform.forward(values), values), stds


def _take_estimates(
    block: Block, field: Field, estimates: Estimates, signals: np.ndarray, from_readings: bool, added: np.ndarray
) -> None:
    values, deviations = estimates.values(block), estimates.deviations(block)
    taken = targets(block, estimates, signals, from_readings)
    # Where the stations do not differ, the other nodes get the spread of the signal over time, which is 1.
    stds = np.maximum(np.sqrt(np.nan_to_num(field.std(block) ** 2, nan=1) + added), 1e-12)
    values[:, signals] = np.where(taken, field.mean(block), values[:, signals])
    deviations[:, signals] = np.where(taken, stds, deviations[:, signals])
