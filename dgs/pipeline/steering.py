"""From the readings so far, or a known signal, to what steers the picks."""

import hashlib
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dgs.core.errors import InputError, warn
from dgs.core.formatting import format_list
from dgs.core.progress import progress
from dgs.estimation.evaluate_signal import without_gaps
from dgs.estimation.readings import match_readings
from dgs.graph.lookup import ids_of, rows_of
from dgs.models.protocol import Model, Readings
from dgs.models.spectral.model import SpectralModel
from dgs.parallel.blocks import Block, Blocks
from dgs.pipeline.labels import labels_so_far
from dgs.pipeline.matching import all_ids, match_history
from dgs.pipeline.settings import SampleSettings
from dgs.selection.known_signal import Truth, load_truth
from dgs.selection.settings import Constraints
from dgs.selection.spectral.next_batch import steer_spectral
from dgs.selection.steering import BLIND, Steering
from dgs.store.record import SelectionInfo
from dgs.store.signals import column_names


@dataclass(frozen=True, eq=False)
class Steered:
    steering: Steering
    constraints: Constraints
    readings: pa.Table | None = None  # all so far, for the run to keep
    digest: str = ""  # of the values, so that a checkpoint is not used with others


def steer(blocks: Blocks, model: Model, settings: SampleSettings) -> Steered:
    if settings.selection.labels:
        return _by_labels(blocks, settings)
    if settings.signal is not None:
        return _by_signal(blocks, model, settings)
    if settings.readings is not None:
        return _by_readings(blocks, model, settings)
    return Steered(BLIND, settings.constraints)


def _by_readings(blocks: Blocks, model: Model, settings: SampleSettings) -> Steered:
    assert (given := settings.readings) is not None
    ids = all_ids(blocks, given) if given.ids is None else given.ids
    readings = match_readings(blocks, ids, given.values, given.names)
    if settings.earlier is not None:
        readings = _with_earlier(blocks, readings, settings.earlier)
    progress(f"fitting the readings at {len(readings.rows):,} nodes")
    if isinstance(model, SpectralModel):
        if model.standardised:
            _check_variation(readings)
        steering = steer_spectral(blocks, model, readings)
    else:
        from dgs.models.gmrf.model import GmrfModel  # which loads Numba
        from dgs.selection.gmrf.next_batch import steer_by_readings

        assert isinstance(model, GmrfModel)
        _check_variation(readings)
        steering = steer_by_readings(blocks, model.with_predictors(blocks, settings.constraints.predictors), readings)
    columns = [pa.array(values, from_pandas=True) for values in readings.values.T]
    table = pa.table([readings.ids, *columns], names=["node", *column_names(readings.names)])
    digest = hashlib.sha256(readings.rows.tobytes() + readings.values.tobytes()).hexdigest()
    return Steered(steering, settings.constraints, table, digest)


def _by_labels(blocks: Blocks, settings: SampleSettings) -> Steered:
    from dgs.selection.labels.gains import steer_by_labels  # which loads Numba

    earlier = settings.earlier
    if (given := settings.readings) is None:
        return Steered(steer_by_labels(blocks, BLIND.read, BLIND.read), settings.constraints)
    readings = match_readings(
        blocks, all_ids(blocks, given) if given.ids is None else given.ids, given.values, given.names
    )
    table = labels_so_far(readings, given.classes, None if earlier is None else earlier.readings)
    rows = rows_of(blocks, table["node"].combine_chunks())
    codes = np.asarray(pc.index_in(table[1], pc.unique(table[1]).sort()))[np.argsort(rows)]
    rows = np.sort(rows)
    if earlier is not None:
        _warn_of_unread(blocks, rows, earlier)
    digest = hashlib.sha256(rows.tobytes() + codes.tobytes()).hexdigest()
    return Steered(steer_by_labels(blocks, rows, codes), settings.constraints, table, digest)


def _with_earlier(blocks: Blocks, readings: Readings, earlier: SelectionInfo) -> Readings:
    """With the readings that the run remembers. Where both have a value, the new one counts."""
    if (table := earlier.readings) is not None:
        stored, given = table.column_names[1:], column_names(readings.names)
        added = [name for name in stored if name not in given]
        if len(stored) == len(given) == 1:  # one signal, whatever its column is called
            stored, added = given, []
        old_rows, columns = rows_of(blocks, table["node"].combine_chunks()), given + added
        rows = np.union1d(old_rows, readings.rows)
        values = np.full((len(rows), len(columns)), np.nan)
        for name, column in zip(stored, table.columns[1:], strict=True):
            values[np.searchsorted(rows, old_rows), columns.index(name)] = column.to_numpy()
        new = np.searchsorted(rows, readings.rows), slice(len(given))
        values[new] = np.where(np.isnan(readings.values), values[new], readings.values)
        readings = Readings(rows, ids_of(blocks, rows), values, readings.names + added)
    _warn_of_unread(blocks, readings.rows, earlier)
    return readings


def _warn_of_unread(blocks: Blocks, rows: np.ndarray, earlier: SelectionInfo) -> None:
    picks = earlier.samples["node"].combine_chunks()
    if len(unread := picks.filter(~np.isin(rows_of(blocks, picks), rows))):
        warn(
            f"`readings` has no value for {len(unread):,} of the run's picks: {format_list(unread)}. They may be picked"
            " again. If they cannot be read, name them in `forbid`."
        )


def _check_variation(readings: Readings) -> None:
    highest, lowest = np.fmax.reduce(readings.values), np.fmin.reduce(readings.values)
    if not (highest - lowest > 1e-12 * abs(highest)).any():
        raise InputError(
            "No signal in `readings` has two different values, so they show nothing of its errors. To pick more"
            " without them, name the nodes that were read in `require`."
        )


def _by_signal(blocks: Blocks, model: Model, settings: SampleSettings) -> Steered:
    from dgs.models.gmrf.model import GmrfModel  # which loads Numba
    from dgs.selection.gmrf.thinning import TrueError

    assert isinstance(model, GmrfModel) and (signal := settings.signal) is not None
    match_history(blocks, signal, "the graph", add_nodes=False)
    known, selection = sum(load_truth(blocks, signal.signals)), settings.selection
    exact = selection.target_error is None and settings.constraints.budget is None
    if known < (selection.m if exact and selection.m else 1):
        raise InputError(f"`signal` has values at only {known:,} nodes, too few to pick from. Lower `m`.")
    model = model.with_predictors(blocks, settings.constraints.predictors)
    objective = TrueError(blocks, model, list(signal.signals.names), selection.m if exact else None)
    constraints = settings.constraints if known == blocks.nodes else without_gaps(blocks, settings.constraints)
    steering = Steering(counted=_has_value, objective=objective)
    return Steered(steering, constraints, digest="".join(blocks.map(_digest)))


def _has_value(block: Block) -> np.ndarray:
    return ~np.isnan(block.state[Truth].values).all(axis=1)


def _digest(block: Block) -> str:
    return hashlib.sha256(block.state[Truth].values.tobytes()).hexdigest()
