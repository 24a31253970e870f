"""From checked options to the pipeline's settings, with all that the options imply. Small inputs are read here."""

import os
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from dgs.api.options import BASIS, CONSTRAINTS, GRAPH, METHOD, MODEL, SIGNALS, TEXT, Options, Repeated, flag
from dgs.api.results import Run, open_run
from dgs.api.text_options import memory_limit
from dgs.api.unused import warn_of_unused_reading
from dgs.core.errors import InputError, warn
from dgs.io.edges import EdgeSource
from dgs.io.graphs import open_graph
from dgs.io.options import ReadOptions, TextOptions
from dgs.io.paths import is_path, resolve
from dgs.io.signal_source import SignalSource
from dgs.io.signals import open_signals
from dgs.io.values import read_ids, read_matrix, read_node_values
from dgs.models.spectral.model import SpectralModel, SpectralSettings
from dgs.models.spectral.priors import NOISE_VARIANCE, checked_prior
from dgs.pipeline.settings import (
    BasisSettings,
    GraphSource,
    History,
    NewModel,
    RunSource,
    SampleSettings,
    Source,
    Workload,
)
from dgs.selection.settings import Constraints, SelectionSettings
from dgs.store.record import ModelInputs, Record
from dgs.store.run import is_run

if TYPE_CHECKING:
    from dgs.linalg.eigen.support import Support


def source(graph: Any, options: Options) -> Source:
    if is_path(graph) and is_run(resolve(graph)):
        graph = open_run(graph)
    if isinstance(graph, Run):
        _check_same_basis(graph._record, options)
        warn_of_unused_reading(options, None)
        return RunSource(graph._record, graph._open_store())
    reading = options.among(GRAPH + TEXT)
    largest_component = reading.pop("largest_component", False)
    edges = open_graph(graph, ReadOptions(**reading, memory_limit=memory_limit(options)))
    warn_of_unused_reading(options, edges)
    node_table = None if options.nodes is None else edges.attached
    return GraphSource(edges, node_table, largest_component, options.recorded(GRAPH, TEXT), _basis(options, edges))


def given_k(options: Options) -> int | None:
    if not isinstance(options.support, list):
        return options.k
    if options.k not in (None, listed := len(options.support)):
        raise InputError(f"--support lists {listed:,} frequencies, but -k is {options.k:,}. Leave -k out.")
    return listed


def sample_settings(options: Options, source: Source, selection: SelectionSettings) -> SampleSettings:
    k, earlier = given_k(options), source.record if isinstance(source, RunSource) else None
    if earlier is not None:
        if k not in (None, earlier.k):
            raise InputError(f"-k {k} differs from the basis's k = {earlier.k}. Leave it out, or give the graph.")
        k = earlier.k
    past, model = history(options, source.id_type), None
    if earlier is None or earlier.model is None or options.among(MODEL):
        model = _new_model(options, source.id_type, past, earlier)
        if model.settings.prior is not None:
            k = k or len(model.settings.prior)
            checked_prior(model.settings.prior, k)
    workload, metadata = Workload(k, selection.m, past), options.recorded("target_error", "failures", METHOD, "seed")
    limits = constraints(options, source)
    return SampleSettings(workload, model, selection, limits, options.recorded(CONSTRAINTS), metadata)


def history(options: Options, id_type: pa.DataType) -> History | None:
    if options.history is None:
        return None
    signals = _signals(options.history, id_type, options, "the history")
    return History(signals, signals.ids())


def constraints(options: Options, source: Source) -> Constraints:
    if options.spacing > 1 and isinstance(source, RunSource) and not source.record.graph.has_edges:
        raise InputError("--spacing counts hops, but a basis from an array has no edges.")
    return Constraints(
        require=_ids(options, "require", source.id_type),
        forbid=_ids(options, "forbid", source.id_type),
        cost=_per_node(options, "cost", source.id_type),
        budget=options.budget,
        groups=_per_node(options, "groups", source.id_type),
        quotas=options.quota or {},
        spacing=options.spacing,
        importance=_per_node(options, "importance", source.id_type),
    )


def _check_same_basis(record: Record, options: Options) -> None:
    for name, value in options.recorded(*options.among(BASIS + GRAPH)).items():
        if value != record.summary.get(name):
            raise InputError(
                f"{flag(name.replace('node_table', 'nodes'))} cannot change a basis that is already computed. "
                "Leave it out, or start from the graph."
            )


def _basis(options: Options, edges: EdgeSource) -> BasisSettings:
    operator = options.operator
    if options.directed:
        if options.given.get("operator", "adjacency") != "adjacency":
            raise InputError(f"--directed uses the adjacency matrix. Leave out --operator {operator}.")
        options.warn_unused(("tol",), "--directed computes its basis to full precision")
        operator = "adjacency"
    return BasisSettings(operator, options.tol, options.seed, _support(options, edges), options.recorded(BASIS, "seed"))


def _support(options: Options, edges: EdgeSource) -> "Support | None":
    if not options.given.keys() & {"support", "support_signals", "directed"}:
        return None
    from dgs.linalg.eigen.support import Support

    indices, signals = None if options.support == "magnitude" else options.support, options.support_signals
    if options.support is not None and signals is not None:
        raise InputError("--support and --support-signals each choose the frequencies. Give only one of them.")
    if signals is not None:
        signals = _signals(signals, edges.id_type, options, "the support signals")
    return Support(indices, options.support == "magnitude", signals, edges if options.directed else None)


def _new_model(options: Options, id_type: pa.DataType, past: History | None, earlier: Record | None) -> NewModel:
    """Without a history, a new prior keeps the noise variance of the `earlier` run, and new noise keeps its prior."""
    names = options.recorded(MODEL)
    prior_variance, noise_variance = options.prior_variance, options.noise_variance
    prior = None if options.prior is None else read_matrix(options.prior, memory_limit=memory_limit(options))
    if past is None and earlier is not None and (stored := earlier.model_inputs) is not None:
        new_prior, new_noise = prior is not None or prior_variance is not None, noise_variance is not None
        if not new_prior:
            prior_variance = stored.prior_variance
            if stored.prior is not None and isinstance(earlier.model, SpectralModel):
                prior, names["prior"] = earlier.model.prior, stored.prior
        if not new_noise:
            noise_variance = stored.noise_variance
        for name, replaced in (("history", new_prior), ("noise", new_noise or options.noise is not None)):
            if (table := getattr(stored, name)) is not None and not replaced:
                warn(f"The new model leaves out the run's {flag(name)} {table}. Give it again to keep it.")
    settings = SpectralSettings(
        prior_variance=prior_variance,
        prior=prior,
        noise_variance=noise_variance,
        noise=_per_node(options, "noise", id_type),
        history=None if past is None else past.signals,
        seed=options.seed,
    )
    noise_variance = noise_variance or (NOISE_VARIANCE if past is None else None)
    inputs = ModelInputs(names["history"], prior_variance, names["prior"], noise_variance, names["noise"])
    return NewModel(settings, inputs, options.recorded(SIGNALS))


def _signals(table: Any, id_type: pa.DataType, options: Options, what: str) -> SignalSource:
    text = TextOptions(
        decimal=options.decimal,
        missing=options.missing,
        round_time=options.round_time,
        memory_limit=memory_limit(options),
    )
    return open_signals(table, id_type, layout=options.layout, options=text, what=what)


def _ids(options: Options, name: str, id_type: pa.DataType) -> pa.Array | None:
    value = getattr(options, name)
    if value is None:
        return None
    lists = value if isinstance(value, Repeated) else [value]
    for text in lists:
        if isinstance(text, str) and text.endswith((".csv", ".txt", ".parquet")) and os.path.isfile(text):
            raise InputError(f"{flag(name)} takes a list of ids. For the ids in a file, write @{text}.")
    return pa.concat_arrays([read_ids(ids, id_type, flag(name), memory_limit(options)) for ids in lists]).unique()


def _per_node(options: Options, name: str, id_type: pa.DataType) -> Any:
    if (table := getattr(options, name)) is None:
        return None
    text = TextOptions(decimal=options.decimal, memory_limit=memory_limit(options))
    return read_node_values(table, id_type, name.removesuffix("s"), labels=name == "groups", options=text)
