"""How wide a basis a job takes, and the sizes that it tries."""

from dgs.core.errors import InputError, warn
from dgs.core.formatting import format_list
from dgs.models.spectral.build import default_k
from dgs.pipeline.load import LoadedGraph
from dgs.pipeline.settings import EvaluationSettings, SampleSettings, Source
from dgs.selection.settings import SPANNING
from dgs.store.record import MAX_EDGES_WITHOUT_BASIS, Record

_SMALL_K = 4
_CHEAP_EIGENSOLVE_NODES = 200_000


def sample_basis_size(source: Source, graph: LoadedGraph, settings: SampleSettings) -> int:
    """It also refuses every selection that can be seen to fail before the eigensolve."""
    selection, record = settings.selection, graph.record
    selection.check(record.nodes, settings.constraints)
    if source.basis is not None and any(value not in (None, 1) for value in settings.constraint_inputs.values()):
        from dgs.selection.constraints import check_constraints

        check_constraints(graph.blocks, selection, settings.constraints)
    if settings.workload.gmrf:
        return record.k if source.basis is None else _small_basis_size(record)
    most = selection.m if selection.method in SPANNING else None
    k = basis_size(graph, settings.workload.k, selection.m, most)
    selection.check_basis(k)
    return k


def _small_basis_size(record: Record) -> int:
    """Beside the sparse model. Null vectors cost nothing, and will do unless the report needs others for its layout."""
    if record.nodes > _CHEAP_EIGENSOLVE_NODES and record.graph.edges <= MAX_EDGES_WITHOUT_BASIS:
        return min(_SMALL_K, record.graph.components or 1)
    return min(_SMALL_K, record.nodes)


def basis_size(graph: LoadedGraph, given: int | None, m: int | None = None, most: int | None = None) -> int:
    """The k that was given, else the run's, else the default for m picks, up to `most`."""
    record = graph.record
    default = default_k(m, record.nodes, record.graph.components or 1)
    k = given or record.k or min(default, most or default)
    if k > record.nodes:
        raise InputError(f"k is {k:,}, but the graph has only {record.nodes:,} nodes. Lower -k.")
    return k


def evaluation_sizes(source: Source, graph: LoadedGraph, settings: EvaluationSettings) -> tuple[list[int], list[int]]:
    """The values of m and of k to try, ascending."""
    from dgs.estimation.evaluate import default_sizes

    record = graph.record
    ms, ks = list(settings.ms) or default_sizes(record.nodes, settings.gmrf), list(settings.ks)
    if ms[-1] > record.nodes:
        raise InputError(f"-m {ms[-1]} asks for more nodes than the graph's {record.nodes:,}. Lower -m.")
    if settings.gmrf:
        return ms, [0]
    if record.k and ks and ks[-1] > record.k:
        raise InputError(f"-k {ks[-1]} is more than the basis's k = {record.k}. Lower it, or give the graph.")
    support = None if source.basis is None else source.basis.support
    if support is not None and support.indices:
        listed = len(support.indices)
        if beyond := [k for k in ks if k > listed]:
            warn(f"-k {format_list(beyond)} is left out: --support lists only {listed:,} frequencies.")
        return ms, sorted({*(k for k in ks if k < listed), listed})
    largest = basis_size(graph, max(ks, default=None), ms[-1])
    components = 1 if record.k else record.graph.components or 1
    return ms, ks or sorted({largest, *(k for k in (largest // 2, largest // 4) if k > components)})
