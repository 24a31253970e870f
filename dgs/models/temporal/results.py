"""From the outcomes of a table's series to one field, with its faults, its scores and the words for them."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from dgs.core.errors import warn
from dgs.core.formatting import format_list
from dgs.estimation.angles import Angles
from dgs.estimation.field import Field, Outlier, Score
from dgs.estimation.readings import SignalRows
from dgs.estimation.scores import pooled
from dgs.graph.lookup import ids_of
from dgs.models.temporal.clock import Clock
from dgs.models.temporal.field import Fault, JoinedField, SeriesField
from dgs.models.temporal.held import held_of
from dgs.models.temporal.quantity import Outcome
from dgs.models.temporal.series import Series
from dgs.models.temporal.signals import Group, names_after
from dgs.parallel.blocks import Block, Blocks
from dgs.parallel.communicator import Communicator

_TAKEN = {"root": "square roots", "log": "logarithms", "cos": "angles in degrees"}
_AVERAGED_CELLS = 2**20  # of a block


@dataclass(frozen=True, eq=False)
class Part:
    """Of one quantity, or of the signals without a time."""

    field: Field
    columns: np.ndarray  # of the table; the field's further signals are a forecast
    lines: dict[str, str]
    quantity: str | None = None


def part_of(blocks: Blocks, table: SignalRows, group: Group, clock: Clock, outcomes: list[Outcome]) -> Part:
    every, times = table.names, group.times
    names, series = [every[column] for column in group.columns], [each.job.series for each in outcomes]
    if times is not None and (forecast := len(outcomes[0].job.axis.places) - len(names)):
        later = clock.after(times, forecast)
        names += names_after(names[-1], times[-1].as_py(), later, group.name)
        times = pa.concat_arrays([times, later])
    scores = _scores(blocks, group.name or "", [SeriesField(names, each.job, each.estimates) for each in outcomes])
    shared: dict[str, Any] = {"times": times, **pooled(scores)}
    shared |= {"outliers": _faults(blocks, outcomes, names), "parameters": [parameters(series[0], group.name)]}
    field: Field = SeriesField(names, outcomes[0].job, outcomes[0].estimates, **shared)
    if outcomes[1:]:
        parts = [field, SeriesField(names, outcomes[1].job, outcomes[1].estimates)]
        both = JoinedField(2 * names, parts, list(np.arange(2 * len(names)).reshape(2, -1)))
        field = Angles(names, both, np.ones(len(names), bool), np.full(len(names), series[0].transform.shift), **shared)
    return Part(field, group.columns, describe(series[0]), group.name)


def joined(table: SignalRows, parts: list[Part], dropped: bool) -> Field:
    """In the table's order, with each forecast after the last signal of its quantity."""
    keys = [
        np.append(part.columns, part.columns.max() + np.linspace(0.1, 0.9, len(part.field.names) - len(part.columns)))
        for part in parts
    ]
    order = np.argsort(np.concatenate(keys))
    places = np.split(np.argsort(order), np.cumsum([len(each) for each in keys])[:-1])
    fields, times, quantities = [part.field for part in parts], None, None
    names = [name for field in fields for name in field.names]
    if table.times is not None:
        own = [pa.nulls(len(each.names), table.times.type) if each.times is None else each.times for each in fields]
        times = pa.concat_arrays(own).take(order)
    if (given := table.quantities) is not None:
        quantities = [given[int(key)] for key in np.concatenate(keys)[order]]
    lines = {
        f"{heading} ({part.quantity})" if part.quantity and parts[1:] else heading: text
        for part in reversed(parts)
        for heading, text in part.lines.items()
    }
    outliers = sorted((each for field in fields for each in field.outliers), key=lambda each: -each.score)
    _warn_of_faults(outliers, dropped)
    return JoinedField(
        [names[index] for index in order],
        fields,
        places,
        lines,
        outliers=outliers,
        parameters=[each for field in fields for each in field.parameters],
        times=times,
        quantities=quantities,
        **pooled([score for field in fields for score in field.scores]),
    )


def parameters(series: Series, quantity: str | None) -> dict[str, object]:
    periods, scores = list(series.spectrum.time.periods), series.scores
    chosen = {"rung": scores.chosen, "held_out_rmse": dict(scores.rungs)}
    return {"quantity": quantity, "transform": series.transform.kind, "periods": periods, **chosen}


def describe(series: Series) -> dict[str, str]:
    scores, periods = series.scores, [f"{period:.5g}" for period in series.spectrum.time.periods]
    words = [scores.chosen]
    if series.unread_by_snapshot and not series.gaps_by_snapshot:
        words.append("unread nodes from each snapshot")
    if series.transform.kind in _TAKEN:
        words.append(f"on {_TAKEN[series.transform.kind]}")
    if periods:
        words.append(f"cycles of {' and '.join(periods)} steps")
    lines = {"chosen": "; ".join(words)}
    if scores.rungs and series.transform.kind != "cos":
        lines["tried"] = ", ".join(f"{name} {error:.3g}" for name, error in scores.rungs.items())
    return lines


def _scores(blocks: Blocks, name: str, fields: list[SeriesField]) -> list[Score]:
    """None if nothing was held out. An angle's error is the arc of the chord that its cosine and sine are off by."""
    if any(each.job.series.scores.held_out is None for each in fields):
        return []
    figures, counts = zip(*(_at_real_gaps(blocks, each) for each in fields), strict=True)
    arcs = np.degrees(2 * np.arcsin(np.minimum(np.linalg.norm(figures, axis=0) / 2, 1)))
    rmse, low, high, baseline = (arcs if fields[1:] else figures[0]).tolist()
    return [Score(name, rmse, low, high, baseline, counts[0])]


def _at_real_gaps(blocks: Blocks, field: SeriesField) -> tuple[np.ndarray, int]:
    """The figures of a `Score`. Held-out errors are carried over to each kind of gap in proportion to the variances."""
    scores, (variances, counts) = field.job.series.scores, np.sum(blocks.map(_variances_by_kind, field), axis=0)
    excess = np.array([each.figures for each in scores.excess])
    if counts.any():
        figures = np.sqrt(variances @ excess**2 / counts.sum())
    else:
        figures = scores.held_out * excess[0] / (excess[0, 0] or 1)
    return np.array([*figures, scores.baseline]), max(round(counts.sum()), 1)


def _variances_by_kind(block: Block, field: SeriesField) -> np.ndarray:
    """Their sums and their numbers, in the order of `Scores.excess`."""
    times = len(field.job.axis.columns)
    rows = slice(None, None, step := -(-len(block) * times // _AVERAGED_CELLS))
    stds = field.std(block, slice(times), rows)
    kinds = np.where(field.estimates.is_station(block)[rows], stds.all(axis=1), 2)
    return step * np.array([np.bincount(kinds, each.sum(axis=1), 3) for each in (stds**2, stds != 0)])


def _faults(blocks: Blocks, outcomes: list[Outcome], names: list[str]) -> list[Fault]:
    """Those within the new readings. Of an angle, a stretch that both series show counts once."""
    axis, found = outcomes[0].job.axis, dict[int, list[tuple[int, int, int, str, float, float]]]()
    for outcome in outcomes:
        for each in outcome.faults:
            first, stop = np.searchsorted(axis.read_places, [each.first, each.last + 1]).tolist()
            own = found.setdefault(each.row, [])
            if first < stop and not any(first <= other[1] and other[0] < stop for other in own):
                worst = int(np.searchsorted(axis.read_places, each.worst))
                expected = np.nan if outcomes[1:] else float(outcome.job.series.transform.inverse(each.expected))
                own.append((first, stop - 1, worst, each.kind, each.score, expected))
    rows = np.array([row for row, own in found.items() for _ in own], int)
    if not len(rows):
        return []
    stretches = [each for own in found.values() for each in own]
    readings = np.fmax.reduce(blocks.workers.run(_readings_at, rows, axis.columns[[each[2] for each in stretches]]))
    distinct, index = np.unique(rows, return_inverse=True)
    nodes = ids_of(blocks, distinct).take(index).to_pylist()
    return [
        Fault(node, names[worst], reading, expected, score, kind, names[first], names[last])
        for node, reading, (first, last, worst, kind, score, expected) in zip(
            nodes, readings.tolist(), stretches, strict=True
        )
    ]


def _readings_at(comm: Communicator, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    held, readings = held_of(comm), np.full(len(rows), np.nan)
    here = np.isin(rows, held.graph.first + held.rows)
    readings[here] = held.values[np.searchsorted(held.rows, rows[here] - held.graph.first), columns[here]]
    return readings


def _warn_of_faults(outliers: list[Outlier], dropped: bool) -> None:
    if not (faults := [each for each in outliers if isinstance(each, Fault)]):
        return
    kinds = Counter(each.kind for each in faults)
    shown = max(faults, key=lambda each: (each.kind != "spike", each.score))
    when = f"at {shown.start}" if shown.start == shown.end else f"from {shown.start} to {shown.end}"
    warn(
        f"The neighbours contradict the readings of {format_list([*dict.fromkeys(each.node for each in faults)])}"
        f" ({', '.join(f'{kind}: {count:,}' for kind, count in kinds.items())}), such as those of {shown.node} {when}"
        f" ({shown.kind})." + (" They were dropped." if dropped else " Check the sensors, or give --drop-outliers.")
    )
