"""The stage that picks the nodes."""

import hashlib
import pickle
from dataclasses import replace

import numpy as np
import pyarrow as pa

from dgs.core.errors import InputError, warn
from dgs.core.formatting import format_list, with_range
from dgs.core.progress import progress
from dgs.estimation.known_signal import Truth, load_truth, without_gaps
from dgs.estimation.readings import match_readings
from dgs.graph.lookup import ids_of, rows_of
from dgs.graph.node_tables import content_digest
from dgs.io.links import with_ends
from dgs.io.metadata import are_links
from dgs.models.protocol import Model, SelectionTask
from dgs.parallel.blocks import Block, Blocks
from dgs.pipeline import earlier
from dgs.pipeline.job import Context, RunState
from dgs.pipeline.matching import match_history
from dgs.pipeline.settings import SampleSettings
from dgs.pipeline.tables import with_ids
from dgs.selection.checkpoint import SelectionCheckpoint
from dgs.selection.picks import Picks
from dgs.store.checkpoint import PicksFile, selection_fingerprint
from dgs.store.record import SelectionInfo

_HELD_OUT_MARGIN = 1.2  # a held-out error comes from few snapshots, so a little above the target proves nothing


def select(context: Context, run: RunState, settings: SampleSettings) -> RunState:
    blocks, model = run.blocks, run.record.model
    assert model is not None
    with context.clock.timing("select"):
        task = _with_what_is_known(blocks, model, settings)
        has_data = model.units is not None or task.readings is not None or task.signal is not None
        if task.settings.target_error is not None and not has_data:
            raise without_data()
        progress("selecting")
        checkpoint = _checkpoint(context, blocks, model, task)
        model = model.for_picks(blocks, checkpoint)
        picks = model.select(blocks, replace(task, checkpoint=checkpoint))
        model.release(blocks)
    selection = _describe(picks, task, _closed(blocks, model, task, picks), has_data and not model.of_classes)
    if are_links(links := run.record.node_table):
        selection = replace(selection, samples=with_ends(selection.samples, links))
    if (target := task.settings.target_error) is not None:
        _check_target(target, selection)
    metadata = {**run.record.metadata, **settings.metadata}
    record = replace(
        run.record, model=model.with_picks(picks), selection=selection, constraints=settings.kept, metadata=metadata
    )
    return RunState(blocks, record, run.recompute)


def without_data() -> InputError:
    return InputError(
        "`target_error` needs data: nothing tells yet how much the signal varies. Pick a first batch with `m`, measure"
        " it, and give it as `readings`; or give `history`."
    )


def _with_what_is_known(blocks: Blocks, model: Model, settings: SampleSettings) -> SelectionTask:
    task = settings.task
    if (signal := settings.signal) is not None:
        match_history(blocks, signal, "the graph", add_nodes=False)
        exact = task.settings.target_error is None and task.constraints.budget is None
        known = sum(load_truth(blocks, signal.signals))
        if known < (task.settings.m if exact and task.settings.m else 1):
            raise InputError(f"`signal` has values at only {known:,} nodes, too few to pick from. Lower `m`.")
        return replace(task, signal=signal.signals, constraints=without_gaps(blocks, task.constraints))
    given = None if settings.readings is None else match_readings(blocks, with_ids(blocks, settings.readings))
    if (readings := earlier.next_batch(blocks, given, settings.earlier_readings, model.of_classes)) is None:
        return task
    progress(f"fitting the readings at {len(readings.rows):,} nodes")
    picks = settings.earlier_picks
    if picks is not None and len(unread := picks.filter(~np.isin(rows_of(blocks, picks), readings.rows))):
        warn(
            f"`readings` has no value for {len(unread):,} of the run's picks: {format_list(unread)}. They may be picked"
            " again. If they cannot be read, name them in `forbid`."
        )
    return replace(task, readings=readings)


def _checkpoint(context: Context, blocks: Blocks, model: Model, task: SelectionTask) -> SelectionCheckpoint:
    def save() -> None:
        file.write()
        context.workers.mark_progress()

    if model.uses_basis:  # its picks take less time than the basis, which has a checkpoint of its own
        return SelectionCheckpoint()
    file, constraints = context.checkpoints[PicksFile], task.constraints
    tables = [content_digest(blocks, table) for table in (constraints.cost, constraints.groups, constraints.importance)]
    known = task.readings if task.signal is None else blocks.map(_truth_digest)
    columns = task.predictors and task.predictors.digest(), task.regions.digest()
    asked = pickle.dumps((task.settings, constraints, columns, task.transform, tables, known, model.tables()))
    if values := file.values(selection_fingerprint(blocks, [model.to_json(), hashlib.sha256(asked).hexdigest()])):
        progress("selection: carrying on from the stored rounds")
    return SelectionCheckpoint(values, save)


def _truth_digest(block: Block) -> str:
    return hashlib.sha256(block.state[Truth].values.tobytes()).hexdigest()


def _closed(blocks: Blocks, model: Model, task: SelectionTask, picks: Picks) -> pa.Table | None:
    if not len(stations := model.stations(blocks)):
        return None
    kept = picks.rows if task.readings is None else np.append(picks.rows, task.readings.rows)
    return pa.table({"node": ids_of(blocks, np.setdiff1d(stations, kept)).sort()})


def _describe(picks: Picks, task: SelectionTask, closed: pa.Table | None, scaled: bool) -> SelectionInfo:
    """Unless its errors are `scaled` to the signal, only their ratios mean anything."""
    samples = pa.table(
        {"rank": np.arange(1, len(picks.rows) + 1), "node": picks.ids, "gain": picks.gains, "mse": picks.mse}
    )
    selection = SelectionInfo(
        samples,
        None if task.readings is None else earlier.as_table(task.readings),
        picks.moves,
        closed,
        mse=float(picks.mse[-1]),
        mse_lower_bound=float(picks.lower_bound),
        certificate=picks.certificate,
        epsilon=task.settings.epsilon,
        rmse=float(picks.rmse) if scaled else None,
        rmse_before=picks.rmse_before if scaled else None,
        rmse_range=picks.rmse_range and list(picks.rmse_range),
        rmse_before_range=picks.range_before and list(picks.range_before),
        ratio_to_random=None if scaled else picks.ratio_to_random,
        held_out_rmse=picks.held_out_rmse,
        total_cost=picks.cost,
        known_signal=task.signal is not None,
    )
    if (worst := picks.worst_case) is None:
        return selection
    if_lost = pa.array(worst.rmse_if_lost) if scaled else pa.nulls(len(samples), pa.float64())
    ratios = pa.array(worst.rmse_if_lost / (picks.rmse or 1))
    return replace(
        selection,
        samples=samples.append_column("rmse_if_lost", if_lost).append_column("ratio_if_lost", ratios),
        worst_case_rmse=worst.rmse if scaled else None,
        worst_case_ratio=worst.rmse / (picks.rmse or 1),
        worst_case_nodes=worst.lost.to_pylist(),
        worst_case_exact=worst.exact,
    )


def _check_target(target: float, selection: SelectionInfo) -> None:
    if selection.rmse_before is not None and selection.rmse_before <= target:
        error = with_range(selection.rmse_before, selection.rmse_before_range)
        warn(f"The readings so far are estimated to meet `target_error` {target:g} already, with {error}.")
    if selection.held_out_rmse is not None and selection.held_out_rmse > _HELD_OUT_MARGIN * target:
        raise InputError(
            f"`target_error` {target:g} is met only under the model. On snapshots kept out of the learning, those"
            f" {len(selection.samples):,} picks had an error of {selection.held_out_rmse:.3g}. Give a longer"
            " `history`, or choose `m` with `dgs evaluate`."
        )
