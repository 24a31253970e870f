"""`dgs.evaluate`."""

from typing import Any

import pyarrow as pa

from dgs.api import inputs
from dgs.api.options import WHERE, Options, with_options
from dgs.api.unused import warn_of_unused
from dgs.core.errors import InputError
from dgs.pipeline import evaluate as pipeline
from dgs.pipeline.job import open_job
from dgs.pipeline.settings import EvaluationSettings
from dgs.selection.settings import SelectionSettings


@with_options
def evaluate(graph: Any, history: Any, **keywords: Any) -> pa.Table:
    """Learn from the start of a history, and measure the error on the rest, for each m and k.

    Parameters
    ----------
    graph : path, sparse matrix, graph, table, Basis or Selection
        Anything that `dgs.sample` takes.
    {options}

    Returns
    -------
    pyarrow.Table
        `m`, `k`, `rmse`, `random_rmse` (as many nodes placed at random), `predicted_rmse`, and the `coverage` of 95%
        intervals at unmeasured nodes.

    Examples
    --------
    >>> walks = np.random.default_rng(0).normal(size=(20, 100)).cumsum(axis=0)
    >>> past = pd.DataFrame(walks).add_prefix("day").rename_axis("node").reset_index()
    >>> dgs.evaluate(scipy.sparse.eye_array(20, k=1), past, m=[2, 4], k=8)["m"].to_pylist()
    [2, 4]
    """
    options = Options("evaluate", {"history": history, **keywords})
    if history is None:
        raise InputError("Give --history: a table of past signals on the graph's nodes.")
    selection = SelectionSettings(method=options.method, epsilon=options.epsilon, seed=options.seed)
    with open_job(options.among(WHERE)) as job:
        warn_of_unused(options)
        source = inputs.source(graph, options)
        past, constraints = inputs.history(options, source), inputs.constraints(options, source)
        assert past is not None
        ms, ks = tuple(options.m or ()), tuple(options.k or ())
        settings = EvaluationSettings(past, ms, ks, selection, constraints, options.train_share)
        return pa.Table.from_pylist(job.run(pipeline.evaluate, source, settings))
