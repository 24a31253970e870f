"""Paths and URLs as places in Arrow file systems."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import pyarrow as pa
from pyarrow import fs as arrow_fs

from dgs.core.errors import InputError


@dataclass(frozen=True)
class Location:
    """A file or folder that every worker can reach. It pickles."""

    fs: arrow_fs.FileSystem
    path: str
    name: str  # as the user wrote it

    def __truediv__(self, child: str) -> "Location":
        return Location(self.fs, f"{self.path.rstrip('/')}/{child}", f"{self.name.rstrip('/')}/{child}")

    def info(self) -> arrow_fs.FileInfo:
        with self.reading():
            return self.fs.get_file_info(self.path)

    def exists(self) -> bool:
        return bool(self.info().type != arrow_fs.FileType.NotFound)

    def with_suffix(self, old: str, new: str) -> "Location":
        """The neighbouring file whose name has `new` in place of the last `old`."""
        return replace(self, path=new.join(self.path.rsplit(old, 1)), name=new.join(self.name.rsplit(old, 1)))

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Turn a failure to read into a message that names the file."""
        try:
            yield
        except (OSError, pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
            raise InputError(f"{self.name} cannot be read: {error}") from error


def is_path(source: object) -> bool:
    return isinstance(source, str | os.PathLike | Location)


def resolve(path: "str | os.PathLike[str] | Location") -> Location:
    """Local paths become absolute. `s3://` takes its endpoint, region and keys from the usual AWS variables."""
    if isinstance(path, Location):
        return path
    name = os.fspath(path)
    if not name:
        raise InputError("a path is empty")
    url = re.match(r"([a-zA-Z][a-zA-Z0-9+.-]+)://(.*)", name)
    if not url:
        absolute = os.path.abspath(os.path.expanduser(name)).replace(os.sep, "/")
        # Under an ASCII locale, Python holds the UTF-8 bytes of a name as surrogates, which Arrow refuses.
        return Location(
            arrow_fs.LocalFileSystem(), absolute.encode(errors="surrogateescape").decode(errors="replace"), name
        )
    shown = re.sub(r"//[^/]*@", "//", name)  # keys stay out of messages
    try:
        if url[1] == "s3" and not set("?@") & set(url[2]):
            return Location(_s3(url[2].partition("/")[0]), url[2].rstrip("/"), name)
        filesystem, inner = arrow_fs.FileSystem.from_uri(name)
        return Location(filesystem, inner, shown)
    except (OSError, ValueError, NotImplementedError, ImportError) as error:
        raise InputError(
            f"{shown} cannot be opened ({str(error).replace(name, shown)}); use a path or s3://"
        ) from error


def _s3(bucket: str) -> arrow_fs.FileSystem:
    """The endpoint is set on the file system itself, so that it travels to workers with another environment."""
    endpoint = os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")
    region = os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION")
    region = region or ("us-east-1" if endpoint else arrow_fs.resolve_s3_region(bucket))
    return arrow_fs.S3FileSystem(region=region, endpoint_override=endpoint or None)


def existing(path: "str | os.PathLike[str] | Location") -> Location:
    location = resolve(path)
    kind = location.info().type
    if kind == arrow_fs.FileType.NotFound:
        raise InputError(f"{location.name}: there is no such file or folder")
    if kind == arrow_fs.FileType.Unknown:
        raise InputError(f"{location.name} is a pipe or a device; save it to a file first")
    return location


def list_files(location: Location) -> list[tuple[Location, arrow_fs.FileInfo]]:
    """The file itself, or a folder's parts by name, without markers such as `_SUCCESS` and hidden files."""
    info = location.info()
    if info.is_file:
        return [(location, info)]
    with location.reading():
        found = location.fs.get_file_info(arrow_fs.FileSelector(location.path, recursive=True))
    inside = {entry.path[len(location.path) :].lstrip("/"): entry for entry in found if entry.is_file}
    return [(location / name, inside[name]) for name in sorted(inside) if not re.search(r"(^|/)[._]", name)]
