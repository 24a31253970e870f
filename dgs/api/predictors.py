"""The predictors and the transform of a call: those that it names, or else those that its run remembers."""

from typing import Any

import pyarrow as pa

from dgs.api.model_choice import ModelChoice
from dgs.api.options import Options
from dgs.core.errors import InputError, warn
from dgs.io.nodes import coordinate_columns
from dgs.io.tables.table import Table
from dgs.models.predictors import Predictors, encode
from dgs.pipeline.settings import RunSource, Source

_KINDS = ("category", "number")


def predictors_of(options: Options, source: Source, choice: ModelChoice) -> Predictors | None:
    if not (names := _setting("predictors", options, source)):
        return None
    if not choice.gmrf:
        warn(f"The spectral model leaves out the run's --predictors {','.join(names)}.")
        return None
    if source.nodes is None or source.nodes.num_columns == 1:
        raise InputError("--predictors needs attributes, and this graph has none. Give them with --nodes.")
    columns = dict(_column(source.nodes, name) for name in names)
    ids = source.nodes["node"].combine_chunks()
    return encode(ids, [(name, kind, source.nodes[name]) for name, kind in columns.items()])


def takes_logarithms(options: Options, source: Source, choice: ModelChoice) -> bool:
    if _setting("transform", options, source) != "log":
        return False
    inputs = source.record.model_inputs if isinstance(source, RunSource) and not choice.gmrf else None
    if options.history is not None or (inputs is not None and inputs.history is not None):
        raise InputError(
            "--transform log does not apply to a model learned from --history. Give --transform none, and take the"
            " logarithms of the history and the readings yourself."
        )
    return True


def remembered(options: Options, source: Source, choice: ModelChoice) -> dict[str, Any]:
    """The entries of summary.json."""
    names = _setting("predictors", options, source) if choice.gmrf else None
    return {"predictors": names or None, "transform": "log" if takes_logarithms(options, source, choice) else None}


def _setting(name: str, options: Options, source: Source) -> Any:
    return options.given.get(name, source.record.metadata.get(name) if isinstance(source, RunSource) else None)


def _column(nodes: pa.Table, text: str) -> tuple[str, str | None]:
    """The column and the kind that NAME or NAME:KIND stands for."""
    name, _, kind = text.rpartition(":")
    if kind not in _KINDS or not name or text in nodes.column_names:
        name, kind = text, ""
    if name not in nodes.column_names and "x" in nodes.column_names:  # longitude and latitude are kept as x and y
        for axis, pair in (("x", [name, "latitude"]), ("y", ["longitude", name])):
            if coordinate_columns(Table("", pa.table([[], []], names=pair))):
                name = axis
                break
    return Table("the node table", nodes).named(name, "--predictors"), kind or None
