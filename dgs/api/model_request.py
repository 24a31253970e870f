"""From checked options, and what a run remembers, to the model that a job works with."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import pyarrow as pa

from dgs.api import tables
from dgs.api.inputs import check_unchanged, record_of
from dgs.api.model_choice import ModelChoice, choose_model
from dgs.api.options import BASIS, SIGNALS, Options
from dgs.api.text_options import memory_limit
from dgs.core.errors import InputError
from dgs.core.progress import progress
from dgs.estimation.readings import SignalRows
from dgs.io.metadata import are_links
from dgs.io.nodes import coordinate_columns
from dgs.io.tables.table import Table
from dgs.io.values import read_matrix
from dgs.models.predictors import Predictors, encode
from dgs.models.protocol import ModelSettings, StatedNoise
from dgs.pipeline.settings import BasisSettings, GraphSource, History, ModelRequest, Source
from dgs.store.record import ModelInputs, Record

if TYPE_CHECKING:
    from dgs.linalg.eigen.support import Support

_PRIORS = ("history", "prior", "prior_variance")
_PREDICTOR_KINDS = ("category", "number")


def model_request(
    options: Options, source: Source, predictors: Predictors | None, readings: SignalRows | None = None
) -> ModelRequest:
    """`readings` are those to estimate from; or, in a fit and for moves, those to learn from."""
    learn_from = readings if options.call == "fit" or options.keep is not None else None
    record, history = record_of(source), tables.signals(options, "history", source)
    choice = choose_model(options, record, readings, history, source.nodes)
    progress(f"model: {choice.name}, {choice.reason}")
    _check(options)
    earlier = ModelInputs() if record is None else record.model_inputs
    noise, inputs = _noise(options, earlier)
    inputs = replace(inputs, predictors=options.predictors or None, transform=options.stated_transform)
    prior = None if options.prior is None else read_matrix(options.prior, memory_limit=memory_limit(options))
    basis = _new_basis(options, source, choice, None if prior is None else len(prior))
    if prior is not None and basis is not None and basis.k != (size := len(prior)):
        raise InputError(f"`prior` is {size} by {size}, but the basis would have {basis.k} vectors. Leave out `k`.")
    settings, metadata = None, {"model_reason": choice.reason, "labels": options.labels}
    if learn_from is not None or not _keeps_model(options, record, choice):
        past = learn_from if history is None else history
        settings = ModelSettings(
            past, noise, options.prior_variance, prior, predictors, options.stated_transform, seed=options.seed
        )
        settings = replace(settings, links=source.nodes if are_links(source.nodes) else None)
        inputs = replace(inputs, **options.recorded(*_PRIORS))
        metadata |= options.recorded(SIGNALS)
    changed = settings is not None or bool(options.given.keys() & {"noise", "noise_variance"})
    changed |= "noise" in options.forget and (earlier.noise, earlier.noise_variance) != (None, None)
    table = tables.node_values(options, "noise", source)
    return ModelRequest(
        choice.name,
        choice.kind,
        settings,
        basis,
        noise if changed else None,
        table,
        inputs,
        metadata,
        None if history is None else History(history),
    )


def predictors_of(options: Options, source: Source) -> Predictors | None:
    if not options.predictors:
        return None
    if source.nodes is None or source.nodes.num_columns == 1:
        raise InputError("--predictors needs attributes, and this graph has none. Give them with --nodes.")
    return encode(source.nodes, predictor_columns(options, source.nodes))


def predictor_columns(options: Options, nodes: pa.Table) -> dict[str, str | None]:
    """With their kinds, where those are stated."""
    return dict(_column(nodes, name) for name in options.predictors or ())


def basis_settings(options: Options, source: Source, implied_k: int | None = None) -> BasisSettings:
    operator = options.operator
    if options.directed:
        if not isinstance(source, GraphSource):
            raise InputError("--directed needs the edges' directions, which a run does not keep. Start from the graph.")
        if source.metadata.get("on") == "edges":
            raise InputError("--directed is for signals on nodes. Under --on edges, each link keeps its direction.")
        if options.given.get("operator", "adjacency") != "adjacency":
            raise InputError(f"--directed uses the adjacency matrix. Leave out --operator {operator}.")
        options.warn_unused(("tol",), "--directed computes its basis to full precision")
        operator = "adjacency"
    k, support = _given_k(options) or implied_k, _support(options, source)
    return BasisSettings(k, operator, options.tol, options.seed, support, options.recorded(BASIS, "seed"))


def _check(options: Options) -> None:
    if len(given := [f"`{name}`" for name in _PRIORS if name in options.given]) > 1:
        raise InputError(f"{' and '.join(given)} each set the prior. Give only one of them.")
    for name in ("prior_variance", "noise_variance"):
        if (value := getattr(options, name)) is not None and not 0 < value < math.inf:
            raise InputError(f"`{name}` must be a positive number, not {value}. For none at all, give 1e-12.")


def _keeps_model(options: Options, record: Record | None, choice: ModelChoice) -> bool:
    if record is None or type(record.model) is not choice.kind or options.call == "evaluate":
        return False
    if "model" in options.forget or options.given.keys() & set(_PRIORS):
        return False
    assert record.model is not None
    stored = record.model_inputs
    changed = {"predictors": stored.predictors != (options.predictors or None)}
    changed["transform"] = stored.transform != options.stated_transform and "log" in (
        stored.transform,
        options.stated_transform,
    )
    for name in [name for name, differs in changed.items() if differs and record.model.is_learned]:
        raise InputError(f"The run's model was learned with another `{name}`. Leave it out, or learn the model again.")
    return True


def _noise(options: Options, earlier: ModelInputs) -> tuple[StatedNoise, ModelInputs]:
    """A table keeps the run's variance for the nodes that it lacks. A variance alone holds for every node."""
    if "noise" in options.forget:
        earlier = replace(earlier, noise=None, noise_variance=None)
    table, variance = options.recorded("noise")["noise"], options.noise_variance
    if variance is None:
        table, variance = table or earlier.noise, earlier.noise_variance
    return StatedNoise(variance, table is not None), replace(earlier, noise=table, noise_variance=variance)


def _new_basis(options: Options, source: Source, choice: ModelChoice, implied_k: int | None) -> BasisSettings | None:
    if not choice.kind.uses_basis:
        return None
    record = record_of(source)
    if record is None or not record.k or (record.model is not None and not record.model.uses_basis):
        if options.estimator != "lmmse" or options.noise_covariance is not None:
            raise InputError("An estimator without a prior needs a run with a basis. Make one by sampling with `k`.")
        return basis_settings(options, source, implied_k)
    check_unchanged(record.summary, options, BASIS, "a basis that is already computed")
    if options.call != "evaluate" and (k := _given_k(options)) not in (None, record.k):
        raise InputError(f"-k {k} differs from the basis's k = {record.k}. Leave it out, or give the graph.")
    return None


def _given_k(options: Options) -> int | None:
    """Of several to try, the largest."""
    if isinstance(options.k, list):
        return None if isinstance(options.support, list) else max(options.k)
    if not isinstance(options.support, list):
        return options.k
    if options.k not in (None, listed := len(options.support)):
        raise InputError(f"--support lists {listed:,} frequencies, but -k is {options.k:,}. Leave -k out.")
    return listed


def _support(options: Options, source: Source) -> "Support | None":
    if not options.given.keys() & {"support", "support_signals", "directed"}:
        return None
    from dgs.linalg.eigen.support import Support

    if options.support is not None and options.support_signals is not None:
        raise InputError("--support and --support-signals each choose the frequencies. Give only one of them.")
    indices, signals = (
        None if options.support == "magnitude" else options.support,
        tables.signals(options, "support_signals", source),
    )
    edges = source.edges if options.directed and isinstance(source, GraphSource) else None
    return Support(indices, options.support == "magnitude", signals, edges)


def _column(nodes: pa.Table, text: str) -> tuple[str, str | None]:
    """The column and the kind that NAME or NAME:KIND stands for."""
    name, _, kind = text.rpartition(":")
    if kind not in _PREDICTOR_KINDS or not name or text in nodes.column_names:
        name, kind = text, ""
    if name not in nodes.column_names and "x" in nodes.column_names:  # longitude and latitude are kept as x and y
        for axis, pair in (("x", [name, "latitude"]), ("y", ["longitude", name])):
            if coordinate_columns(Table("", pa.table([[], []], names=pair))):
                name = axis
                break
    return Table("the node table", nodes.schema.empty_table()).named(name, "--predictors"), kind or None
