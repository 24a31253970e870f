"""Pages, pictures and GeoJSON as files. Each begins with a mark, so that --force knows it again."""

import contextlib
import functools
import os

from dgs.core.errors import InputError
from dgs.io.paths import Location
from dgs.store import files
from dgs.store.output import Kind, Output, publish

MARKS = {
    "a report": "<!DOCTYPE html><!-- written by dgs -->\n",
    "a picture": "<!-- written by dgs -->\n",
    "a GeoJSON file": '{"generator": "dgs", ',
}


def suffix_among(target: Location, *choices: str) -> str:
    suffix = os.path.splitext(files.base_name(target))[1].lower()
    if suffix not in choices:
        raise InputError(f"cannot tell what to write to {target.name}. End its name in {' or '.join(choices)}.")
    return suffix


def claim(target: Location, noun: str, force: bool) -> Output:
    return Output(target, Kind(noun, functools.partial(_own_files, MARKS[noun].encode())), folder=False, force=force)


def deliver(output: Output, text: str) -> None:
    with output.stage.create() as stream:
        stream.write(text.encode())
    publish(output)


def _own_files(mark: bytes, target: Location) -> list[str]:
    with contextlib.suppress(OSError):
        if files.is_file(target):
            with target.fs.open_input_stream(target.path, compression=None) as stream:
                return [""] if stream.read(len(mark)) == mark else []
    return []
