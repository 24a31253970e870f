"""The stage that picks the nodes."""

import dataclasses
import hashlib
import pickle

import numpy as np
import pyarrow as pa

from dgs.core.errors import warn
from dgs.core.progress import progress
from dgs.graph.node_tables import content_digest
from dgs.io.links import with_ends
from dgs.io.metadata import are_links
from dgs.models.protocol import Model
from dgs.models.spectral.model import SpectralModel
from dgs.parallel.blocks import Blocks
from dgs.pipeline.job import Context, RunState
from dgs.pipeline.memory import Footprint, held_bytes
from dgs.pipeline.settings import SampleSettings
from dgs.pipeline.steering import Steered, steer
from dgs.selection.checkpoint import SelectionCheckpoint
from dgs.selection.picks import Picks, WorstCase
from dgs.store.checkpoint import PicksFile, selection_fingerprint
from dgs.store.record import SelectionInfo

_HELD_OUT_MARGIN = 1.2  # a held-out error comes from few snapshots, so a little above the target proves nothing


def footprint(nodes: int, edges: int, width: int) -> Footprint:
    return Footprint(held_bytes(nodes, edges, width), per_process=48 * width**2)


def select(context: Context, run: RunState, settings: SampleSettings) -> RunState:
    assert run.record.model is not None
    progress("selecting in rounds" if run.record.has_gmrf else f"selecting by --method {settings.selection.method}")
    with context.clock.timing("select"):
        steered = steer(run.blocks, run.record.model, settings)
        model, picks = _pick(context, run.blocks, run.record.model, settings, steered)
    order = np.arange(1, len(picks.rows) + 1)
    selection = SelectionInfo(
        samples=pa.table({"rank": order, "node": picks.ids, "gain": picks.gains, "mse": picks.mse}),
        mse=float(picks.mse[-1]),
        mse_lower_bound=float(picks.lower_bound),
        rmse=float(picks.rmse),
        held_out_rmse=picks.held_out_rmse,
        total_cost=picks.cost,
        certificate=picks.certificate,
        epsilon=settings.selection.epsilon,
        constraints=settings.constraint_inputs,
        readings=steered.readings,
        rmse_before=picks.rmse_before,
        known_signal=settings.signal is not None,
    )
    if are_links(links := run.record.node_table):
        selection = dataclasses.replace(selection, samples=with_ends(selection.samples, links))
    if picks.worst_case is not None:
        selection = _with_worst_case(selection, picks.worst_case)
    if (target := settings.selection.target_error) is not None:
        if picks.rmse_before is not None and picks.rmse_before <= target:
            warn(f"The readings so far meet `target_error` {target:g} already, with {picks.rmse_before:.3g}.")
        _check_target(target, selection, run.record.selection)
    metadata = {**run.record.metadata, **settings.metadata}
    record = dataclasses.replace(run.record, model=model, selection=selection, metadata=metadata)
    return RunState(run.blocks, record, run.recompute)


def _pick(
    context: Context, blocks: Blocks, model: Model, settings: SampleSettings, steered: Steered
) -> tuple[Model, Picks]:
    """Also the model as a run stores it."""
    from dgs.selection.select import select as pick

    if isinstance(model, SpectralModel):
        return model, pick(blocks, model, settings.selection, steered.constraints, steering=steered.steering)
    from dgs.models.gmrf.model import GmrfModel
    from dgs.models.gmrf.solver import release_solver

    assert isinstance(model, GmrfModel)
    checkpoint = _checkpoint(context, blocks, model, settings, steered.digest)
    model = dataclasses.replace(model, tau=checkpoint.get("tau", model.tau)).normalised(blocks)
    checkpoint.put("tau", model.tau)
    picks = pick(blocks, model, settings.selection, steered.constraints, checkpoint, steered.steering)
    release_solver(blocks)
    return model, picks


def _checkpoint(
    context: Context, blocks: Blocks, model: Model, settings: SampleSettings, digest: str
) -> SelectionCheckpoint:
    def save() -> None:
        file.write()
        context.workers.mark_progress()

    file = context.checkpoints[PicksFile]
    constraints = settings.constraints
    tables = [content_digest(blocks, table) for table in (constraints.cost, constraints.groups, constraints.importance)]
    asked = hashlib.sha256(pickle.dumps((settings.selection, constraints, tables, digest))).hexdigest()
    if values := file.values(selection_fingerprint(blocks, [model.to_json(), asked])):
        progress("selection: carrying on from the stored rounds")
    return SelectionCheckpoint(values, save)


def _with_worst_case(selection: SelectionInfo, worst: WorstCase) -> SelectionInfo:
    return dataclasses.replace(
        selection,
        samples=selection.samples.append_column("rmse_if_lost", pa.array(worst.rmse_if_lost)),
        worst_case_rmse=worst.rmse,
        worst_case_nodes=worst.lost.to_pylist(),
        worst_case_exact=worst.exact,
    )


def _check_target(target: float, selection: SelectionInfo, earlier: SelectionInfo | None) -> None:
    """`earlier` was made under the same model. It stands in where the history was not read again."""
    measured = selection if selection.held_out_rmse is not None else earlier
    if measured is None or measured.held_out_rmse is None or selection.rmse > target:
        return
    if selection.rmse * measured.held_out_rmse > _HELD_OUT_MARGIN * target * measured.rmse:
        picks = "these picks" if measured is selection else "the earlier run's picks"
        warn(
            f"--target-error {target:g} is met only under the model. On snapshots kept out of the learning, {picks}"
            f" had an error of {measured.held_out_rmse:.3g} where it expected {measured.rmse:.3g}. Give a longer"
            " --history, or choose -m with `dgs evaluate`."
        )
