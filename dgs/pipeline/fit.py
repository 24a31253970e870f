"""The stage that gives a run its model: a prior, or one learned from a history."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass

from dgs.models.protocol import Model
from dgs.models.spectral.build import build_model
from dgs.parallel.blocks import Blocks
from dgs.parallel.communicator import WorkerGroup
from dgs.pipeline.choice import ModelChoice
from dgs.pipeline.job import Context, RunState
from dgs.pipeline.memory import Footprint, held_bytes
from dgs.pipeline.settings import NewModel
from dgs.store.record import BasisInfo


@dataclass(frozen=True)
class HistorySize:
    """Of a history that a model for m picks will be learned from."""

    snapshots: int
    m: int

    def learned_columns(self, nodes: int) -> int:
        return min(self.snapshots, max(16, min(4 * self.m, 512, 200_000_000 // nodes)))


def footprint(nodes: int, edges: int, k: int, history: HistorySize | None) -> Footprint:
    if history is None:
        return Footprint(held_bytes(nodes, edges, k))
    # A history is largest while it is read; later, a wider copy of the basis takes the learned columns.
    copy = max(history.snapshots, k + history.learned_columns(nodes))
    return Footprint(held_bytes(nodes, edges, k) + nodes * (4 * history.snapshots + 8 * copy))


def fit(context: Context, run: RunState, choice: ModelChoice) -> RunState:
    if (new := choice.model) is None:
        return run
    build = functools.partial(_build, new, run.record.basis, choice.m)
    with context.clock.timing("select"):
        model = build(run.blocks)
    metadata = {**run.record.metadata, **new.metadata}
    record = dataclasses.replace(run.record, model=model, model_inputs=new.inputs, selection=None, metadata=metadata)
    return RunState(run.blocks, record, functools.partial(_recompute, run.recompute, build))


def _build(new: NewModel, basis: BasisInfo, m: int | None, blocks: Blocks) -> Model:
    return build_model(blocks, basis.prior_eigenvalues(), new.settings, m, basis.k)


def _recompute(
    earlier: Callable[[WorkerGroup], Blocks], build: Callable[[Blocks], Model], workers: WorkerGroup
) -> Blocks:
    blocks = earlier(workers)
    build(blocks)
    return blocks
