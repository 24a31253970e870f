"""Pages, pictures and GeoJSON as files. Each begins with a signature, by which `force` knows it as one from dgs."""

import contextlib
import os
from dataclasses import dataclass

from dgs.core.errors import InputError
from dgs.io.paths import Location
from dgs.store import files
from dgs.store.output import Kind, Output, publish


@dataclass(frozen=True)
class DocumentType:
    noun: str
    signature: str

    def own_files(self, target: Location) -> list[str]:
        with contextlib.suppress(OSError):
            if files.is_file(target):
                with target.fs.open_input_stream(target.path, compression=None) as stream:
                    return [""] if stream.read(len(self.signature)) == self.signature.encode() else []
        return []


PAGE = DocumentType("a report", "<!DOCTYPE html><!-- written by dgs -->\n")
PICTURE = DocumentType("a picture", "<!-- written by dgs -->\n")
GEOJSON = DocumentType("a GeoJSON file", '{"generator": "dgs", ')


def suffix_among(target: Location, *choices: str) -> str:
    suffix = os.path.splitext(files.base_name(target))[1].lower()
    if suffix not in choices:
        raise InputError(f"cannot tell what to write to {target.name}. End its name in {' or '.join(choices)}.")
    return suffix


def open_output(target: Location, document: DocumentType, force: bool) -> Output:
    return Output(target, Kind(document.noun, document.own_files), folder=False, force=force)


def write_text(output: Output, text: str) -> None:
    with output.stage.create() as stream:
        stream.write(text.encode())
    publish(output)
