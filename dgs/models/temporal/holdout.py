"""Which readings to hide, so that the gaps that a model is judged on look like those that it must fill."""

from dataclasses import dataclass

import numpy as np

from dgs.core.seeds import generator
from dgs.models.temporal.network import Network

_SHARE = 0.1
_SHIFTS = 6
_PARTS = 12  # of the table's time: no hidden gap is much longer than one
_CLOSURES, CLOSED_SHARE = 4, 0.8


@dataclass(frozen=True, eq=False)
class Holdout:
    hidden: np.ndarray  # nodes by steps
    whole: np.ndarray  # the nodes that are hidden at all times


def hold_out(
    network: Network, read: np.ndarray, present: np.ndarray, unread_nodes: bool, seed: int, closures: bool = False
) -> Holdout:
    """Lay the real gaps over other times, and hide whole nodes if some were never read.

    `present` are the steps that the table has. Where it has too few gaps, made-up outages are added. A history
    that picks are made from also gets `closures`: stretches in which most stations are silent.
    """
    random, stations = generator(seed, "holdout"), np.flatnonzero(read.any(axis=1))
    whole = np.zeros(len(read), bool)
    if unread_nodes and len(stations) >= 4:
        whole[random.choice(stations, max(int(_SHARE * len(stations)), 1), replace=False)] = True
    rows = np.setdiff1d(stations, np.flatnonzero(whole))
    known = read[np.ix_(rows, present)]
    clouds = _are_clouds(network, read[:, present])
    hidden, wanted = np.zeros(known.shape, bool), _SHARE * (1 + clouds) * known.sum()  # of which there are few
    for shift in 1 + random.permutation(len(present) - 1)[:_SHIFTS]:
        if hidden.sum() < 0.8 * wanted:
            left = known & ~hidden & ~(clouds & hidden.any(axis=0))
            hidden |= _some_runs(np.roll(~known, shift, axis=1), left, wanted - hidden.sum(), random, clouds)
    if hidden.sum() < wanted / 4:
        hidden |= _some_runs(_outages(known.shape, random), known & ~hidden, wanted / 2, random)
    if closures:
        hidden |= known & _closures(known.shape, random)
    hidden[(hidden == known).all(axis=1)] = False
    everywhere = read & whole[:, None]
    everywhere[np.ix_(rows, present)] = hidden
    return Holdout(everywhere, whole)


def _are_clouds(network: Network, read: np.ndarray) -> bool:
    """Whether a gap is far more seldom next to a reading on the graph than in time."""
    gaps = ~read & read.any(axis=0) & read.any(axis=1, keepdims=True)
    on_graph = network.neighbours_mean(read.astype(np.float32))[:, :-1][gaps[:, :-1]].sum()
    return bool(2 * on_graph < read[:, 1:][gaps[:, :-1]].sum())


def _some_runs(
    gaps: np.ndarray, known: np.ndarray, wanted: float, random: np.random.Generator, clouds: bool = False
) -> np.ndarray:
    """About so many readings under whole gaps. Those that start together go together, as do a snapshot's clouds."""
    steps = gaps.shape[1]
    starts = np.maximum.accumulate(np.where(gaps & (not clouds), 0, np.arange(1, steps + 1, dtype=np.int32)), axis=1)
    starts = np.maximum(starts, np.arange(steps, dtype=np.int32) // (longest := -(-steps // _PARTS) + _PARTS) * longest)
    covered = gaps & known
    sizes, order = np.bincount(starts[covered], minlength=steps + 1), random.permutation(steps + 1)
    order = order[sizes[order] <= 2.5 * wanted]
    chosen = np.zeros(steps + 1, bool)
    chosen[order[np.cumsum(sizes[order]) - sizes[order] / 2.5 <= wanted]] = True
    return covered & chosen[starts]


def _closures(shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
    gaps, length = np.zeros(shape, bool), round(_SHARE * shape[1] / _CLOSURES / CLOSED_SHARE)
    for part in range(_CLOSURES):
        start = (2 * part + 1) * shape[1] // (2 * _CLOSURES)
        gaps[random.permutation(shape[0])[: int(CLOSED_SHARE * shape[0])], start : start + length] = True
    return gaps


def _outages(shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
    """Of lengths 1, 4, 16 and so on, with as many values in each."""
    gaps = np.zeros(shape, bool)
    lengths = 4 ** np.arange(1 + int(np.log2(max(shape[1] / 4, 1)) / 2))
    for length in lengths:
        starts = random.random((shape[0], -(-shape[1] // length))) < _SHARE / len(lengths)
        gaps |= np.repeat(starts, length, axis=1)[:, : shape[1]]
    return gaps
