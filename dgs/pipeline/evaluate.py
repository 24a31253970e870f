"""The job that measures the error on held-out snapshots."""

from typing import Any

from dgs.estimation import evaluate as estimation
from dgs.pipeline.basis import add_basis
from dgs.pipeline.choice import evaluation_sizes
from dgs.pipeline.job import Context
from dgs.pipeline.load import load
from dgs.pipeline.planning import Planner
from dgs.pipeline.settings import EvaluationSettings, Source


def evaluate(context: Context, source: Source, settings: EvaluationSettings) -> list[dict[str, Any]]:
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
