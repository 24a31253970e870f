"""The memory plan against the peak, for jobs whose size lies in classes, predictors, signals or precision.

    python -m scripts.benchmarks.memory [JOB ...]

Each job runs in a process of its own, and kernels should be compiled already. The plan must be within 25% of the peak.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from dgs.graph import gallery

MEASURED = """
import json, resource, sys
from dgs.cli.main import main
from dgs.pipeline.memory import Plan
plans, enforce = [], Plan.enforce
Plan.enforce = lambda plan, **bound: (plans.append(plan.needed), enforce(plan, **bound))
assert main(sys.argv[1:]) == 0
print(json.dumps([plans[-1], 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss]))
"""


def write_grid(folder: Path, side: int, read: int, decades: float = 0) -> tuple[np.ndarray, np.ndarray]:
    """Returns some random nodes, and a smooth signal."""
    edges, random = gallery.grid(side, side).tocoo(), np.random.default_rng(0)
    weight = 10 ** (decades * np.minimum(edges.row, edges.col) / side**2)
    pd.DataFrame({"src": edges.row, "dst": edges.col, "weight": weight}).to_parquet(folder / "g.parquet")
    row, column = np.divmod(np.arange(side**2), side)
    return random.choice(side**2, read, replace=False), np.sin(9 * row / side) + np.cos(7 * column / side)


def classes(folder: Path) -> str:
    nodes, _ = write_grid(folder, 160, 1200)
    pd.DataFrame({"node": nodes, "label": np.arange(1200) % 951}).to_parquet(folder / "r.parquet")
    return "sample g.parquet --labels --readings r.parquet -m 2 -o run"


def signals(folder: Path) -> str:
    nodes, signal = write_grid(folder, 100, 60)
    values = signal[nodes, None] + np.random.default_rng(0).normal(0, 0.1, (60, 1000))
    table = pd.DataFrame(values, pd.Index(nodes, name="node")).add_prefix("signal_")
    table.reset_index().to_parquet(folder / "r.parquet")
    return "reconstruct g.parquet r.parquet --output-layout long -o out.parquet"


def predictors(folder: Path) -> str:
    nodes, signal = write_grid(folder, 550, 2000)
    codes = np.random.default_rng(0).integers(0, 60, (len(signal), 4))
    attributes = pd.DataFrame(codes, columns=list("abcd")).astype(str).radd("kind ")
    attributes.rename_axis("node").reset_index().to_parquet(folder / "n.parquet")
    pd.DataFrame({"node": nodes, "value": signal[nodes] + codes[nodes, 0] / 30}).to_parquet(folder / "r.parquet")
    return "reconstruct g.parquet r.parquet --nodes n.parquet --predictors a,b,c,d -o out.parquet --std std.parquet"


def precision(folder: Path, decades: float = 6, side: int = 650, read: int = 2000) -> str:
    nodes, signal = write_grid(folder, side, read, decades)
    pd.DataFrame({"node": nodes, "value": signal[nodes]}).to_parquet(folder / "r.parquet")
    return "reconstruct g.parquet r.parquet -o out.parquet --std std.parquet"


def plain(folder: Path) -> str:
    return precision(folder, 0)


def narrow(folder: Path) -> str:
    """Large enough for four systems at a time."""
    return precision(folder, 0, 1100)


def readings(folder: Path) -> str:
    return precision(folder, 0, 1100, 1_000_000)


def main() -> int:
    jobs = {job.__name__: job for job in (plain, narrow, classes, signals, predictors, precision, readings)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=", ".join(jobs))
    ratios = []
    for name in parser.parse_args().jobs or jobs:
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-c", MEASURED, *jobs[name](Path(folder)).split(), "-q"]
            printed = subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, text=True, check=True).stdout
        planned, peak = json.loads(printed.splitlines()[-1])
        ratios.append(planned / peak)
        print(
            f"{name:<12}plan {planned / 2**20:6,.0f} MiB, peak {peak / 2**20:6,.0f} MiB: {ratios[-1]:.2f}", flush=True
        )
    return 0 if all(0.75 <= ratio <= 1.25 for ratio in ratios) else 1


if __name__ == "__main__":
    sys.exit(main())
