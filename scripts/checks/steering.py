"""Do picks that use the signal beat blind ones? At 5% of the nodes: thinning, and four batches of which one is blind.

python -m scripts.checks.steering DATA [NAME ...]
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import dgs

NAMES = ("california", "jacksboro", "modis", "prism")
FRACTION, BATCHES = 0.05, 4


def score(run: dgs.Selection, truth: pd.Series, nodes: np.ndarray) -> tuple[float, float]:
    """The RMSE, and the coverage of the 95% intervals, at the nodes that were not read."""
    rebuilt = dgs.reconstruct(run, truth.loc[nodes])
    unread = ~np.isin(rebuilt.nodes, nodes)
    values, (lower, upper) = truth.loc[rebuilt.nodes].to_numpy(), rebuilt.interval()
    covered = (lower <= values) & (values <= upper)
    return float(np.sqrt(np.mean((rebuilt.values - values)[unread] ** 2))), float(covered[unread].mean())


def compare(folder: Path) -> tuple[float, float, float]:
    """The errors of thinning and of the batches over that of blind picks, and the batches' coverage."""
    edges, signal = folder / "edges.parquet", folder / "signal.parquet"
    truth = pd.read_parquet(signal).set_index("node")["value"]
    m = round(FRACTION * len(truth))
    run = dgs.sample(edges, m=m, model="gmrf")
    blind, _ = score(run, truth, run.nodes)
    run = dgs.sample(run, m=m, signal=signal)
    thinned, _ = score(run, truth, run.nodes)
    first, *later = np.diff(np.linspace(0, m, BATCHES + 1).round().astype(int)).tolist()
    run = dgs.sample(run, m=first)
    read = run.nodes
    for size in later:
        run = dgs.sample(run, m=size, readings=truth.loc[read])
        read = np.concatenate([read, run.nodes])
    steered, coverage = score(run, truth, read)
    print(
        f"{folder.name}: m = {m:,}; RMSE blind {blind:.4g}, thinned {thinned:.4g} ({thinned / blind - 1:+.1%}),"
        f" in batches {steered:.4g} ({steered / blind - 1:+.1%}; forecast {run.rmse:.4g}), coverage {coverage:.1%}",
        flush=True,
    )
    return thinned / blind, steered / blind, coverage


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds signals/")
    parser.add_argument("names", nargs="*", default=NAMES)
    arguments = parser.parse_args()
    thinned, steered, coverage = np.transpose([compare(arguments.data / "signals" / name) for name in arguments.names])
    checks = [
        ("thinning lowers the geometric mean by", 1 - np.exp(np.log(thinned).mean()), 0.34, 1),
        ("batches lower the geometric mean by", 1 - np.exp(np.log(steered).mean()), 0.06, 1),
        ("batches lower the error on each by at least", 1 - steered.max(), -0.02, 1),
        ("their lowest coverage is", coverage.min(), 0.92, 0.98),
        ("their highest coverage is", coverage.max(), 0.92, 0.98),
    ]
    for label, value, low, high in checks:
        target = f"at least {low:.0%}" if high == 1 else f"{low:.0%} to {high:.0%}"
        print(f"{'ok  ' if low <= value <= high else 'MISS'} {label} {value:.1%} (target: {target})")
    return int(not all(low <= value <= high for _, value, low, high in checks))


if __name__ == "__main__":
    sys.exit(main())
