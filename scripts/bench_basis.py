"""Time the basis against SLEPc, SciPy and PRIMME: separate processes, the same cores, the same tolerance.

    python scripts/bench_basis.py DATA --peers PYTHON [ROW ...]

DATA holds roads/NE.gr.xz, roads/NY.gr.xz, social/slashdot/edges.parquet and minnesota/edges.parquet. PYTHON is an
interpreter that has slepc4py, primme, pyamg and scipy. Once a peer has finished, the others are stopped at its time.
"""

import argparse
import json
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.sparse import save_npz

from dgs.graph import gallery
from dgs.io.edges import edge_table
from dgs.io.graphs import ReadOptions, open_graph

TOLERANCE = 1e-2
PLANAR = ("slepc-cholesky", "slepc-cholmod", "eigsh-invert", "primme", "lobpcg-amg")
SPATIAL = ("slepc-cholmod", "slepc", "eigsh", "primme", "lobpcg-amg", "eigsh-invert")
HUBS = ("slepc", "eigsh", "primme")  # factorisations and multigrid fill in on these


class Row(NamedTuple):
    graph: object  # a path inside DATA, or a function that makes the weights
    k: int
    operator: str
    peers: tuple


ROWS = {
    "NE": Row("roads/NE.gr.xz", 64, "laplacian", PLANAR),
    "NY": Row("roads/NY.gr.xz", 64, "laplacian", PLANAR),
    "NY-256": Row("roads/NY.gr.xz", 256, "laplacian", PLANAR),
    "2d-1M": Row(lambda: gallery.nearest_neighbours(10**6, 2), 64, "laplacian", PLANAR),
    "3d-200k": Row(lambda: gallery.nearest_neighbours(200_000, 3), 64, "laplacian", SPATIAL),
    "3d-1M": Row(lambda: gallery.nearest_neighbours(10**6, 3), 64, "laplacian", SPATIAL),
    "slashdot": Row("social/slashdot/edges.parquet", 64, "normalized", HUBS),
    "attachment-1M": Row(lambda: gallery.preferential_attachment(10**6), 64, "adjacency", HUBS),
    "minnesota": Row("minnesota/edges.parquet", 600, "laplacian", ("lapack-evx", "lapack-evr")),
    "roads-400k": Row(lambda: gallery.road_like(400_000), 64, "laplacian", ()),
    "roads-4M": Row(lambda: gallery.road_like(4_000_000), 64, "laplacian", ()),
}


def weights_of(row, data):
    if callable(row.graph):
        return row.graph()
    table = edge_table(open_graph(data / row.graph, ReadOptions(weights="none")))
    ids, sorted_index = np.unique([table["src"].to_numpy(), table["dst"].to_numpy()], return_inverse=True)
    return gallery.from_edges(len(ids), *sorted_index.reshape(2, -1))


def run(python, solver, matrix, row, **limits):
    """The solver's report, or None if it hit the cap."""
    command = [python, Path(__file__).with_name("basis_solvers.py"), solver, matrix, row.operator, str(row.k)]
    command += [f"--{name}={value}" for name, value in limits.items()]
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True)
    if done.returncode == -signal.SIGALRM:
        return None
    done.check_returncode()
    return json.loads(done.stdout.splitlines()[-1])


def judge(name, report, allowed, reference):
    """Print a line, and say whether the answer is within the tolerance and has the reference's eigenvalues."""
    drift = abs(np.subtract(report["values"], reference)).max()
    passed = report["residual"] <= allowed and drift <= allowed and report["orthogonality"] < 1e-3
    print(
        f"  {name:15}{report['seconds']:7.2f} s {report['peak'] / 2**20:7.0f} MiB   residual "
        f"{report['residual'] / allowed:.2f} and eigenvalue difference {drift / allowed:.3f} of the tolerance"
        + ("" if passed else "   FAILED"),
        flush=True,
    )
    return passed


def compare(row, matrix, options):
    ours = run(sys.executable, "dgs", matrix, row)
    lowest, last = ours["values"][0], ours["values"][-1]
    allowed = TOLERANCE * min(abs(last), last - lowest)
    if not judge("dgs", ours, allowed, ours["values"]):
        raise SystemExit("dgs missed the tolerance")
    fastest = np.inf
    for peer in (peer for peer in row.peers if peer in (options.only or row.peers)):
        cap = min(options.cap, fastest)
        # SciPy's own solvers run in this interpreter, on the same libraries as dgs.
        python = sys.executable if peer.startswith(("eigsh", "lapack")) else options.peers
        for aim in (0.9, 0.3, 0.03):  # a peer that misses the tolerance tries again, and only that try counts
            report = run(python, peer, matrix, row, residual=aim * allowed, lowest=lowest, cap=cap)
            if report is None:
                print(f"  {peer:15}stopped at {cap:.1f} s", flush=True)
                break
            if judge(peer, report, allowed, ours["values"]):
                fastest = min(fastest, report["seconds"])
                break
    if row.peers:
        bound = "more than " * (fastest > options.cap)
        print(f"  dgs is {bound}{min(fastest, options.cap) / ours['seconds']:.2f} times as fast as the fastest peer")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"of {', '.join(ROWS)} (default: all)")
    parser.add_argument("--peers", default=sys.executable, metavar="PYTHON")
    parser.add_argument("--only", nargs="+", metavar="PEER", help="leave out the other peers")
    parser.add_argument("--cap", type=float, default=120, help="seconds that a peer may take")
    options = parser.parse_intermixed_args()
    with tempfile.TemporaryDirectory() as folder:
        for name in options.rows or ROWS:
            row, matrix = ROWS[name], Path(folder, "weights.npz")
            weights = weights_of(row, options.data)
            save_npz(matrix, weights, compressed=False)
            print(f"{name}: {weights.shape[0]:,} nodes, {weights.nnz // 2:,} edges, {row.operator}, k = {row.k}")
            del weights
            compare(row, matrix, options)


if __name__ == "__main__":
    main()
