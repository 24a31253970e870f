"""`dgs.basis` and `dgs.sample`."""

from typing import Any

from dgs.api import inputs
from dgs.api.labels import with_labels
from dgs.api.options import WHERE, Options, with_options
from dgs.api.results import Basis, Selection, result_of
from dgs.api.steering import with_what_is_known
from dgs.api.unused import warn_of_unused
from dgs.core.errors import InputError
from dgs.io.paths import resolve
from dgs.pipeline import runs
from dgs.pipeline.job import open_job
from dgs.pipeline.settings import RunSource, Workload
from dgs.selection.settings import Constraints, SelectionSettings
from dgs.store.output import Output
from dgs.store.run import RUN


@with_options
def basis(graph: Any, k: int | None = None, **keywords: Any) -> Basis:
    """Compute the first k eigenvectors of a graph.

    Parameters
    ----------
    graph : path, sparse matrix, graph or table
        A file or folder, a SciPy sparse matrix, a NetworkX or PyGSP graph, or an Arrow, pandas or Dask table of edges.
    {options}

    Returns
    -------
    Basis
        With `dry_run`, the memory plan in its place.

    Examples
    --------
    >>> ring = scipy.sparse.diags_array([1.0, 1.0], offsets=[1, 11], shape=(12, 12))
    >>> dgs.basis(ring, k=3).to_array().shape
    (12, 3)
    """
    options = Options("basis", {"k": k, **keywords})
    workload = Workload(inputs.given_k(options))
    with open_job(options.among(WHERE), _output(options)) as job:
        warn_of_unused(options)
        with job.clock.timing("read"):
            source = inputs.source(graph, options)
        if isinstance(source, RunSource):
            raise InputError("That is a run or a basis already. Give a graph, or pick nodes on it with `sample`.")
        if options.dry_run:
            return job.run(runs.dry_run, source, workload)  # type: ignore[return-value]
        return result_of(job.run(runs.basis, source, workload))


@with_options
def sample(graph: Any, m: int | None = None, k: int | None = None, **keywords: Any) -> Selection:
    """Pick the m nodes whose readings tell most about the signal on all nodes.

    The picks minimise Tr Σ, the trace of the posterior covariance (Bayesian A-optimal design). Where an option names a
    file, it also takes a table, a dict or an array.

    Parameters
    ----------
    graph : path, sparse matrix, graph, table, Basis or Selection
        Anything that `dgs.basis` takes, its result, a `Selection`, or a run's path. The last two keep their model.
    {options}

    Returns
    -------
    Selection
        With `dry_run`, the memory plan in its place.

    Examples
    --------
    >>> path = scipy.sparse.eye_array(10, k=1)
    >>> sorted(dgs.sample(path, m=4, k=2, prior_variance=1, forbid=[0, 9]).nodes.tolist())
    [1, 2, 7, 8]
    """
    options = Options("sample", {"m": m, "k": k, **keywords})
    options = with_labels(options, graph := inputs.run_or_graph(graph))
    selection = SelectionSettings(
        options.m, options.target_error, options.method, options.epsilon, options.seed, options.failures, options.labels
    )
    if options.budget is None:
        selection.check(options.m or 1, Constraints())
    with open_job(options.among(WHERE), _output(options)) as job:
        warn_of_unused(options)
        with job.clock.timing("read"):
            source, choice = inputs.source_and_model(graph, options)
            settings = inputs.sample_settings(options, source, choice, selection)
            settings = with_what_is_known(settings, options, source)
        if options.dry_run:
            return job.run(runs.dry_run, source, settings)  # type: ignore[return-value]
        return result_of(job.run(runs.sample, source, settings))


def _output(options: Options) -> Output | None:
    if options.output is None:
        return None
    output = Output(resolve(options.output), RUN, folder=True, force=options.force)
    if options.dry_run:
        output.check()
        return None
    return output
