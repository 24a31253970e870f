"""`dgs.info`."""

import contextlib
from typing import Any

from dgs.api.job import FromGraph, Job, facts_of, origin_of
from dgs.api.options import Options, with_options
from dgs.core.errors import InputError, recorded_warnings
from dgs.io.edges import edge_table
from dgs.io.paths import resolve
from dgs.store.output import Output, publish
from dgs.store.tables import is_csv, table_kind, write_csv, write_parquet

_EDGES = table_kind("an edge table")


@with_options
def info(graph: Any, **keywords: Any) -> dict[str, Any]:
    """What a graph holds and how it was understood: `nodes`, `edges`, `components` and more. For a run, its summary."""
    options = Options("info", keywords)
    with recorded_warnings() as warnings, contextlib.ExitStack() as stack:
        output = None
        if options.output is not None:
            if options.largest_component:
                raise InputError("-o saves every edge that was read. Give --largest-component when you use the file.")
            target = resolve(options.output)
            write = write_csv if is_csv(target) else write_parquet
            output = stack.enter_context(Output(target, _EDGES, folder=False, force=options.force))
        origin = origin_of(graph, Job(options, warnings))
        if not isinstance(origin, FromGraph):
            if output is not None:
                raise InputError("-o saves the edges of a graph, and this is a run.")
            return dict(origin.record.summary)
        with origin.session() as session:
            facts = session.run(lambda workers: facts_of(origin.load(workers), origin.source))
        if output is not None:
            write(output.stage, _EDGES.noun, [edge_table(origin.source)])
            publish(output)
        return facts | {"weights": origin.source.understood["weights"], "warnings": warnings}
