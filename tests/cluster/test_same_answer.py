import numpy as np
import pyarrow.parquet as pq
import pytest

from tests.cluster.harness import BIN
from tests.cluster.jobs import finish, picks, sample


@pytest.mark.parametrize("workers", [1, 3])  # two workers meet the faults
def test_any_number_of_workers_gives_the_run_of_one_process(graph, undisturbed, tmp_path, workers):
    sample(graph, tmp_path / "run", "--workers", workers)
    for name in ("samples.parquet", "eigenvalues.parquet", "basis"):
        assert pq.read_table(tmp_path / "run" / name).equals(pq.read_table(undisturbed / name))


def test_workers_reconstruct_what_one_process_does(undisturbed, tmp_path):
    readings = tmp_path / "readings.csv"
    readings.write_text("node,speed\n" + "".join(f"{node},{at}\n" for at, node in enumerate(picks(undisturbed))))
    signals = []
    for name, flags in (("here.parquet", []), ("there.parquet", ["--workers", 2])):
        finish([BIN / "dgs", "reconstruct", undisturbed, readings, "-o", tmp_path / name, *flags])
        signals.append(pq.read_table(tmp_path / name).sort_by("node"))
    assert signals[0]["node"].equals(signals[1]["node"])
    np.testing.assert_array_equal(signals[0]["speed"], signals[1]["speed"])
