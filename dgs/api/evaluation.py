"""`dgs.evaluate`."""

from typing import Any

import pyarrow as pa

from dgs.api import inputs
from dgs.api.job import Job, origin_of
from dgs.api.options import Options, with_options
from dgs.core.errors import InputError, recorded_warnings
from dgs.estimation import evaluate as estimation
from dgs.models.spectral.build import default_k
from dgs.parallel.blocks import Blocks
from dgs.parallel.communicator import WorkerGroup
from dgs.selection.settings import SelectionSettings


@with_options
def evaluate(graph: Any, history: Any, **keywords: Any) -> pa.Table:
    """Learn from the start of a history, and measure the error on the rest, for each m and k.

    The columns are `m`, `k`, `rmse`, `random_rmse` (as many nodes placed at random), `predicted_rmse` and `coverage`
    (of 95% intervals at unmeasured nodes).
    """
    options = Options("evaluate", {"history": history, **keywords})
    if history is None:
        raise InputError("Give --history: a table of past signals on the graph's nodes.")
    settings = SelectionSettings(method=options.method, epsilon=options.epsilon, seed=options.seed)
    ms, ks = options.m or [], options.k or []

    def choose_k(blocks: Blocks, components: int) -> int:
        ms[:] = ms or estimation.default_sizes(blocks.nodes)
        if ms[-1] > blocks.nodes:
            raise InputError(f"-m {ms[-1]} asks for more nodes than the graph's {blocks.nodes:,}. Lower -m.")
        largest = default_k(ms[-1], blocks.nodes, components) if origin.record is None else origin.record.k
        if isinstance(options.support, list):
            largest = len(options.support)
            ks[:] = sorted({*(k for k in ks if k < largest), largest})
        ks[:] = ks or sorted({largest, *(k for k in (largest // 2, largest // 4) if k > components)})
        if origin.record is not None and ks[-1] > largest:
            raise InputError(f"-k {ks[-1]} is more than the basis's k = {largest}. Lower it, or give the graph.")
        return ks[-1]

    def work(workers: WorkerGroup) -> list[dict[str, Any]]:
        blocks, record = origin.start(workers, session.backend)
        eigenvalues = record.smoothness()
        return estimation.evaluate(blocks, eigenvalues, signals, ms, ks, settings, constraints, options.train_share)

    with recorded_warnings() as warnings:
        job = Job(options, warnings)
        origin = origin_of(graph, job)
        signals, constraints = inputs.history(options, origin.id_type), inputs.constraints(options, origin.id_type)
        job.expect_history(origin, signals, max(ms, default=None))
        job.k, job.choose_k = max(ks, default=None), choose_k
        with origin.session() as session:
            return pa.Table.from_pylist(session.run(work))
