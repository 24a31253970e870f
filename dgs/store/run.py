"""The run format. A `Record` is the part of a run that is small enough for the driver; `parts` has the rest."""

import contextlib
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from dgs.core.errors import InputError
from dgs.core.version import VERSION
from dgs.io.paths import Location
from dgs.models.spectral.model import SpectralModel
from dgs.parallel.blocks import Blocks
from dgs.parallel.communicator import WorkerGroup
from dgs.parallel.partition import RowPartition
from dgs.store import files, parts
from dgs.store.files import Stage
from dgs.store.output import SUMMARY, Kind
from dgs.store.parts import BASIS, GRAPH, MODEL, DamagedRun, Shape

FORMAT_VERSION = 1
_EIGENVALUES, _SAMPLES, _NODE_TABLE, _PRIOR = (
    f"{name}.parquet" for name in ("eigenvalues", "samples", "node_table", "prior")
)
# The columns that each must have.
_TABLES = {
    _EIGENVALUES: {"index", "eigenvalue", "residual"},
    _SAMPLES: {"rank", "node", "gain", "mse"},
    _NODE_TABLE: {"node"},
    _PRIOR: {"w"},
}
_PART = re.compile(rf"({BASIS}|{GRAPH}|{MODEL})/part-\d{{5,}}\.parquet")


def new_summary(graph: str, id_type: pa.DataType) -> dict[str, Any]:
    """What every summary has. A basis alone leaves the selection's figures empty."""
    summary = {"format_version": FORMAT_VERSION, "dgs_version": VERSION, "graph": graph, "id_type": str(id_type)}
    return summary | dict.fromkeys(
        ("nodes", "edges", "k", "m", "mse", "mse_lower_bound", "rmse", "seconds", "warnings")
    )


@dataclass(frozen=True, eq=False)
class Record:
    summary: dict[str, Any]
    partition: RowPartition
    eigenvalues: pa.Table | None = None  # index, eigenvalue, residual; a user's own basis has none
    node_table: pa.Table | None = None
    model: SpectralModel | None = None
    samples: pa.Table | None = None

    @property
    def k(self) -> int:
        return self.summary["k"]

    def eigenvalue_array(self) -> np.ndarray | None:
        return None if self.eigenvalues is None else np.array(self.eigenvalues["eigenvalue"])

    def smoothness(self) -> np.ndarray | None:
        """The eigenvalues that the default prior falls off with. On frequencies that the user chose, it is flat."""
        return None if self.summary.get("support") or self.summary.get("support_signals") else self.eigenvalue_array()

    @property
    def width(self) -> int:
        """k, and the columns that the model has learned."""
        return self.k if self.model is None else len(self.model.prior)


def is_run(location: Location) -> bool:
    """Whether a folder is meant to be a run, sound or not."""
    signs = files.is_file(location / SUMMARY), files.is_folder(location / BASIS), files.is_folder(location / GRAPH)
    if signs == (True, False, False):  # a run of a later format, or a folder of edges with its owner's notes
        with contextlib.suppress(OSError, ValueError, TypeError):
            return "format_version" in files.read_json(location / SUMMARY)
    return sum(signs) >= 2


def write_parts(blocks: Blocks, stage: Stage, k: int, origin: Location | None = None) -> None:
    """The basis and the graph, shared with the run at `origin` if they come from there."""
    if origin is not None:
        blocks.map(parts.duplicate_parts, origin, stage, [BASIS, GRAPH])
    else:
        blocks.map(parts.write_basis, stage, k)
        blocks.map(parts.write_graph, stage)


def write_rest(blocks: Blocks, stage: Stage, record: Record) -> dict[str, Any]:
    """All but `write_parts` and `write_summary`. Returns what the summary must say about the files."""
    tables = {_EIGENVALUES: record.eigenvalues, _NODE_TABLE: record.node_table, _SAMPLES: record.samples}
    folders = [BASIS, GRAPH]
    if record.model is not None:
        prior = record.model.prior
        tables[_PRIOR] = pa.table({"w": pa.FixedSizeListArray.from_arrays(prior.ravel(), len(prior))})
        if any(blocks.map(parts.has_model_values, record.k)):
            blocks.map(parts.write_model, stage, record.k)
            folders.append(MODEL)
    tables = {name: table for name, table in tables.items() if table is not None}
    for name, table in tables.items():
        parts.write_table(stage, name, table)
    return {
        "files": folders + list(tables),
        "block_starts": record.partition.starts.tolist(),
        "model": None if record.model is None else record.model.to_json(),
    }


def write_summary(stage: Stage, summary: dict[str, Any]) -> None:
    files.write_json(stage.result / SUMMARY, summary)


def read_summary(run: Location) -> dict[str, Any]:
    if not is_run(run):
        problem = "is not a run" if files.exists(run) else "does not exist"
        raise InputError(f"{run.name} {problem}. Give the folder that `dgs sample` or `dgs basis` wrote.")
    try:
        stored = files.read_json(run / SUMMARY)
    except FileNotFoundError:
        raise DamagedRun(run / SUMMARY, "the file is missing") from None
    except (OSError, ValueError) as error:
        raise DamagedRun(run / SUMMARY, error) from error
    version = stored.get("format_version") if isinstance(stored, dict) else None
    if not isinstance(version, int):
        raise DamagedRun(run / SUMMARY, "it has no format_version")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{run.name} has format version {version}, and dgs {VERSION} reads up to {FORMAT_VERSION}. Upgrade dgs."
        )
    return stored


def read_record(run: Location) -> Record:
    summary = read_summary(run)
    try:
        tables = {name: _read_table(run, name) for name in _TABLES if name in summary["files"]}
        partition = RowPartition(np.array(summary["block_starts"], np.int64))
        if partition.rows != summary["nodes"] or partition.starts[0] or (np.diff(partition.starts) < 0).any():
            raise ValueError("block_starts does not fit the number of nodes")
        if not 0 < summary["k"] <= partition.rows:
            raise ValueError("k does not fit the number of nodes")
        model = None
        if summary["model"] is not None:
            prior = tables[_PRIOR]["w"].combine_chunks()
            model = SpectralModel.from_json(summary["model"], np.array(prior.flatten()).reshape(len(prior), -1))
    except DamagedRun:
        raise
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise DamagedRun(run / SUMMARY, f"it has no {error}" if isinstance(error, KeyError) else error) from error
    return Record(summary, partition, tables.get(_EIGENVALUES), tables.get(_NODE_TABLE), model, tables.get(_SAMPLES))


def read_blocks(workers: WorkerGroup, run: Location, record: Record, with_edges: bool) -> Blocks:
    """The stored blocks, whatever the team's size."""
    files.require_shared(workers, run, run / SUMMARY)
    starts = record.partition.starts.tolist()
    shapes = [
        Shape(index, starts[index], starts[index + 1] - starts[index], starts[-1], record.k, record.width)
        for index in range(record.partition.blocks)
    ]
    items = [(run, shape, MODEL in record.summary["files"], with_edges) for shape in shapes]
    return Blocks.build(workers, record.partition, parts.read_block, items)


def _read_table(run: Location, name: str) -> pa.Table:
    with parts.opened(run / name) as file:
        if missing := _TABLES[name] - set(file.schema_arrow.names):
            raise ValueError(f"it has no column {min(missing)}")
        return file.read()


def _own_files(run: Location) -> list[str]:
    try:
        summary = files.read_json(run / SUMMARY)
        listed = {SUMMARY, *summary["files"]} if "dgs_version" in summary else set()
    except (OSError, ValueError, KeyError, TypeError):
        return []
    return [name for name in files.files_below(run) if _reserves(name) and name.partition("/")[0] in listed]


def _reserves(name: str) -> bool:
    return name in (SUMMARY, *_TABLES) or bool(_PART.fullmatch(name))


RUN = Kind("a run", _own_files, _reserves)
