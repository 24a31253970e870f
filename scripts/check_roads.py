"""Do noisy signals from the bandlimited model come back with the error that summary.json predicts?

python scripts/check_roads.py NE.gr.xz FOLDER

Saves the graph as Parquet in FOLDER, and runs `dgs sample` and `dgs reconstruct` in process and on two workers. The
signals are drawn, and the results read, with NumPy and Arrow alone. Last, it times SciPy's shift-invert `eigsh` on the
basis alone, for comparison with the whole of `dgs sample`.
"""

import argparse
import json
import subprocess
import sys
import time
from pathlib import Path

import bench_basis
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from scipy.sparse import save_npz

NOISE_VARIANCE = 0.01


def dgs(*arguments: object) -> float:
    start = time.perf_counter()
    command = [sys.executable, "-m", "dgs", *map(str, arguments), "--force", "--quiet"]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - start


def true_signals(run: Path, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sorted ids, and U times the coefficients."""
    ids, values = [], []
    for part in sorted((run / "basis").glob("*.parquet")):
        table = pq.read_table(part)
        ids.append(table["node"].to_numpy())
        values.append(table["u"].combine_chunks().flatten().to_numpy().reshape(len(table), -1) @ coefficients)
    order = np.argsort(np.concatenate(ids))
    return np.concatenate(ids)[order], np.concatenate(values)[order]


def check(graph: Path, folder: Path, options: argparse.Namespace, flags: list[str]) -> list[int]:
    run, readings, estimates = folder / "run", folder / "readings.parquet", folder / "estimates.parquet"
    model = ["--prior-variance", options.prior_variance, "--noise-variance", NOISE_VARIANCE]
    sampling = dgs("sample", graph, "-k", options.k, "-m", options.m, *model, "-o", run, *flags)
    summary = json.loads((run / "summary.json").read_text())
    picks = pq.read_table(run / "samples.parquet")["node"].to_numpy()

    random = np.random.default_rng(0)
    ids, truth = true_signals(run, random.normal(0, options.prior_variance**0.5, (options.k, options.signals)))
    noisy = random.normal(truth[np.searchsorted(ids, picks)], NOISE_VARIANCE**0.5)
    pq.write_table(pa.table({"node": picks} | {f"s{index}": column for index, column in enumerate(noisy.T)}), readings)
    rebuilding = dgs("reconstruct", run, readings, "-o", estimates, *flags)

    table = pq.read_table(estimates)
    order = np.argsort(table["node"].to_numpy())
    errors = [np.sum((table[f"s{index}"].to_numpy()[order] - signal) ** 2) for index, signal in enumerate(truth.T)]
    measured, spread = np.mean(errors), np.std(errors, ddof=1) / len(errors) ** 0.5
    phases = ", ".join(f"{phase} {seconds:.1f}" for phase, seconds in summary["seconds"].items())
    print(
        f"{' '.join(flags) or 'in process'}: {len(ids):,} nodes\n"
        f"  sample {sampling:.1f} s ({phases}), largest process {max(summary['traffic']['peaks']) / 2**30:.2f} GiB\n"
        f"  reconstruct {rebuilding:.1f} s for {options.signals} signals\n"
        f"  squared error {measured:,.0f} +- {spread:,.0f}, predicted {summary['mse']:,.0f}",
        flush=True,
    )
    if abs(measured - summary["mse"]) > 4 * spread:
        sys.exit("the error is more than four standard errors from its prediction")
    return picks.tolist()


def time_eigsh(graph: Path, folder: Path, k: int) -> None:
    row, matrix = bench_basis.Row(graph.name, k, "laplacian", ()), folder / "weights.npz"
    save_npz(matrix, bench_basis.weights_of(row, graph.parent), compressed=False)
    values = pq.read_table(folder / "run" / "eigenvalues.parquet")["eigenvalue"].to_numpy()
    allowed = bench_basis.TOLERANCE * values[-1]
    report = bench_basis.run(sys.executable, "eigsh-invert", matrix, row, residual=allowed)
    print("the basis alone:")
    bench_basis.judge("eigsh-invert", report, allowed, values)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("graph", type=Path)
    parser.add_argument("folder", type=Path, help="for the graph as Parquet, the run and the signals")
    parser.add_argument("-k", type=int, default=64)
    parser.add_argument("-m", type=int, default=128)
    parser.add_argument("--prior-variance", type=float, default=23820, help="N/k gives a node's signal variance 1")
    parser.add_argument("--signals", type=int, default=40)
    options = parser.parse_args()

    graph = options.folder / "edges.parquet"
    dgs("info", options.graph, "-o", graph)
    if check(graph, options.folder, options, []) != check(graph, options.folder, options, ["--workers", "2"]):
        sys.exit("the two runs disagree on the picks")
    print("the picks are the same", flush=True)
    time_eigsh(graph, options.folder, options.k)


if __name__ == "__main__":
    main()
