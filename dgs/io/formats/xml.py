"""XML, read as a stream. Entity declarations are refused, so nothing expands and nothing is fetched."""

import re
from abc import ABC, abstractmethod
from typing import NoReturn
from xml.parsers import expat

from dgs.core.errors import InputError
from dgs.io import limits, text
from dgs.io.paths import Location

_BYTES_PER_TAG = 300


def read_xml(location: Location, memory_limit: int | None) -> bytes:
    """As UTF-8."""
    content = text.read_bytes(location, memory_limit)
    declared = re.match(rb"<\?xml[^>]*encoding=[\"']((?!utf)[\w-]+)", content, re.IGNORECASE)
    content = text.as_text(content, location.name, encoding=declared[1].decode().lower() if declared else None)
    tags = content.count(b"<")
    need = tags * _BYTES_PER_TAG
    limits.check_free_memory(location.name, f"{tags:,} tags", need, "save the edges as Parquet", memory_limit)
    return content.lstrip()


class XmlReader(ABC):
    """Tags come without their namespace."""

    root: str

    def __init__(self, name: str) -> None:
        self.name, self._started = name, False
        self._parser = expat.ParserCreate("utf-8", " ")

    @abstractmethod
    def start(self, tag: str, attributes: dict[str, str]) -> None: ...

    @abstractmethod
    def characters(self, text: str) -> None: ...

    @abstractmethod
    def end(self, tag: str) -> None: ...

    @property
    def line(self) -> int:
        return self._parser.CurrentLineNumber

    def refuse(self, cause: str) -> NoReturn:
        raise InputError(f"{self.name}, line {self.line}: {cause}")

    def parse(self, content: bytes) -> None:
        self._parser.StartElementHandler = self._start
        self._parser.EndElementHandler = lambda tag: self.end(tag.rpartition(" ")[2])
        self._parser.CharacterDataHandler = self.characters
        self._parser.EntityDeclHandler = lambda *_: self.refuse("an XML entity is declared; write its text in place")
        try:
            self._parser.Parse(content, True)
        except expat.ExpatError as error:
            raise InputError(
                f"{self.name}, line {error.lineno}: broken XML ({expat.ErrorString(error.code)})"
            ) from None

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        tag = tag.rpartition(" ")[2]
        if not self._started and tag != self.root:
            self.refuse(f"the document is <{tag}>, not <{self.root}>; export it as GraphML")
        self._started = True
        self.start(tag, attributes)
