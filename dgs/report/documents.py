"""Pages and pictures as files. Each begins with a signature, by which `force` knows it as one from dgs."""

from dataclasses import dataclass

from dgs.core.errors import InputError
from dgs.io.paths import Location
from dgs.store.output import Kind, Output, publish
from dgs.store.tables import begins_with, suffix_of


@dataclass(frozen=True)
class DocumentType:
    noun: str
    signature: str

    def own_files(self, target: Location) -> list[str]:
        return [""] if begins_with(target, self.signature.encode()) else []


PAGE = DocumentType("a report", "<!DOCTYPE html><!-- written by dgs -->\n")
PICTURE = DocumentType("a picture", "<!-- written by dgs -->\n")


def suffix_among(target: Location, *choices: str) -> str:
    suffix = suffix_of(target)
    if suffix not in choices:
        raise InputError(f"cannot tell what to write to {target.name}. End its name in {' or '.join(choices)}.")
    return suffix


def open_output(target: Location, document: DocumentType, force: bool) -> Output:
    return Output(target, Kind(document.noun, document.own_files), folder=False, force=force)


def write_text(output: Output, text: str) -> None:
    with output.stage.create() as stream:
        stream.write(text.encode())
    publish(output)
