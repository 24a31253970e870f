"""Condition a learned series on the table that the workers hold, and leave the estimates in the blocks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from dgs.core.errors import InputError
from dgs.models.temporal.closure import widening_since
from dgs.models.temporal.dense import DenseSpectrum
from dgs.models.temporal.faults import Stretch
from dgs.models.temporal.gaps import Gaps, first_guess
from dgs.models.temporal.held import held_of
from dgs.models.temporal.learning import MOST_DENSE_NODES
from dgs.models.temporal.low_rank import low_rank_change
from dgs.models.temporal.network import Network
from dgs.models.temporal.scales import completed
from dgs.models.temporal.series import LEVEL, SCALE, TAIL, Series
from dgs.models.temporal.table import Axis, NodeColumns, Table
from dgs.models.temporal.uncertainty import DRAWS_WORK, Map, deviations
from dgs.parallel.blocks import Block, chunks, local_blocks
from dgs.parallel.communicator import Communicator

_OUTLYING = 6  # standard deviations

Work = Callable[[Gaps, np.ndarray, Map], Sequence[np.ndarray]]  # from the gaps and the table, arrays with their rows


@dataclass(frozen=True, eq=False)
class Estimates:
    """The names of a series' entries in `Block.columns`, each with a row for each node."""

    key: str

    def values(self, block: Block) -> np.ndarray:
        """By signals: a reading where `deviations` is 0, and elsewhere the mean of the Gaussian value."""
        return block.columns[f"{self.key} values"]

    def deviations(self, block: Block) -> np.ndarray:
        return block.columns[f"{self.key} deviations"]

    def is_station(self, block: Block) -> np.ndarray:
        return block.columns[f"{self.key} stations"]

    def of_process(self, comm: Communicator, name: str, like: np.ndarray) -> np.ndarray:
        return np.concatenate([like[:0], *(block.columns[f"{self.key} {name}"] for block in local_blocks(comm))])

    def put(self, comm: Communicator, **arrays: np.ndarray) -> None:
        blocks = local_blocks(comm)
        for block in blocks:
            rows = slice(block.start - blocks[0].start, block.start - blocks[0].start + len(block))
            block.columns |= {f"{self.key} {name}": array[rows] for name, array in arrays.items()}


@dataclass(frozen=True, eq=False)
class Conditioning:
    series: Series
    axis: Axis
    length: int  # of the circle
    seed: int
    timed: bool = True  # if not, the snapshots have nothing to do with each other

    def run(self, network: Network, table: np.ndarray, scales: np.ndarray, work: Work) -> Sequence[np.ndarray]:
        """Collective. A row's scale is NaN if it is new. A dense spectrum takes one process."""
        comm = network.comm
        if not isinstance(self.series.spectrum, DenseSpectrum):
            return work(self._gaps(network, table, scales), table, lambda draw, items: list(map(draw, items)))
        if network.nodes > 4 * MOST_DENSE_NODES:
            raise InputError(
                f"The readings are at {network.nodes:,} nodes, far more than the model was fitted to. Fit it again."
            )
        whole, parts, shares = network.gathered(np.ones(len(table), bool)), comm.gather((table, scales)), None
        if whole is not None:
            table, scales = map(np.concatenate, zip(*parts, strict=True))
            cuts = network.partition.row_offsets(comm.size)[1:-1]
            arrays = work(self._gaps(whole, table, scales), table, comm.map)
            shares = list(zip(*(np.split(array, cuts) for array in arrays), strict=True))
        return comm.scatter(shares)

    def _gaps(self, network: Network, table: np.ndarray, scales: np.ndarray) -> Gaps:
        spectrum = self.series.spectrum.among(np.flatnonzero(~np.isnan(scales)), network.nodes)
        if not self.timed:
            spectrum = spectrum.without_memory(network)
        return Gaps(spectrum.on(network, completed(network, scales), self.length), np.isnan(table))


def fill(comm: Communicator, job: Conditioning, estimates: Estimates, drop: bool, means_only: bool) -> None:
    """Collective. Nodes that the spectrum does not cover are left empty."""
    table, held, axis = comm.state.pop(Table), held_of(comm), job.axis
    network, modelled = table.modelled(comm, job.series.everywhere)
    is_station, circle, scales = table.is_station, table.on_circle(modelled, job.length), comm.state[NodeColumns].values
    del table
    means, stds, factors = job.run(network, circle, scales[modelled, SCALE], partial(_estimate, job, means_only))
    shape, exact = (len(modelled), len(axis.places)), np.result_type(held.values, np.float32)
    values, deviations = np.full(shape, np.nan, exact), np.full(shape, np.nan, np.float32)
    values[modelled], deviations[modelled] = means, stds
    for rows in chunks(len(held.rows), len(axis.columns)):
        readings, cells = held.values[rows][:, axis.columns], (held.rows[rows], slice(len(axis.columns)))
        kept = deviations[cells] == 0 if drop else ~np.isnan(readings)
        values[cells], deviations[cells] = np.where(kept, readings, values[cells]), np.where(kept, 0, deviations[cells])
    known, local = np.zeros((len(modelled), job.length), bool), np.zeros(shape, np.float16)
    known[modelled], local[modelled] = ~np.isnan(circle), factors
    estimates.put(comm, values=values, deviations=deviations, stations=is_station)
    estimates.put(comm, known=np.packbits(known, axis=1), factors=local, scales=scales[:, SCALE].copy())  # for draws


def contradicted(comm: Communicator, job: Conditioning, drop: bool) -> list[Stretch]:
    """Collective: the worst reading of each untimed snapshot, if the others put it far off."""
    table, places = comm.state[Table], job.axis.places
    network, modelled = table.modelled(comm, job.series.everywhere)

    def surprises(gaps: Gaps, circle: np.ndarray, _: Map) -> list[np.ndarray]:
        pulls, diagonal = gaps.precision.times(gaps.fill(first_guess(circle))), gaps.precision.diagonal[:, None]
        return [(abs(pulls) / np.sqrt(diagonal) * ~gaps.missing)[:, places], (circle - pulls / diagonal)[:, places]]

    scales = comm.state[NodeColumns].values[modelled, SCALE]
    scores, expected = job.run(network, table.on_circle(modelled, job.length), scales, surprises)
    worst = comm.allreduce_max(scores.max(axis=0, initial=0))
    found, nodes, first = [], np.flatnonzero(modelled), held_of(comm).graph.first
    for row, signal in np.argwhere((scores == worst) & (scores > _OUTLYING)).tolist():
        place, score = int(places[signal]), float(scores[row, signal])
        found.append(Stretch(first + int(nodes[row]), place, place, "spike", score, place, expected[row, signal]))
        if drop:
            table.values[table.is_station[: nodes[row]].sum(), place] = np.nan
    return found


def remember(comm: Communicator, job: Conditioning, kept: int) -> None:
    """Collective: add to `Block.u` what later readings need of the history, of which `kept` times remain.

    The older half of them has its gaps filled, so that a station that fell silent keeps its level and its cycles.
    """
    table, places = comm.state.pop(Table), job.axis.read_places
    network, modelled = table.modelled(comm, job.series.everywhere)
    circle, scales = table.on_circle(modelled, job.length), comm.state[NodeColumns].values
    (filled,) = job.run(
        network, circle, scales[modelled, SCALE], lambda gaps, table, _: [gaps.fill(first_guess(table))]
    )
    tail = np.hstack([filled[:, places[-kept:][: kept // 2]], circle[:, places[-kept:][kept // 2 :]]])
    columns, stations = np.full((len(modelled), TAIL + kept), np.nan), table.is_station[modelled]
    columns[:, SCALE] = scales[:, SCALE]
    columns[table.is_station, LEVEL] = filled[:, places].mean(axis=1, dtype=float)[stations]
    columns[table.is_station, TAIL:] = tail[stations]
    for block, span in zip(local_blocks(comm), held_of(comm).graph.spans, strict=True):
        block.u = np.hstack([block.u, columns[span]]) if block.u.size else columns[span]


def _estimate(job: Conditioning, means_only: bool, gaps: Gaps, table: np.ndarray, run: Map) -> list[np.ndarray]:
    filled, places, series = gaps.fill(first_guess(table)), job.axis.places, job.series
    wanted = np.flatnonzero(gaps.missing & np.isin(np.arange(job.length), places))
    # Even the means need deviations, if they are of a square or an exponential.
    found = deviations(gaps, filled, wanted, series.transform.zero, job.seed, 0 if means_only else DRAWS_WORK, run)
    stds = np.zeros(table.shape, np.float32)
    closed = np.take(gaps.missing[:, job.axis.read_places].all(axis=1), wanted // job.length)
    calibrated = series.calibration.applied(found, closed) if job.timed else found.model
    closed &= ~found.unread
    if job.timed and not means_only and isinstance(series.spectrum, DenseSpectrum) and closed.any():
        calibrated[closed] *= widening_since(series, gaps.precision, table, job.axis.read_places, job.seed, run)
    stds.ravel()[wanted] = calibrated
    factors = np.zeros(table.shape, np.float16)
    factors.ravel()[wanted] = np.minimum(calibrated / found.model, 6e4)
    if series.low_rank_share:
        filled = filled + series.low_rank_share * low_rank_change(table, filled, series.spectrum.time)
    return [filled[:, places], stds[:, places], factors[:, places]]
