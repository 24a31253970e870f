"""Files as UTF-8 text with plain line ends, whatever their compression and encoding."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import islice
from typing import Any

import pyarrow as pa

from dgs.core.errors import InputError
from dgs.io import limits
from dgs.io.paths import Location

HEAD_BYTES = 1 << 18
_COMPRESSED = r"\.(gz|gzip|bz2|xz|zst|zstd|zip)$"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def plain_name(location: Location) -> str:
    """The file's name in lower case, without the suffix of its compression."""
    return re.sub(_COMPRESSED, "", location.path.rpartition("/")[2].lower())


def magic(location: Location) -> bytes:
    with location.reading(), location.fs.open_input_file(location.path) as file:
        return bytes(file.read(10))


@contextmanager
def _unpacked(location: Location) -> Iterator[Any]:
    start = magic(location)
    with location.reading(), ExitStack() as stack:
        try:
            file = stack.enter_context(location.fs.open_input_file(location.path))
            if start.startswith(b"\x1f\x8b"):
                file = stack.enter_context(gzip.open(file))
            elif start.startswith(b"BZh") and start[4:] == b"1AY&SY":
                file = stack.enter_context(bz2.open(file))
            elif start.startswith(b"\xfd7zXZ"):
                file = stack.enter_context(lzma.open(file))
            elif start.startswith(b"\x28\xb5\x2f\xfd"):
                file = pa.CompressedInputStream(file, "zstd")
            elif start.startswith(b"PK\x03\x04"):
                archive = stack.enter_context(zipfile.ZipFile(file))
                if member := _only_member(location, archive):
                    file = stack.enter_context(archive.open(member))
                else:
                    file.seek(0)
            yield file
        except (EOFError, lzma.LZMAError, zlib.error, zipfile.BadZipFile) as error:
            raise InputError(f"{location.name} is damaged or cut short ({error}); fetch it again") from error


def _only_member(location: Location, archive: zipfile.ZipFile) -> str | None:
    """The one data file in a zip archive; None for an `.npz`, which is read as it is."""
    names = archive.namelist()
    if "[Content_Types].xml" in names or "content.xml" in names:
        raise InputError(f"{location.name} is a spreadsheet; save the sheet as CSV")
    if all(name.endswith(".npy") for name in names):
        return None
    names = [name for name in names if not re.search(r"(?i)/$|(^|/)(\.|__MACOSX|readme|licen[sc]e)", name)]
    if len(names) != 1:
        raise InputError(f"{location.name} holds {len(names)} files ({', '.join(names[:5])}); unpack the one to read")
    if archive.getinfo(names[0]).flag_bits & 1:
        raise InputError(f"{location.name} is locked with a password; unpack it first")
    return names[0]


def read_head(location: Location) -> bytes:
    """The first bytes, unpacked but not decoded."""
    with _unpacked(location) as file:
        return bytes(file.read(HEAD_BYTES))


def read_top(location: Location) -> bytes:
    """The first lines as text; the last of them may be cut."""
    return as_text(read_head(location), location.name, whole=False)


def read_bytes(location: Location) -> bytes:
    chunks, size, limit = [], 0, limits.memory() // 8
    step = min(max(location.info().size, HEAD_BYTES), limit + 1)  # a plain file comes in one chunk, and is not copied
    with _unpacked(location) as file:
        while chunk := file.read(step):
            chunks.append(chunk)
            size += len(chunk)
            if size > limit:
                raise InputError(
                    f"{location.name} holds over {limit / 2**30:.1f} GiB, an eighth of this machine's memory; "
                    "save it as Parquet, which is read piece by piece"
                )
    return b"".join(chunks)


def read_text(location: Location) -> bytes:
    return as_text(read_bytes(location), location.name)


def as_text(data: bytes, name: str, *, whole: bool = True) -> bytes:
    """UTF-8 with `\\n` line ends. Unless it is `whole`, the data may stop in the middle of a character."""
    if data[257:262] == b"ustar":
        raise InputError(f"{name} is a tar archive; unpack the file to read")
    encoding = next((encoding for mark, encoding in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and (zeros := data[:200].count(0)) > len(data[:200]) / 4:
        encoding = {data[1:200:2].count(0): "utf-16-le", data[:200:2].count(0): "utf-16-be"}.get(zeros)
    if encoding:
        try:
            data = data.decode(encoding, "strict" if whole else "ignore").encode()
        except UnicodeDecodeError as error:
            raise InputError(
                f"{name} is not valid {encoding.upper()} at byte {error.start}; save it as UTF-8"
            ) from None
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if (zero := data.find(b"\0")) >= 0:
        raise InputError(f"{name}, line {line_at(data, zero)}: a NUL byte; the file is damaged, or is not text")
    data = data.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")
    return data if data.isascii() or not whole else _as_utf8(data, name)


def _as_utf8(data: bytes, name: str) -> bytes:
    try:
        data.decode()
        return data
    except UnicodeDecodeError as error:
        # Windows-1252 all but never spells a UTF-8 letter by chance, so a file with such letters is damaged UTF-8.
        if not re.search(rb"\xc3[\xa0-\xbf]|[\xe2-\xe9][\x80-\xbf]{2}", data):
            try:
                return data.decode("cp1252").encode()
            except UnicodeDecodeError:
                pass
        place = f"{name}, line {line_at(data, error.start)}"
        raise InputError(f"{place}: neither UTF-8 nor Windows-1252; save the file as UTF-8") from None


def line_at(text: bytes, offset: int) -> int:
    return text.count(b"\n", 0, offset) + 1


def from_line(text: bytes, line: int) -> bytes:
    return text[sum(map(len, islice(io.BytesIO(text), line - 1))) :]
