"""`dgs report`."""

import os
from typing import Any

import dgs
from dgs.cli import wording


def report(run: str, **options: Any) -> str:
    # Beside the run, not in it, where the page would outlive a run that is replaced.
    folder = run.rstrip("/")
    options.setdefault("output", f"{os.path.abspath(run) if os.path.basename(folder) in ('.', '..') else folder}.html")
    dgs.open_run(run).report(**options)
    return wording.aligned(wording.written(options["output"]))
