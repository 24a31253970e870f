"""`dgs report`."""

import os
from typing import Any

import dgs
from dgs.api.options import WHERE, Options
from dgs.cli import wording


def report(run: str, **options: Any) -> str:
    # Beside the run, not in it, where the page would outlive a run that is replaced.
    folder = run.rstrip("/")
    options.setdefault("output", f"{os.path.abspath(run) if os.path.basename(folder) in ('.', '..') else folder}.html")
    if options["output"].lower().endswith((".csv", ".geojson")):
        Options("report", options).warn_unused([option.name for option in WHERE], "only the picks are read")
    dgs.open_run(run).report(**options)
    return wording.aligned(wording.written(options["output"]))
