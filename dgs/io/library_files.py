"""Files for libraries that read only from a disk, and that each fail in their own way."""

import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from pyarrow import fs as arrow_fs

from dgs.core.errors import InputError
from dgs.io import text
from dgs.io.paths import Location


@contextmanager
def on_disk(location: Location, memory_limit: int | None, sidecars: Sequence[str] = ()) -> Iterator[str]:
    """The path of the file, or of a decompressed copy. Files with the `sidecars` suffixes are copied beside it."""
    name = text.plain_name(location)
    if location.fs.type_name == "local" and location.path.lower().endswith(name):
        yield location.path
        return
    with tempfile.TemporaryDirectory() as folder:
        path = os.path.join(folder, name)
        with open(path, "wb") as copy:
            copy.write(text.read_bytes(location, memory_limit))
        for suffix in sidecars:
            if (beside := location.with_suffix(os.path.splitext(location.path)[1], suffix)).exists():
                arrow_fs.copy_files(beside.path, os.path.splitext(path)[0] + suffix, source_filesystem=beside.fs)
        yield path


@contextmanager
def read_as(name: str, format: str) -> Iterator[None]:
    """Turn a library's failure into a message that names the file."""
    try:
        yield
    except InputError:
        raise
    except MemoryError:
        raise InputError(f"{name} declares more data than fit in memory; check the file, or allow more") from None
    except Exception as error:
        cause = str(error.__cause__ or error)[:300] or type(error).__name__
        raise InputError(f"{name} cannot be read as {format} ({cause}); it may be damaged or cut short") from error
