"""The files in which an unfinished eigensolve keeps its vectors, inside the job's staging folder."""

import contextlib
import os
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dgs.io.paths import Location
from dgs.store import files
from dgs.store.files import Stage
from dgs.store.output import Output

_STARTED = "started.json"


@dataclass(frozen=True)
class SolverFiles:
    """Sets of arrays as .npz files, whose checksums reveal damage."""

    stage: Stage
    interrupted: bool

    @classmethod
    def open(cls, output: Output, key: str) -> "SolverFiles":
        """With what earlier attempts or killed jobs have stored for the eigenproblem that has this fingerprint."""
        folder = _folder(output.stage, key)
        for other in (_folder(stage, key) for stage in output.other_stages()):
            for name in files.files_below(other) if files.is_folder(other) else []:
                with contextlib.suppress(FileNotFoundError):  # its workers may still be at work
                    files.move(other / name, folder / name)
        interrupted = files.is_file(folder / _STARTED)
        if files.is_local(folder):
            os.makedirs(folder.path, exist_ok=True)
        files.write_json(folder / _STARTED, {})
        return cls(Stage(folder), interrupted)

    def names(self) -> list[str]:
        return files.entries(self.stage.result)

    def write(self, name: str, arrays: Mapping[str, Any]) -> bool:
        try:
            with self.stage.create(name) as stream:
                np.savez(stream, **arrays)
        except OSError:
            return False
        return True

    def read(self, name: str) -> dict[str, np.ndarray] | None:
        file = self.stage.result / name
        try:
            with file.fs.open_input_file(file.path) as stream, np.load(stream) as arrays:
                return dict(arrays)
        except (OSError, EOFError, ValueError, zipfile.BadZipFile):
            return None

    def remove(self, name: str) -> None:
        files.remove(self.stage.result / name)

    def discard_drafts(self) -> None:
        """Remove what failed or interrupted writers have left half written."""
        for name in set(files.entries(self.stage.folder)) - {_STARTED, files.base_name(self.stage.result)}:
            files.remove(self.stage.folder / name)

    def clear(self) -> None:
        files.remove(self.stage.folder)


def _folder(stage: Stage, key: str) -> Location:
    return stage.folder / f"eigensolver-{key[:32]}"
