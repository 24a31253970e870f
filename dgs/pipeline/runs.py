"""The jobs that make a run, stage by stage."""

from dgs.pipeline.basis import add_basis
from dgs.pipeline.choice import basis_size, sample_basis_size
from dgs.pipeline.fit import fit
from dgs.pipeline.job import Context
from dgs.pipeline.load import load
from dgs.pipeline.memory import Plan
from dgs.pipeline.planning import Planner
from dgs.pipeline.select import select
from dgs.pipeline.settings import GraphSource, RunSource, SampleSettings, Source, Workload
from dgs.pipeline.write import write


def sample(context: Context, source: Source, settings: SampleSettings) -> RunSource:
    planner = Planner.of(context, source, settings.workload)
    planner.check_before_loading(context.workers)
    # A result without an output folder may be asked for its edges later.
    with_edges = settings.workload.gmrf or settings.constraints.spacing > 1 or context.output is None
    graph = load(context, source, settings.workload.history, with_edges)
    k = sample_basis_size(source, graph, settings)
    planner.plan(graph.record, k).enforce()
    run = add_basis(context, source, graph, k)
    run = fit(context, run, settings.model, settings.selection.m)
    run = select(context, run, settings)
    return write(context, run)


def basis(context: Context, source: GraphSource, workload: Workload) -> RunSource:
    planner = Planner.of(context, source, workload)
    planner.check_before_loading(context.workers)
    graph = load(context, source)
    k = basis_size(graph, workload.k)
    planner.plan(graph.record, k).enforce()
    return write(context, add_basis(context, source, graph, k))


def dry_run(context: Context, source: Source, settings: SampleSettings | Workload) -> Plan:
    """The plan that `sample` or `basis` would enforce."""
    workload = settings if isinstance(settings, Workload) else settings.workload
    planner = Planner.of(context, source, workload)
    if isinstance(source, RunSource) and source.basis is None:
        return planner.plan(source.record, source.record.k)
    planner.check_before_loading(context.workers, only_reading=True)
    graph = load(context, source, workload.history)
    k = basis_size(graph, workload.k) if isinstance(settings, Workload) else sample_basis_size(source, graph, settings)
    return planner.plan(graph.record, k)
