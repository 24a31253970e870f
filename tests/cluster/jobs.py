"""The job that these tests run everywhere."""

import subprocess

import pyarrow.parquet as pq

from tests.cluster.harness import BIN, environment, running

NODES = 30_000  # several blocks, and the iterative solver


def arguments(graph, run, *flags):
    return ["sample", graph, "-k", 8, "-m", 12, "-o", run, *flags]


def finish(command, status=0, **variables):
    """What a command writes to stderr."""
    with running(command, env=environment(**variables), stderr=subprocess.PIPE) as process:
        _, told = process.communicate(timeout=400)
    assert process.returncode == status, told
    assert "Traceback" not in told, told
    return told


def sample(graph, run, *flags, prefix=(), status=0, **variables):
    return finish([*prefix, BIN / "dgs", *arguments(graph, run, *flags)], status, **variables)


def picks(run, **options):
    return pq.read_table(f"{run}/samples.parquet", **options)["node"].to_pylist()
