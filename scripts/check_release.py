"""Check this checkout against a release: both must pass tests/release, and pick the same nodes on real graphs.

    python scripts/check_release.py RELEASE_CHECKOUT DATA_FOLDER [--graphs minnesota los-loop]
    python scripts/check_release.py RELEASE_CHECKOUT DATA_FOLDER --timing

The exit status is 1 on any failure or difference. --timing instead times a job on roads NE and --help,
in turns, and fails if this checkout is over 5% slower.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pyarrow.parquet as pq

HERE = Path(__file__).resolve().parents[1]
JOBS = {
    "minnesota": "minnesota/edges.parquet -k 32 -m 64",
    "NY": "roads/NY.gr.xz -k 64 -m 128",
    "los-loop": "los-loop/edges.parquet --history los-loop/signals.parquet -m 20",
}


def python(checkout: Path, folder: Path, *arguments: str | Path) -> bool:
    """Whether Python succeeds in `folder` with the checkout's dgs. Its stdout is shown only if it fails."""
    environment = os.environ | {"PYTHONPATH": str(checkout), "DGS_EXPECTED_CHECKOUT": str(checkout)}
    done = subprocess.run(
        [sys.executable, "-P", *arguments], cwd=folder, env=environment, stdout=subprocess.PIPE, text=True
    )
    if done.returncode:
        print(done.stdout, flush=True)
    return done.returncode == 0


def imports_its_own(checkout: Path, scratch: Path) -> bool:
    probe = "import dgs, os, sys; print(dgs.__file__); sys.exit(os.path.realpath(dgs.__file__) != sys.argv[1])"
    return python(checkout, scratch, "-c", probe, checkout / "dgs" / "__init__.py")


def passes(checkout: Path, scratch: Path) -> bool:
    # The project's own settings would put this checkout first on the path, whichever one is under test.
    settings, suite = scratch / "pytest.ini", HERE / "tests" / "release"
    settings.write_text("[pytest]\naddopts = -q --import-mode=importlib -p no:cacheprovider\n")
    return python(checkout, scratch, "-m", "pytest", "-c", settings, "--rootdir", suite, "--confcutdir", suite, suite)


def picks(checkout: Path, data: Path, job: str) -> list | None:
    with tempfile.TemporaryDirectory() as folder:
        run = Path(folder, "run")
        if not python(checkout, data, "-m", "dgs", "sample", *job.split(), "-q", "-o", run):
            return None
        return pq.read_table(run / "samples.parquet")["node"].to_pylist()


def seconds(checkout: Path, data: Path, *arguments: str | Path) -> float:
    start = time.perf_counter()
    if not python(checkout, data, "-m", "dgs", *arguments):
        sys.exit(f"dgs {arguments[0]} failed in {checkout}")
    return time.perf_counter() - start


def no_slower(release: Path, data: Path) -> bool:
    times: dict[str, dict[Path, list[float]]] = {name: {release: [], HERE: []} for name in ("basis", "job", "--help")}
    with tempfile.TemporaryDirectory() as folder:
        run = Path(folder, "run")
        for checkout in (release, HERE):  # compiles the kernels
            seconds(checkout, data, "sample", *JOBS["NY"].split(), "-q", "--force", "-o", run)
        for checkout in (release, HERE) * 3:
            job = ["sample", "roads/NE.gr.xz", "-k", "64", "-m", "128", "-q", "--force", "-o", run]
            times["job"][checkout].append(seconds(checkout, data, *job))
            times["basis"][checkout].append(json.loads((run / "summary.json").read_text())["seconds"]["basis"])
    for checkout in (release, HERE) * 200:
        times["--help"][checkout].append(seconds(checkout, data, "--help"))
    medians = {name: [statistics.median(each) for each in pair.values()] for name, pair in times.items()}
    return all(
        [tell(f"{name}: {new:.3g} s against {old:.3g} s", new <= 1.05 * old) for name, (old, new) in medians.items()]
    )


def tell(claim: str, holds: bool) -> bool:
    print(f"{'ok' if holds else 'FAILED':6} {claim}", flush=True)
    return holds


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("release", metavar="RELEASE_CHECKOUT", type=Path)
    parser.add_argument("data", metavar="DATA_FOLDER", type=Path)
    parser.add_argument("--graphs", nargs="+", choices=JOBS, default=list(JOBS), help="default: all")
    parser.add_argument("--timing", action="store_true")
    arguments = parser.parse_args()
    release, data = arguments.release.resolve(), arguments.data.resolve()
    if release == HERE:
        parser.error("the release must be another checkout than this one")
    if not data.is_dir():
        parser.error(f"{data} is not a folder")
    if arguments.timing:
        return 0 if no_slower(release, data) else 1
    results = []
    with tempfile.TemporaryDirectory() as scratch:
        for checkout in (release, HERE):
            if not tell(f"dgs is imported from {checkout}", imports_its_own(checkout, Path(scratch))):
                return 1
            results.append(tell(f"tests/release passes on {checkout}", passes(checkout, Path(scratch))))
    for name in arguments.graphs:
        old, new = (picks(checkout, data, JOBS[name]) for checkout in (release, HERE))
        if not tell(f"same picks on {name}", old is not None and old == new):
            print(f"release: {old}\nhere:    {new}")
            results.append(False)
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
