"""`dgs.evaluate`."""

from typing import Any

import pyarrow as pa

from dgs.api import inputs
from dgs.api.options import WHERE, Options, with_options
from dgs.api.predictors import takes_logarithms
from dgs.api.unused import warn_of_unused
from dgs.core.errors import InputError
from dgs.pipeline import evaluate as pipeline
from dgs.pipeline.job import open_job
from dgs.pipeline.settings import EvaluationSettings
from dgs.selection.settings import SelectionSettings


@with_options
def evaluate(graph: Any, history: Any = None, **keywords: Any) -> pa.Table:
    """Measure the error against m: on a known signal, or on the end of a history after learning from its start.

    Parameters
    ----------
    graph : path, sparse matrix, graph, table, Basis or Selection
        Anything that `dgs.sample` takes.
    {options}

    Returns
    -------
    pyarrow.Table
        `m`, `k` (null under gmrf), `rmse` and `random_rmse` (as many nodes placed at random). With `history`, also
        `predicted_rmse`, and the `coverage` of 95% intervals at unmeasured nodes.

    Examples
    --------
    >>> walks = np.random.default_rng(0).normal(size=(20, 100)).cumsum(axis=0)
    >>> past = pd.DataFrame(walks).add_prefix("day").rename_axis("node").reset_index()
    >>> dgs.evaluate(scipy.sparse.eye_array(20, k=1), past, m=[2, 4], k=8)["m"].to_pylist()
    [2, 4]
    """
    options = Options("evaluate", {"history": history, **keywords})
    if (history is None) == (options.signal is None):
        raise InputError("Give --history (past signals, to learn from) or --signal (a known one), but not both.")
    selection = SelectionSettings(method=options.method, epsilon=options.epsilon, seed=options.seed)
    with open_job(options.among(WHERE)) as job:
        warn_of_unused(options)
        source, choice = inputs.source_and_model(graph, options)
        table = inputs.history(options, source, "signal" if history is None else "history")
        assert table is not None
        ms, ks = tuple(options.m or ()), tuple(options.k or ())
        constraints = inputs.constraints(options, source, choice)
        log = takes_logarithms(options, source, choice)
        settings = EvaluationSettings(table, ms, ks, selection, constraints, options.train_share, choice.gmrf, log)
        stages = pipeline.evaluate_signal if history is None else pipeline.evaluate_history
        return pa.Table.from_pylist(job.run(stages, source, settings))
