"""`dgs.basis` and `dgs.sample`."""

import contextlib
import dataclasses
from typing import Any

import numpy as np
import pyarrow as pa

from dgs.api import inputs
from dgs.api.job import FromGraph, FromResult, Job, origin_of
from dgs.api.options import CONSTRAINTS, METHOD, MODEL, Options, with_options
from dgs.api.results import Basis, Selection, result_of
from dgs.api.rows import Rows, Stored, keep
from dgs.core.errors import InputError, recorded_warnings
from dgs.core.progress import progress
from dgs.core.version import VERSION
from dgs.io.paths import resolve
from dgs.models.spectral.build import build_model, default_k
from dgs.models.spectral.model import SpectralModel
from dgs.models.spectral.priors import NOISE_VARIANCE, checked_prior
from dgs.parallel.blocks import Blocks
from dgs.parallel.communicator import WorkerGroup
from dgs.selection.settings import SPANNING, Constraints, SelectionSettings
from dgs.store.files import plain
from dgs.store.output import Output, publish
from dgs.store.run import RUN, Record, write_rest, write_summary


@with_options
def basis(graph: Any, k: int | None = None, **keywords: Any) -> Basis:
    """The first k eigenvectors of a graph.

    `graph` is a path, a SciPy sparse matrix, a NetworkX or PyGSP graph, or an Arrow, pandas or Dask table of edges.
    """
    return _make_run(graph, Options("basis", {"k": k, **keywords}), None)


@with_options
def sample(graph: Any, m: int | None = None, k: int | None = None, **keywords: Any) -> Selection:
    """Pick the m nodes whose readings tell most about the signal on all nodes.

    `graph` is anything that `dgs.basis` takes, a `Basis`, a `Selection`, or a run's path. The last two bring their
    model along. Where a flag takes a file, the keyword also takes a table, a dict or an array.
    """
    options = Options("sample", {"m": m, "k": k, **keywords})
    settings = SelectionSettings(options.m, options.target_error, options.method, options.epsilon, options.seed)
    if options.budget is None:
        settings.check(options.m or 1, Constraints())
    return _make_run(graph, options, settings)


def _make_run(graph: Any, options: Options, settings: SelectionSettings | None) -> Any:
    if isinstance(options.support, list) and options.given.setdefault("k", len(options.support)) != len(
        options.support
    ):
        raise InputError(
            f"--support lists {len(options.support):,} frequencies, but -k is {options.k:,}. Leave -k out."
        )
    with recorded_warnings() as warnings, _claim(options) as output:
        job = Job(options, warnings, output)
        origin = origin_of(graph, job)
        job.k = options.k
        job.choose_k = lambda blocks, components: options.k or default_k(None, blocks.nodes, components)
        if origin.record is not None:
            _check_reuse(origin.record, options, settings)
        picker = None if settings is None else _Picker(job, origin, settings)

        def rebuild(workers: WorkerGroup) -> Blocks:
            blocks = origin.again(workers)
            if picker is not None:
                picker.fit_model(blocks)
            return blocks

        def work(workers: WorkerGroup) -> tuple[Record, Rows]:
            if output is not None:
                output.need_access(workers)
            blocks, record = origin.start(workers, session.backend)
            if picker is not None:
                record = picker.pick(blocks, record)
            summary = record.summary | {"dgs_version": VERSION, "warnings": warnings}
            if output is not None:
                with job.timing("write"):
                    summary |= write_rest(blocks, output.stage, record)
            summary |= {
                "seconds": {phase: round(seconds, 4) for phase, seconds in job.seconds.items()},
                "back_end": session.backend.description,
            }
            summary["traffic"] = dataclasses.asdict(workers.traffic())
            record = dataclasses.replace(record, summary=plain(summary))
            return record, keep(blocks, session, rebuild) if output is None else Stored(output.target, record)

        with origin.session() as session:
            if options.dry_run:
                return session.run(lambda workers: origin.plan(workers, session.backend))
            record, rows = session.run(work)
        if output is not None:
            write_summary(output.stage, record.summary)
            publish(output)
        return result_of(record, rows)


def _claim(options: Options) -> contextlib.AbstractContextManager[Output | None]:
    if options.output is None:
        return contextlib.nullcontext()
    output = Output(resolve(options.output), RUN, folder=True, force=options.force)
    if options.dry_run:
        output.check()
        return contextlib.nullcontext()
    return output


def _check_reuse(record: Record, options: Options, settings: SelectionSettings | None) -> None:
    if settings is None:
        raise InputError("That is a basis already. Give a graph, or pick nodes on it with `sample`.")
    if options.k not in (None, record.k):
        raise InputError(f"-k {options.k} differs from the basis's k = {record.k}. Leave it out, or give the graph.")
    if options.spacing > 1 and record.summary["operator"] is None:
        raise InputError("--spacing counts hops, but a basis from an array has no edges.")


class _Picker:
    """The model and the selection of one call to `sample`."""

    def __init__(self, job: Job, origin: FromGraph | FromResult, settings: SelectionSettings) -> None:
        options, earlier = job.options, origin.record
        self._job, self._settings, self._stored_k = job, settings, None if earlier is None else earlier.k
        self._stored = earlier.model if earlier is not None and not options.among(MODEL) else None
        if earlier is not None and earlier.model is not None and self._stored is None:
            inputs.inherit_model(options, earlier)
        with job.timing("read"):
            self._model = inputs.model_settings(options, origin.id_type)
            self._constraints = inputs.constraints(options, origin.id_type)
            job.expect_history(origin, self._model.history, settings.m)
        if self._model.prior is not None:
            job.k = job.k or (len(self._model.prior) if earlier is None else earlier.k)
            checked_prior(self._model.prior, job.k)
        job.choose_k = self._choose_k

    def _choose_k(self, blocks: Blocks, components: int) -> int:
        self._settings.check(blocks.nodes, self._constraints)
        if self._stored_k is None and self._job.options.among(CONSTRAINTS):
            from dgs.selection.build import check_constraints

            check_constraints(blocks, self._settings, self._constraints)
        k = default_k(self._settings.m, blocks.nodes, components)
        if self._settings.method in SPANNING:
            k = min(k, self._settings.m or k)
        k = self._job.k or self._stored_k or k
        self._settings.check_basis(k)
        return k

    def fit_model(self, blocks: Blocks) -> SpectralModel:
        return self._stored or build_model(blocks, self._eigenvalues, self._model, self._settings.m, self._k)

    def pick(self, blocks: Blocks, record: Record) -> Record:
        from dgs.selection.select import select

        options, self._k, self._eigenvalues = self._job.options, record.k, record.smoothness()
        progress(f"selecting by --method {options.method}")
        with self._job.timing("select"):
            model = self.fit_model(blocks)
            picks = select(blocks, model, self._settings, self._constraints)
        summary = record.summary | options.recorded("target_error", METHOD, "seed", CONSTRAINTS)
        if self._stored is None:
            noise = options.noise_variance or (None if model.kind == "history" else NOISE_VARIANCE)
            summary |= options.recorded(MODEL, "layout") | {"noise_variance": noise}
            if record.model is not None and options.prior is record.model.prior:  # inherited
                summary["prior"] = record.summary["prior"]
        facts = picks.facts()
        facts["total_cost"] = facts.pop("cost")  # `cost` is the setting
        summary |= facts | {"model": model.to_json()}
        ranks = np.arange(1, len(picks.rows) + 1)
        samples = pa.table({"rank": ranks, "node": picks.ids, "gain": picks.gains, "mse": picks.mse})
        return dataclasses.replace(record, summary=summary, model=model, samples=samples)
