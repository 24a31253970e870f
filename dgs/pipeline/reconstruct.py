"""The job that estimates signals on every node from readings at some."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from dgs.core.errors import InputError
from dgs.core.progress import progress
from dgs.estimation.least_squares import fit_least_squares
from dgs.estimation.readings import match_readings
from dgs.models.protocol import Estimator, Model
from dgs.models.spectral.model import SpectralModel
from dgs.parallel.blocks import Blocks
from dgs.pipeline.block_stores import BlockStore, keep
from dgs.pipeline.job import Context
from dgs.pipeline.settings import RunSource
from dgs.store.geometry import NodeGeometry
from dgs.store.output import Output
from dgs.store.signals import Contents, SignalTable, write_signals


@dataclass(frozen=True, eq=False)
class EstimatorSettings:
    name: str  # lmmse, exact or least-squares
    drop_outliers: bool
    noise_variance: float | None  # in place of the model's
    noise_covariance: tuple[pa.Array, np.ndarray] | None  # the picks' ids, and a matrix for them or for all nodes


@dataclass(frozen=True, eq=False)
class ReadingsTable:
    """Readings as they were given: their ids need not be in the graph."""

    ids: pa.Array
    values: np.ndarray  # ids by signals, with NaN for a gap
    names: list[str]


@dataclass(frozen=True, eq=False)
class SignalOutput:
    output: Output
    contents: Contents
    geometry: NodeGeometry | None = None  # if it is a GIS layer


def reconstruct(
    context: Context,
    source: RunSource,
    readings: ReadingsTable,
    settings: EstimatorSettings,
    outputs: Sequence[SignalOutput],
) -> tuple[Estimator, BlockStore]:
    store, model = source.store, source.record.model
    assert model is not None
    store.plan(source.record, None, context.session.backend).enforce()
    restore = functools.partial(store.restore, with_edges=model.needs_edges)
    blocks = restore(context.workers)
    estimator = fit_estimator(blocks, model, readings, settings)
    write_outputs(blocks, estimator, outputs)
    return estimator, store if outputs and store.run else keep(blocks, context.session, restore)


def fit_estimator(blocks: Blocks, model: Model, readings: ReadingsTable, settings: EstimatorSettings) -> Estimator:
    progress(f"reconstructing from readings at {len(readings.ids):,} nodes")
    given = readings.ids, readings.values, readings.names
    if settings.noise_variance is not None:
        model = _spectral(model, "--noise-variance").with_noise_variance(settings.noise_variance)
    if settings.name == "lmmse":
        return model.fit(blocks, match_readings(blocks, *given), drop_outliers=settings.drop_outliers)
    model, exact = _spectral(model, f"--estimator {settings.name}"), settings.name == "exact"
    return fit_least_squares(blocks, model, *given, exact=exact, covariance=settings.noise_covariance)


def write_outputs(blocks: Blocks, estimator: Estimator, outputs: Sequence[SignalOutput]) -> None:
    for each in outputs:
        progress(f"writing {each.output.target.name}")
        write_signals(blocks, SignalTable(estimator, each.contents), each.output, each.geometry)


def _spectral(model: Model, flag: str) -> SpectralModel:
    if not isinstance(model, SpectralModel):
        raise InputError(f"{flag} needs a spectral model, and the run's is {model.kind}. Leave it out.")
    return model
