"""From a call's first argument to the pipeline's source, and what a run remembers of its options."""

from typing import Any

import pyarrow as pa

from dgs.api.graph import Graph, open_source
from dgs.api.options import GRAPH, OUTPUTS, Option, Options, flag
from dgs.api.options.places import OF_NEW_EDGES, OF_NEW_NODES
from dgs.api.results import Run, open_run
from dgs.api.unused import warn_of_unused_reading
from dgs.core.errors import InputError
from dgs.io.paths import is_path, resolve
from dgs.models.registry import MODELS
from dgs.pipeline.settings import GraphSource, RunSource, Source
from dgs.store.output import refuse_overwriting
from dgs.store.record import Record
from dgs.store.run import is_run


def run_or_graph(graph: Any) -> Any:
    """With a run's path opened."""
    return open_run(graph) if is_path(graph) and is_run(resolve(graph)) else graph


def begin(call: str, start: Any, keywords: Any, readings: Any = None) -> tuple[Any, Options]:
    """The run or graph that a call starts from, and its options, with those of the model that the run remembers."""
    options, start = Options(call, keywords), run_or_graph(start)
    if is_path(readings) and is_run(resolve(readings)):
        raise InputError(f"{readings} is a run, not a table of readings. Give the run first, and then the readings.")
    named = {flag(name): value for name, value in options.given.items() if name not in OUTPUTS}
    outputs = {flag(name): value for name, value in options.given.items() if name in OUTPUTS}
    refuse_overwriting({"the graph": start, "the readings": readings, **named}, outputs)
    if not isinstance(start, Run):
        options.warn_unused(("forget",), "a graph remembers nothing")
        return start, options
    record = start._record
    kept: dict[str, Any] = {"predictors": record.model_inputs.predictors, "transform": record.model_inputs.transform}
    if record.model is not None and record.model.of_classes:
        kept["labels"] = True
    if options.labels or "model" in options.forget:
        kept = {}
    elif options.model not in ("auto", start._model_name):
        kept = {name: kept[name] for name in {"transform"} | ({"predictors"} & MODELS[options.model].options)}
    return start, options.remembering(kept | {name: record.summary.get(name) for name in ("regions", "total_weight")})


def source(graph: Any, options: Options, with_readings: bool = False) -> Source:
    """`with_readings` says that the graph's table holds them too."""
    if isinstance(graph := run_or_graph(graph), Run):
        adding = OF_NEW_NODES * (options.call == "reconstruct" and options.nodes is not None)
        adding += OF_NEW_EDGES * (options.edges is not None)
        fixed = tuple(option for option in GRAPH if option.name not in adding)
        check_unchanged(graph._record.summary, options, fixed, "the graph of a run")
        warn_of_unused_reading(options, None)
        return RunSource(graph._record, graph._open_store())
    if isinstance(graph, Graph):
        check_unchanged(graph._source.metadata, options, GRAPH, "a graph that is already read")
        return graph._source
    return open_source(graph, options, with_readings)


def with_readings(graph: Any, readings: Any, options: Options) -> tuple[Source, Any, Options]:
    """The source, the readings, and the options to read those with. The graph's own table may hold them."""
    same = resolve(graph).path == resolve(readings).path if is_path(graph) and is_path(readings) else readings is graph
    opened = source(graph, options, own := same or readings is None)
    if (
        own
        and isinstance(opened, GraphSource)
        and not isinstance(graph, Graph)
        and opened.space
        and options.nodes is None
    ):
        return opened, graph, options.remembering({"node_column": opened.edges.id_column})
    if readings is None:
        wanted = "readings or --history to learn from" if options.call == "fit" else "the readings too"
        raise InputError(f"Give {wanted}. Only a file or table of places can be graph and readings at once.")
    return opened, readings, options


def record_of(source: Source) -> Record | None:
    return source.record if isinstance(source, RunSource) else None


def remembered_readings(options: Options, source: Source) -> pa.Table | None:
    """Those before the run's picks, if they are of the kind that this call takes."""
    record = record_of(source)
    if record is None or record.selection is None or record.model is None or "readings" in options.forget:
        return None
    return record.selection.readings if record.model.of_classes == options.labels else None


def check_unchanged(settings: Any, options: Options, group: tuple[Option, ...], what: str) -> None:
    for name, value in options.recorded(*options.among(group)).items():
        if value != settings.get(name) and (name, value, settings.get(name)) != ("on", "nodes", None):
            raise InputError(
                f"{flag(name.replace('node_table', 'nodes'))} cannot change {what}. "
                "Leave it out, or start from the graph's own file."
            )
