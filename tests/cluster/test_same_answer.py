import numpy as np
import psutil
import pyarrow.parquet as pq
import pytest
from distributed import Client

import dgs
from dgs.graph.gallery import road_like
from tests.cluster.harness import BIN, Cluster, eventually, leftovers
from tests.cluster.jobs import finish, picks, sample


@pytest.mark.parametrize("workers", [1, 2, 3])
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


def resources():
    return psutil.Process().memory_info().rss, psutil.Process().num_fds()


def test_the_same_job_thirty_times_on_one_client_leaves_nothing(tmp_path):
    graph = road_like(5000, 1)
    settings = {"k": 4, "m": 6, "method": "randomized", "seed": 3}
    expected = list(dgs.sample(graph, **settings).nodes)
    with Cluster(tmp_path) as cluster:
        cluster.add_worker()
        cluster.add_worker()
        with Client(cluster.address, set_as_default=False) as client:
            client.wait_for_workers(2)
            held = []
            for _ in range(30):
                assert list(dgs.sample(graph, client=client, **settings).nodes) == expected
                eventually(lambda: not any(client.processing().values()))
                held.append(client.run(resources))
            eventually(lambda: not leftovers(client))
    for worker, (memory, files) in held[-1].items():
        assert memory < held[9][worker][0] + 2**24
        assert files <= held[9][worker][1] + 4  # Dask pools connections
