"""The steps that the driver takes for one quantity: learn it, remember it, and estimate it."""

from dataclasses import dataclass, replace

import numpy as np

from dgs.core.errors import InputError, warn
from dgs.core.progress import progress
from dgs.estimation.angles import is_angle
from dgs.models.protocol import EstimationTask
from dgs.models.temporal import filling, learning, snapshots
from dgs.models.temporal.clock import Clock, circle_length, common_cycle
from dgs.models.temporal.faults import Stretch
from dgs.models.temporal.filling import Conditioning, Estimates
from dgs.models.temporal.held import summarise
from dgs.models.temporal.series import LEVEL, TAIL, Quantity, Series
from dgs.models.temporal.signals import Group, axis_of
from dgs.models.temporal.table import Axis, NodeColumns, prepare
from dgs.models.temporal.transform import Transform
from dgs.parallel.blocks import Blocks, local_blocks
from dgs.parallel.communicator import Communicator

_TAIL_STEPS, _TAIL_CYCLES, LONGEST_TAIL, _TAIL_CELLS = 512, 4, 4096, 20_000_000
_VALIDATION_SHARE = 0.15
_LEVEL_COPIES = 32  # so many snapshots of the levels stand for the history, beside snapshots of unknown times


@dataclass(frozen=True, eq=False)
class Outcome:
    """Of one series. The blocks hold its estimates."""

    job: Conditioning
    estimates: Estimates
    faults: list[Stretch]


def learn(blocks: Blocks, group: Group, transform: str | None, seed: int, first_column: int) -> Quantity:
    """From the table that the workers hold. `Block.u` gains what later readings need."""
    assert group.times is not None
    clock = Clock.of(group.times)
    steps, learned, kept = clock.steps(group.times), list[Series](), 0
    longest = max(_TAIL_CELLS // blocks.nodes, 32)
    validate = min(int(_VALIDATION_SHARE * len(steps)), _TAIL_STEPS // 2, longest // 2)
    for each in _transforms(blocks, group, transform):
        series, axis, _ = _learn_series(blocks, group, clock, each, EstimationTask(), seed, validate)
        longest = max(longest, 2 * series.cycle)
        kept = kept or min(len(steps), max(_TAIL_STEPS, _TAIL_CYCLES * series.cycle), LONGEST_TAIL, longest)
        blocks.workers.run(filling.remember, _job(series, axis, 0, seed), kept)
        learned.append(series)
    return Quantity(group.name, clock, tuple(learned), steps[-kept:], first_column)


def learn_and_estimate(
    blocks: Blocks, group: Group, task: EstimationTask, seed: int, key: str
) -> tuple[Clock, list[Outcome]]:
    assert group.times is not None
    clock, outcomes = Clock.of(group.times), []
    for index, each in enumerate(_transforms(blocks, group, task.transform)):
        series, axis, faults = _learn_series(blocks, group, clock, each, task, seed)
        outcomes.append(_estimate(blocks, _job(series, axis, task.forecast, seed), task, f"{key}.{index}", faults))
    return clock, outcomes


def estimate(
    blocks: Blocks, quantity: Quantity, group: Group, task: EstimationTask, seed: int, key: str
) -> list[Outcome]:
    """With what was learned. The group's snapshots may have no times."""
    timed, outcomes, lowest = group.times is not None, [], summarise(blocks, group.columns).lowest
    for index, series in enumerate(quantity.series):
        if lowest < 0 and series.transform.bounded:  # the history had no negative reading, and yet there is one
            _check_logarithm(series.transform.kind, lowest, group)
            series = replace(series, transform=replace(series.transform, bounded=False))
        blocks.workers.run(_recall, quantity.columns(index), timed)
        if group.times is not None:
            axis = axis_of(group.columns, quantity.clock.steps(group.times), task.forecast, series.cycle, quantity.tail)
        else:
            levels = np.arange(_LEVEL_COPIES)
            axis = Axis(group.columns, _LEVEL_COPIES + np.arange(len(group.columns)), levels, levels)
        job = _job(series, axis, task.forecast, seed, timed)
        cycle = _shortest_cycle(list(series.spectrum.time.periods)) if timed else None
        faults = _prepared(blocks, axis, series.transform, cycle, task.drop_outliers, standardise=False)[1]
        if not timed:
            faults = [each for own in blocks.workers.run(filling.contradicted, job, task.drop_outliers) for each in own]
        outcomes.append(_estimate(blocks, job, task, f"{key}.{index}", faults))
    return outcomes


def _transforms(blocks: Blocks, group: Group, transform: str | None) -> list[Transform]:
    summary, what = summarise(blocks, group.columns), f" of {group.name}" if group.name else ""
    if not summary.stations:
        raise InputError(f"The readings{what} hold no number for any node of the graph.")
    if summary.lowest == summary.highest:
        warn(f"The readings{what} are all equal, so the estimates are too, and nothing shows how far off they may be.")
    elif summary.stations < min(3, blocks.nodes):
        warn(
            f"Readings{what} at fewer than three nodes hardly show how nodes differ: the others' intervals are guesses."
        )
    automatic = transform in (None, "auto")
    if transform == "angle" or (automatic and is_angle(summary.sample, group.name or "")):
        return [replace(summary.transform(kind), shift=-180.0 * (summary.lowest < 0)) for kind in ("cos", "sin")]
    _check_logarithm(transform, summary.lowest, group)
    return [summary.transform(None if automatic else transform)]


def _check_logarithm(transform: str | None, lowest: float, group: Group) -> None:
    if transform == "log" and lowest < 0:
        raise InputError(
            f"A reading of {group.name or 'the signal'} is {lowest:g}, but --transform log is for signals that cannot"
            " be negative. Correct it, name it in --missing, or leave out --transform."
        )


def _learn_series(
    blocks: Blocks,
    group: Group,
    clock: Clock,
    transform: Transform,
    task: EstimationTask,
    seed: int,
    validate: int | None = None,
) -> tuple[Series, Axis, list[Stretch]]:
    assert group.times is not None
    periods = [period for period in clock.periods if 2 * period <= len(group.times)]
    axis = axis_of(group.columns, clock.steps(group.times), task.forecast, common_cycle(tuple(periods)))
    transform, faults = _prepared(blocks, axis, transform, _shortest_cycle(periods), task.drop_outliers, True)
    learned = blocks.workers.run(learning.learn, axis, transform, clock.periods, seed, validate)[0]
    assert learned is not None
    progress("trying each snapshot apart")
    return snapshots.compared(blocks, *learned, seed), axis, faults


def _prepared(
    blocks: Blocks, axis: Axis, transform: Transform, cycle: int | None, drop: bool, standardise: bool
) -> tuple[Transform, list[Stretch]]:
    results = blocks.workers.run(prepare, axis, transform, cycle, drop, standardise)
    return results[0][0], [fault for _, faults in results for fault in faults]


def _estimate(blocks: Blocks, job: Conditioning, task: EstimationTask, key: str, faults: list[Stretch]) -> Outcome:
    progress("filling the gaps")
    blocks.workers.run(filling.fill, job, estimates := Estimates(key), task.drop_outliers, task.means_only)
    series = snapshots.fill_by_snapshots(blocks, job.series, estimates, len(job.axis.places), job.seed)
    return Outcome(replace(job, series=series), estimates, faults)


def _job(series: Series, axis: Axis, forecast: int, seed: int, timed: bool = True) -> Conditioning:
    return Conditioning(series, axis, circle_length(axis.steps, series.cycle if timed else 1, forecast), seed, timed)


def _shortest_cycle(periods: list[float]) -> int:
    return int(min((period for period in periods if period % 1 == 0), default=1))


def _recall(comm: Communicator, columns: slice, timed: bool) -> None:
    values = np.concatenate(
        [np.empty((0, columns.stop - columns.start)), *(b.u[:, columns] for b in local_blocks(comm))]
    )
    if not timed:
        values = np.hstack([values[:, :TAIL], np.repeat(values[:, [LEVEL]], _LEVEL_COPIES, axis=1)])
    comm.state.put(NodeColumns(values))
