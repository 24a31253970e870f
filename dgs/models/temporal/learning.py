"""Learn a series from the table that the workers hold. One process fits a bounded sample of it."""

from dataclasses import dataclass, replace

import numpy as np

from dgs.core.seeds import generator
from dgs.models.temporal.clock import circle_length, common_cycle
from dgs.models.temporal.closure import tried_with_closures
from dgs.models.temporal.cycles import find_periods
from dgs.models.temporal.held import held_of
from dgs.models.temporal.holdout import hold_out
from dgs.models.temporal.ladder import Ladder, Rung
from dgs.models.temporal.mixture import TimeKernels
from dgs.models.temporal.network import Network
from dgs.models.temporal.scales import node_scales
from dgs.models.temporal.series import Scores, Series, Validation
from dgs.models.temporal.table import Axis, NodeColumns, Table
from dgs.models.temporal.transform import Transform
from dgs.models.temporal.uncertainty import (
    DRAWS_WORK,
    Calibration,
    Map,
    deviations,
    excess_in_gaps,
    trust_in,
    trust_in_values,
)
from dgs.parallel.communicator import Communicator

MOST_DENSE_NODES = 1024
SAMPLE_CELLS = 1_500_000
_CHEAP_PRODUCT = 2e8  # nodes² times steps, up to which nodes without readings are modelled however many they are
_FEWEST_SAMPLED_STEPS, _FEWEST_SAMPLED_NODES, _RUN_NODES = 4096, 600, 300
_COMPARED_CELLS, _FEWEST_COMPARED, _MOST_COMPARED = 20_000, 3, 48  # nodes times snapshots; snapshots


@dataclass(frozen=True, eq=False)
class Trial:
    """Held-out readings, and the chosen rung's estimates of them."""

    rows: np.ndarray  # of the graph
    places: np.ndarray
    values: np.ndarray
    estimates: np.ndarray
    whole: np.ndarray  # whether the node was held out at all times
    compared: np.ndarray  # the places of a few snapshots, on which to try each snapshot apart
    errors: np.ndarray  # the estimates' errors in the signal's units
    unread_share: float  # of the real gaps

    def mean_square(self, errors: np.ndarray) -> float:
        """With held-out nodes counting as much as the nodes without readings do."""
        parts = [(self.unread_share, errors[self.whole]), (1 - self.unread_share + 1e-9, errors[~self.whole])]
        parts = [(share, each) for share, each in parts if len(each)]
        return float(sum(share * np.mean(each**2) for share, each in parts) / sum(share for share, _ in parts))


def learn(
    comm: Communicator, axis: Axis, transform: Transform, calendar: list[float], seed: int, validate: int | None
) -> tuple[Series, Trial] | None:
    """Collective: on rank 0, what was learned. The nodes get their scales.

    So many of the latest times join the fit only at its end, so that they can `validate` picks. That is None
    if the fit is for this table alone.
    """
    table, graph = comm.state[Table], held_of(comm).graph
    nodes, stations, steps = graph.nodes, table.stations.nodes, int(axis.read_places[-1]) + 1
    everywhere = 2 * stations >= nodes and (nodes <= MOST_DENSE_NODES or stations > MOST_DENSE_NODES)
    everywhere |= nodes <= MOST_DENSE_NODES and nodes**2 * steps <= _CHEAP_PRODUCT
    network, modelled = table.modelled(comm, everywhere)
    own_scales = node_scales(network, table.on_circle(modelled, axis.steps), own=True)
    counts = table.stations.sum(~np.isnan(table.values[:, :steps]))
    window, sampled = _window(counts, network.nodes), modelled.copy()
    sampled[modelled] = kept = _sampled(network, window.stop - window.start)
    whole = network.gathered(kept)
    values = table.on_circle(sampled, window.stop - window.start, window)
    parts = comm.gather((values, graph.first + np.flatnonzero(sampled), own_scales[kept]))
    learned, own = None, False
    if whole is not None:
        unread = (nodes - stations) * len(axis.columns)
        share = unread / max(nodes * len(axis.columns) - counts.sum(), 1)
        present = axis.read_places[(axis.read_places >= window.start) & (axis.read_places < window.stop)]
        latest = np.intersect1d(present, axis.read_places[len(axis.columns) - (validate or 0) :]) - window.start
        values, rows, scales = map(np.concatenate, zip(*parts, strict=True))
        sample = _Sample(whole, values, rows, scales, present - window.start, window.start, share, latest, validate)
        comm.progress(f"learning from {whole.nodes:,} nodes by {values.shape[1]:,} steps")
        dense = network.nodes <= MOST_DENSE_NODES
        series, trial, own = _learn(sample, transform, calendar, dense, everywhere, nodes, seed, comm.map)
        learned = series, trial
    scales = np.full((len(modelled), 1), np.nan)
    scales[modelled, 0] = own_scales if comm.bcast(own) else 1
    comm.state.put(NodeColumns(scales))
    return learned


@dataclass(frozen=True, eq=False)
class _Sample:
    network: Network
    values: np.ndarray
    rows: np.ndarray  # of the graph
    own_scales: np.ndarray
    present: np.ndarray  # the steps that the table has
    first_place: int
    unread_share: float
    latest: np.ndarray  # those of its steps that are among the times for validation
    validation_times: int | None


def _window(counts: np.ndarray, nodes: int) -> slice:
    """The latest of the stretches of time that have the most readings."""
    steps = min(len(counts), max(SAMPLE_CELLS // nodes, _FEWEST_SAMPLED_STEPS))
    sums = np.concatenate([[0], np.cumsum(counts)])
    sizes = sums[steps:] - sums[:-steps]
    start = int(np.flatnonzero(sizes >= 0.9 * sizes.max())[-1])
    return slice(start, start + steps)


def _sampled(network: Network, steps: int) -> np.ndarray:
    """A mask of the local nodes: a few runs of rows, each of which is a patch of the graph."""
    size, rows = max(SAMPLE_CELLS // steps, _FEWEST_SAMPLED_NODES), network.first + np.arange(len(network.degrees))
    if network.nodes <= max(size, MOST_DENSE_NODES):
        return np.ones(len(rows), bool)
    runs = min(size // _RUN_NODES, 4)
    return abs(rows * runs % network.nodes - network.nodes / 2) < size / 2


def _learn(
    sample: _Sample,
    transform: Transform,
    calendar: list[float],
    dense: bool,
    everywhere: bool,
    graph_nodes: int,
    seed: int,
    run: Map,
) -> tuple[Series, Trial, bool]:
    """Also whether the nodes have scales of their own."""
    steps = sample.values.shape[1]
    time = TimeKernels(steps, find_periods(sample.values, calendar))
    length = circle_length(steps, common_cycle(time.periods))
    whole_table = np.pad(sample.values, ((0, 0), (0, length - steps)), constant_values=np.nan)
    table, present = whole_table.copy(), np.setdiff1d(sample.present, sample.latest)
    table[:, sample.latest] = np.nan
    holdout = hold_out(
        sample.network, ~np.isnan(table), present, sample.unread_share > 0, seed, bool(sample.validation_times)
    )
    ladder = Ladder(sample.network, table, holdout, sample.unread_share, seed)
    rungs = ladder.climb(time, dense)
    best, cells = min(rungs, key=lambda rung: rung.error), ladder.cells
    found = deviations(ladder.gaps(best), best.filled, cells, transform.zero, seed, DRAWS_WORK / 2, run)
    if sample.validation_times is None and (stacked := ladder.with_low_rank(best)):
        rungs.append(best := stacked)
    truth, estimates = table.take(cells), best.filled.take(cells)
    calibration = Calibration.fit(found, estimates - truth, cells % length, int(holdout.whole.sum()))
    std, readings = calibration.applied(found), transform.inverse(truth)

    def errors_of(rung: Rung) -> np.ndarray:
        return transform.moments(rung.filled.take(cells), std)[0] - readings

    rows, places = np.divmod(cells, length)
    compared = _compared(places, (~np.isnan(table) & ~holdout.hidden).sum(axis=0), graph_nodes, seed)
    where = sample.rows[rows], sample.first_place + places
    whole, share = holdout.whole[rows], sample.unread_share
    trial = Trial(*where, truth, estimates, whole, sample.first_place + compared, errors_of(best), share)
    scores = Scores(best.name, {}, None, None)
    if len(cells):
        plain = np.nanmean(transform.inverse(np.where(holdout.hidden, np.nan, table)))
        by_rung = {rung.name: trial.mean_square(errors_of(rung)) ** 0.5 for rung in rungs if rung.error < np.inf}
        slopes = transform.slopes_squared(best.filled.mean(axis=1), best.filled.var(axis=1))[rows]
        inflation = (np.sum(trial.errors**2 / (slopes * found.model**2 + 1e-300)) + 30) / (len(cells) + 30)
        stds, trusts = (
            transform.moments(estimates, std)[1],
            (trust_in_values(len(cells)), trust_in(holdout.whole.sum())),
        )
        in_gaps, unread = (
            excess_in_gaps(trial.errors[own], stds[own], cells[own], length, trust)
            for own, trust in zip((~whole, whole), trusts, strict=True)
        )
        baseline = trial.mean_square(readings - plain) ** 0.5
        scores = Scores(best.name, by_rung, by_rung[best.name], baseline, inflation, (in_gaps, in_gaps, unread))
    scale = sample.own_scales if best.own_scales else np.ones(len(table))
    spectrum = ladder.on_all_readings(best, whole_table, scale, 2 if len(sample.latest) else 1)
    series = Series(transform, spectrum, calibration, scores, everywhere, None, best.low_rank_share)
    if sample.validation_times:
        earlier = ladder.on_all_readings(best, table, scale, 1)
        series = replace(series, validation=Validation(sample.validation_times, earlier))
        series = tried_with_closures(
            series, earlier.on(sample.network, scale, length), whole_table, sample.latest, seed, run
        )
    return series, trial, best.own_scales


def _compared(places: np.ndarray, remaining: np.ndarray, nodes: int, seed: int) -> np.ndarray:
    """Snapshots drawn as their held-out values are many, of those that keep a few readings."""
    counts = np.bincount(places, minlength=len(remaining)) * (remaining >= 3)
    size = min(int(np.clip(_COMPARED_CELLS // nodes, _FEWEST_COMPARED, _MOST_COMPARED)), int(np.count_nonzero(counts)))
    if not size:
        return np.empty(0, int)
    return np.sort(generator(seed, "compared").choice(len(counts), size, replace=False, p=counts / counts.sum()))
