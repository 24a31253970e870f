"""The job that estimates signals on every node from readings at some."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from dgs.core.errors import recorded_warnings
from dgs.core.progress import progress
from dgs.estimation.classes import fit_classes
from dgs.estimation.held import hold
from dgs.estimation.least_squares import fit_least_squares
from dgs.estimation.readings import match_readings
from dgs.estimation.transform import fit_logarithms
from dgs.models.predictors import Predictors
from dgs.models.protocol import Estimator
from dgs.parallel.blocks import Blocks
from dgs.parallel.communicator import WorkerGroup
from dgs.pipeline.basis import add_basis
from dgs.pipeline.block_stores import BlockStore, keep
from dgs.pipeline.choice import basis_size
from dgs.pipeline.fit import fit
from dgs.pipeline.job import Context, RunState
from dgs.pipeline.load import load
from dgs.pipeline.matching import all_ids
from dgs.pipeline.planning import Planner
from dgs.pipeline.settings import NewModel, ReadingsTable, RunSource, Source, Workload
from dgs.store.geometry import NodeGeometry
from dgs.store.output import Output
from dgs.store.record import Record
from dgs.store.signals import Contents, SignalTable, write_signals


@dataclass(frozen=True, eq=False)
class EstimatorSettings:
    gmrf: bool
    model: NewModel | None  # None keeps the run's
    name: str  # lmmse, exact or least-squares
    drop_outliers: bool
    noise_variance: float | None  # in place of the model's
    noise_covariance: tuple[pa.Array, np.ndarray] | None  # the picks' ids, and a matrix for them or for all nodes
    predictors: Predictors | None = None
    log: bool = False  # fit the logarithms of the readings


@dataclass(frozen=True, eq=False)
class SignalOutput:
    output: Output
    contents: Contents
    geometry: NodeGeometry | None = None  # if it is a GIS layer


def reconstruct(
    context: Context,
    source: Source,
    readings: ReadingsTable,
    settings: EstimatorSettings,
    outputs: Sequence[SignalOutput],
) -> tuple[Estimator, BlockStore, int]:
    """Also the blocks that the estimator needs, and the number of nodes."""
    run = _with_model(context, source, readings, settings)
    estimator = fit_estimator(run.blocks, run.record, readings, settings)
    write_outputs(run.blocks, estimator, outputs)
    if settings.gmrf:
        store = keep(run.blocks, context.session, functools.partial(_refit, run, readings, settings))
    elif outputs and settings.model is None and isinstance(source, RunSource) and source.store.run:
        store = source.store
    else:
        store = keep(run.blocks, context.session, run.recompute)
    return estimator, store, run.record.nodes


def _with_model(context: Context, source: Source, readings: ReadingsTable, settings: EstimatorSettings) -> RunState:
    planner = Planner.of(context, source, Workload(gmrf=settings.gmrf, signals=len(readings.classes or readings.names)))
    planner.check_before_loading(context.workers)
    graph, m = load(context, source, with_edges=settings.gmrf), max(readings.count, 1)
    k = graph.record.k if source.basis is None else basis_size(graph, None, m)
    if graph.graph is None:
        return fit(context, graph, settings.model, m)
    planner.plan(graph.record, k).enforce()
    return fit(context, add_basis(context, source, graph, k), settings.model, m)


def fit_estimator(blocks: Blocks, record: Record, readings: ReadingsTable, settings: EstimatorSettings) -> Estimator:
    progress(f"reconstructing from readings at {readings.count:,} nodes")
    given = all_ids(blocks, readings) if readings.ids is None else readings.ids, readings.values, readings.names
    if readings.classes is not None:
        return fit_classes(blocks, match_readings(blocks, *given), readings.classes)
    fit_values = functools.partial(_fit_values, blocks, record, settings)
    return fit_logarithms(fit_values, *given) if settings.log else fit_values(*given)


def _fit_values(
    blocks: Blocks, record: Record, settings: EstimatorSettings, ids: pa.Array, values: np.ndarray, names: list[str]
) -> Estimator:
    given = ids, values, names
    if settings.gmrf:
        from dgs.models.gmrf.model import GmrfModel

        assert isinstance(record.model, GmrfModel)
        matched, sparse = match_readings(blocks, *given), record.model.with_predictors(blocks, settings.predictors)
        return hold(blocks, sparse.fit(blocks, matched, drop_outliers=settings.drop_outliers))
    model = record.spectral_model
    assert model is not None
    if settings.noise_variance is not None:
        model = model.with_noise_variance(settings.noise_variance)
    if settings.name == "lmmse":
        return model.fit(blocks, match_readings(blocks, *given), drop_outliers=settings.drop_outliers)
    exact = settings.name == "exact"
    return fit_least_squares(blocks, model, *given, exact=exact, covariance=settings.noise_covariance)


def write_outputs(blocks: Blocks, estimator: Estimator, outputs: Sequence[SignalOutput]) -> None:
    for each in outputs:
        progress(f"writing {each.output.target.name}")
        write_signals(blocks, SignalTable.of(estimator, each.contents), each.output, each.geometry)


def _refit(run: RunState, readings: ReadingsTable, settings: EstimatorSettings, workers: WorkerGroup) -> Blocks:
    with recorded_warnings(silent=True):  # the first fit gave them
        fit_estimator(blocks := run.recompute(workers), run.record, readings, settings)
    return blocks
