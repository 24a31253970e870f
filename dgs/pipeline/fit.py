"""The stage that gives a run its model: a prior, or one learned from a history."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dgs.models.protocol import Model
from dgs.models.spectral.build import build_model
from dgs.models.spectral.model import SpectralModel, SpectralSettings
from dgs.models.spectral.priors import NUGGET_VARIANCE, smooth_prior
from dgs.parallel.blas import single_threaded_blas
from dgs.parallel.blocks import Block, Blocks
from dgs.parallel.communicator import WorkerGroup
from dgs.pipeline.job import Context, RunState
from dgs.pipeline.memory import Footprint, held_bytes
from dgs.pipeline.settings import GmrfSettings, NewModel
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


def fit(context: Context, run: RunState, new: NewModel | None, m: int | None) -> RunState:
    """None keeps the run's model. `m` is the number of picks that a new one is meant for, if that is known."""
    if new is None:
        return run
    build = functools.partial(_build, new.settings, run.record.basis, m)
    with context.clock.timing("select"):
        model, basis_model = build(run.blocks)
    record = dataclasses.replace(
        run.record,
        model=model,
        basis_model=basis_model,
        model_inputs=new.inputs,
        selection=None,
        metadata={**run.record.metadata, **new.metadata},
    )
    return RunState(run.blocks, record, functools.partial(_recompute, run.recompute, build))


def _build(
    settings: SpectralSettings | GmrfSettings, basis: BasisInfo, m: int | None, blocks: Blocks
) -> tuple[Model, SpectralModel | None]:
    """`Record.model` and `Record.basis_model`."""
    if isinstance(settings, SpectralSettings):
        return build_model(blocks, basis.prior_eigenvalues(), settings, m, basis.k), None
    from dgs.models.gmrf.model import GmrfModel

    blocks.map(_keep_basis_only, basis.k)
    model = GmrfModel.build(blocks, settings.noise_variance, settings.noise, settings.seed)
    if not basis.k:
        return model, None
    with single_threaded_blas():
        variances = smooth_prior(blocks, basis.prior_eigenvalues(), basis.k, m or basis.k)
    return model, SpectralModel("smooth", np.diag(variances), basis.k, model.noise.variance, NUGGET_VARIANCE)


def _keep_basis_only(block: Block, k: int) -> None:
    block.u = np.ascontiguousarray(block.u[:, :k]) if k else np.empty((len(block), 0))


def _recompute(
    earlier: Callable[[WorkerGroup], Blocks], build: Callable[[Blocks], object], workers: WorkerGroup
) -> Blocks:
    blocks = earlier(workers)
    build(blocks)
    return blocks
