"""Small file operations that work alike on disks and on object stores."""

import contextlib
import json
import os
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
from pyarrow.fs import FileSelector, FileType

from dgs.core.errors import InputError
from dgs.io.paths import Location
from dgs.parallel.communicator import Communicator, WorkerGroup


@dataclass(frozen=True)
class Stage:
    """Where one job writes an output before it is published. It pickles, so workers write here too."""

    folder: Location

    @property
    def result(self) -> Location:
        """The file or folder that will become the output."""
        return self.folder / "result"

    @contextlib.contextmanager
    def create(self, name: str = "") -> Iterator[pa.NativeFile]:
        """A stream to `name` inside the result, or to the result itself."""
        path = self.result / name if name else self.result
        # A worker that was given up for lost may wake and write the same file, so each writer has its own name.
        draft = self.folder / uuid.uuid4().hex if is_local(path) else path
        with path.fs.open_output_stream(draft.path, compression=None) as stream:
            yield stream
        if draft is not path:
            move(draft, path)


def is_local(location: Location) -> bool:
    return location.fs.type_name == "local"


def base_name(location: Location) -> str:
    return location.path.rpartition("/")[2]


def beside(location: Location, name: str) -> Location:
    return Location(location.fs, location.path.rpartition("/")[0], location.name.rpartition("/")[0] or ".") / name


def is_file(location: Location) -> bool:
    return location.fs.get_file_info(location.path).type == FileType.File


def is_folder(location: Location) -> bool:
    return location.fs.get_file_info(location.path).type == FileType.Directory


def exists(location: Location) -> bool:
    return location.fs.get_file_info(location.path).type != FileType.NotFound


def entries(folder: Location) -> list[str]:
    """The names in a folder, sorted; none if it is no folder."""
    if not is_folder(folder):
        return []
    return sorted(info.base_name for info in folder.fs.get_file_info(FileSelector(folder.path)))


def files_below(folder: Location) -> list[str]:
    """The files at any depth, named from `folder`."""
    found = folder.fs.get_file_info(FileSelector(folder.path, recursive=True))
    return sorted(info.path[len(folder.path) :].lstrip("/") for info in found if info.type == FileType.File)


def remove(location: Location) -> None:
    with contextlib.suppress(FileNotFoundError):
        if is_folder(location):
            location.fs.delete_dir(location.path)
        elif exists(location):
            location.fs.delete_file(location.path)


def move(source: Location, target: Location) -> None:
    _make_parent(target)
    source.fs.move(source.path, target.path)


def duplicate(source: Location, target: Location) -> None:
    """A hard link where the file system has them, else a copy. dgs never changes a file in place."""
    _make_parent(target)
    remove(target)
    if is_local(source) and is_local(target):
        with contextlib.suppress(OSError):
            return os.link(os.path.realpath(source.path), target.path)
    if source.fs.equals(target.fs):
        return source.fs.copy_file(source.path, target.path)
    with (
        source.fs.open_input_stream(source.path, compression=None) as reader,
        target.fs.open_output_stream(target.path, compression=None) as writer,
    ):
        while chunk := reader.read(2**23):
            writer.write(chunk)


def read_json(location: Location) -> Any:
    with location.fs.open_input_stream(location.path, compression=None) as stream:
        return json.loads(stream.read())


def write_json(location: Location, value: Any) -> None:
    with location.fs.open_output_stream(location.path, compression=None) as stream:
        stream.write(json_bytes(value))


def json_bytes(value: Any) -> bytes:
    return (json.dumps(plain(value), indent=2) + "\n").encode()


def plain(value: Any) -> Any:
    """As JSON gives it back: without NumPy's types, and with null for a number that is not finite."""
    return json.loads(json.dumps(value, default=lambda item: item.tolist()), parse_constant=lambda _: None)


def require_shared(workers: WorkerGroup, folder: Location, sign: Location) -> None:
    """Every worker must see the file `sign`, which belongs to `folder`, as the driver does."""
    if not all(workers.run(_sees, sign)) and is_file(sign):
        raise InputError(f"the workers cannot see {folder.name}. Use a disk that all machines share, or s3://.")


def _sees(comm: Communicator, file: Location) -> bool:
    return is_file(file)


def _make_parent(location: Location) -> None:
    if is_local(location):
        os.makedirs(os.path.dirname(location.path), exist_ok=True)
