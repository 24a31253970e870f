"""Tables that dgs writes outside a run, as Parquet or CSV. Each is marked, so that --force knows it again."""

import contextlib
import functools
import os
import re
from collections.abc import Iterable

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from dgs.core.errors import InputError
from dgs.io.paths import Location
from dgs.store import files
from dgs.store.files import Stage
from dgs.store.output import Kind

_PART = re.compile(r"part-\d{5,}\.parquet")
_ATTRIBUTE = "user.dgs"
_OTHER_FORMATS = (".bz2", ".feather", ".gz", ".html", ".json", ".npy", ".npz", ".tsv", ".txt", ".xlsx", ".xz", ".zip")


def table_kind(noun: str) -> Kind:
    return Kind(noun, functools.partial(_own_files, noun), _PART.fullmatch)


def suffix_of(location: Location) -> str:
    return os.path.splitext(files.base_name(location))[1].lower()


def begins_with(location: Location, signature: bytes) -> bool:
    with contextlib.suppress(OSError):
        if files.is_file(location):
            with location.fs.open_input_stream(location.path, compression=None) as stream:
                return stream.read(len(signature)) == signature
    return False


def is_csv(target: Location) -> bool:
    """Otherwise Parquet. A name that promises a third format is refused."""
    suffix = suffix_of(target)
    if suffix in _OTHER_FORMATS:
        raise InputError(
            f"dgs does not write {suffix} files, so it cannot write {target.name}. End it in .parquet or .csv."
        )
    return suffix == ".csv"


def write_parquet(stage: Stage, noun: str, tables: Iterable[pa.Table], name: str = "") -> None:
    """One file from one table or more."""
    with stage.create(name) as stream, contextlib.ExitStack() as stack:
        writer = None
        for table in tables:
            if writer is None:
                writer = stack.enter_context(pq.ParquetWriter(stream, table.schema, use_dictionary=False))
                writer.add_key_value_metadata({"dgs": noun})
            writer.write_table(table)


def write_csv(stage: Stage, noun: str, tables: Iterable[pa.Table]) -> None:
    from pyarrow import csv

    with stage.create() as stream:
        for index, table in enumerate(tables):
            csv.write_csv(inert(table), stream, csv.WriteOptions(include_header=index == 0))
    # CSV has no room for a mark. Where the file system has none either, the file is never replaced.
    with contextlib.suppress(AttributeError, OSError):
        if files.is_local(stage.result):
            os.setxattr(stage.result.path, _ATTRIBUTE, _stamp(noun, stage.result))


def inert(table: pa.Table) -> pa.Table:
    """With an apostrophe before text that a spreadsheet would run as a formula.

    Such text that has apostrophes before it already gets one more, so that a reader can always take one off.
    """
    names = _inert_column(pa.array(table.column_names)).to_pylist()
    return pa.table([_inert_column(column) for column in table.columns], names)


def _inert_column(column: pa.Array) -> pa.Array:
    if not (pa.types.is_string(column.type) or pa.types.is_large_string(column.type)):
        return column
    number = pc.match_substring_regex(column, r"^[+-]?[0-9.]+$")
    return pc.if_else(number, column, pc.replace_substring_regex(column, r"^('*[=+\-@\t\r])", r"'\1"))


def _stamp(noun: str, file: Location) -> bytes:
    """No longer matches once the user has edited the file."""
    status = os.stat(file.path)
    return f"{noun} {status.st_size} {status.st_mtime_ns}".encode()


def _own_files(noun: str, target: Location) -> list[str]:
    if files.is_folder(target):
        return [name for name in files.entries(target) if _PART.fullmatch(name) and _is_marked(noun, target / name)]
    return [""] if _is_marked(noun, target) else []


def _is_marked(noun: str, file: Location) -> bool:
    with contextlib.suppress(AttributeError, OSError):
        if files.is_local(file):
            return os.getxattr(file.path, _ATTRIBUTE) == _stamp(noun, file)
    with contextlib.suppress(OSError, ValueError):
        if files.is_file(file):
            return (pq.read_metadata(file.path, filesystem=file.fs).metadata or {}).get(b"dgs") == noun.encode()
    return False
