"""From options to the objects that the algorithms take. All of it is read and checked before the work starts."""

import os
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from dgs.api.options import GRAPH, MODEL, TEXT, Options, Repeated, flag
from dgs.core.errors import InputError, warn
from dgs.io.edges import EdgeSource
from dgs.io.graphs import open_graph
from dgs.io.options import ReadOptions, TextOptions
from dgs.io.signals import open_signals
from dgs.io.values import read_ids, read_matrix, read_node_values
from dgs.models.spectral.model import SpectralSettings
from dgs.selection.settings import Constraints
from dgs.store.run import Record

if TYPE_CHECKING:
    from dgs.linalg.eigen.support import Support


def edge_source(graph: Any, options: Options) -> EdgeSource:
    reading = options.among(GRAPH + TEXT)
    reading.pop("largest_component", None)
    return open_graph(graph, ReadOptions(**reading))


def support(options: Options, source: EdgeSource) -> "Support | None":
    """None for the first k frequencies of an undirected graph. Fills in the options that these imply."""
    if not options.given.keys() & {"support", "support_signals", "directed"}:
        return None
    from dgs.linalg.eigen.support import Support

    indices, signals = None if options.support == "magnitude" else options.support, options.support_signals
    if options.support is not None and signals is not None:
        raise InputError("--support and --support-signals each choose the frequencies. Give only one of them.")
    if options.directed and options.given.setdefault("operator", "adjacency") != "adjacency":
        raise InputError(f"--directed uses the adjacency matrix. Leave out --operator {options.operator}.")
    if signals is not None:
        what = "the support signals"
        signals = open_signals(signals, source.id_type, layout=options.layout, options=_text(options), what=what)
    return Support(indices, options.support == "magnitude", signals, source if options.directed else None)


def history(options: Options, id_type: pa.DataType) -> Any:
    if options.history is None:
        return None
    return open_signals(options.history, id_type, layout=options.layout, options=_text(options), what="the history")


def model_settings(options: Options, id_type: pa.DataType) -> SpectralSettings:
    return SpectralSettings(
        prior_variance=options.prior_variance,
        prior=None if options.prior is None else read_matrix(options.prior),
        noise_variance=options.noise_variance,
        noise=_per_node(options, "noise", id_type),
        history=history(options, id_type),
        seed=options.seed,
    )


def inherit_model(options: Options, record: Record) -> None:
    """Complete the model's options from a run's: a new prior keeps the run's noise, and the other way round."""
    assert record.model is not None
    given, stored = options.among(MODEL), record.summary
    if "history" in given:
        return
    if not given.keys() & {"prior", "prior_variance"}:
        if stored["prior_variance"] is not None:
            options.given["prior_variance"] = stored["prior_variance"]
        elif stored["prior"] is not None:
            options.given["prior"] = record.model.prior
    if stored["noise_variance"] is not None:
        options.given.setdefault("noise_variance", stored["noise_variance"])
    for name, replacements in (("history", {"prior", "prior_variance"}), ("noise", {"noise", "noise_variance"})):
        if stored[name] is not None and not given.keys() & replacements:
            warn(f"The new model leaves out the run's {flag(name)} {stored[name]}. Give it again to keep it.")


def constraints(options: Options, id_type: pa.DataType) -> Constraints:
    return Constraints(
        require=_ids(options, "require", id_type),
        forbid=_ids(options, "forbid", id_type),
        cost=_per_node(options, "cost", id_type),
        budget=options.budget,
        groups=_per_node(options, "groups", id_type),
        quotas=options.quota or {},
        spacing=options.spacing,
        importance=_per_node(options, "importance", id_type),
    )


def _ids(options: Options, name: str, id_type: pa.DataType) -> pa.Array | None:
    value = getattr(options, name)
    if value is None:
        return None
    lists = value if isinstance(value, Repeated) else [value]
    for text in lists:
        if isinstance(text, str) and text.endswith((".csv", ".txt", ".parquet")) and os.path.isfile(text):
            raise InputError(f"{flag(name)} takes a list of ids. For the ids in a file, write @{text}.")
    return pa.concat_arrays([read_ids(ids, id_type, flag(name)) for ids in lists]).unique()


def _per_node(options: Options, name: str, id_type: pa.DataType) -> Any:
    if (source := getattr(options, name)) is None:
        return None
    what = name.removesuffix("s")
    return read_node_values(source, id_type, what, labels=name == "groups", options=_text(options))


def _text(options: Options) -> TextOptions:
    return TextOptions(decimal=options.decimal)
