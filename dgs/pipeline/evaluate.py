"""The jobs that measure the error: on held-out snapshots, or on a known signal."""

from typing import Any

from dgs.estimation import evaluate as estimation
from dgs.estimation.evaluate_signal import KnownSignal, evaluate_gmrf, evaluate_spectral
from dgs.pipeline.basis import add_basis
from dgs.pipeline.choice import evaluation_sizes
from dgs.pipeline.job import Context
from dgs.pipeline.load import load
from dgs.pipeline.matching import LARGEST_COMPONENT, match_history
from dgs.pipeline.planning import Planner
from dgs.pipeline.settings import EvaluationSettings, GraphSource, Source


def evaluate_history(context: Context, source: Source, settings: EvaluationSettings) -> list[dict[str, Any]]:
    planner = Planner.of(context, source, settings.workload)
    planner.check_before_loading(context.workers)
    graph = load(context, source, settings.history)
    ms, ks = evaluation_sizes(source, graph, settings)
    planner.plan(graph.record, ks[-1]).enforce()
    run = add_basis(context, source, graph, ks[-1])
    eigenvalues, history = run.record.basis.prior_eigenvalues(), settings.history.signals
    return estimation.evaluate(
        run.blocks, eigenvalues, history, ms, ks, settings.selection, settings.constraints, settings.train_share
    )


def evaluate_signal(context: Context, source: Source, settings: EvaluationSettings) -> list[dict[str, Any]]:
    planner = Planner.of(context, source, settings.workload)
    planner.check_before_loading(context.workers)
    graph = load(context, source)
    what = LARGEST_COMPONENT if isinstance(source, GraphSource) and source.largest_component else "the graph"
    match_history(graph.blocks, settings.history, what, add_nodes=False)
    ms, ks = evaluation_sizes(source, graph, settings)
    planner.plan(graph.record, ks[-1]).enforce()
    signal = KnownSignal(graph.blocks, settings.history.signals, ms, settings.log)
    run = add_basis(context, source, graph, ks[-1])
    if settings.gmrf:
        return evaluate_gmrf(signal, ms, settings.selection, settings.constraints)
    eigenvalues = run.record.basis.prior_eigenvalues()
    return evaluate_spectral(signal, eigenvalues, ms, ks, settings.selection, settings.constraints)
