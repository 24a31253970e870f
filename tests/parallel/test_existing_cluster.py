"""Groups on clusters that somebody else started."""

import gc
import logging
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import dask
import pytest
from distributed import Client, Event, LocalCluster, Status

import dgs
from dgs.core.errors import InputError, RunError
from dgs.core.progress import begin_phase, progress_bar
from dgs.graph.gallery import road_like
from dgs.parallel.communicator import WorkerLost
from dgs.parallel.launch import open_backend
from tests.cluster.harness import Cluster, eventually, leftovers, reserved_port, running
from tests.parallel import calls

THREADED = {"processes": False, "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as cluster:
        cluster.add_worker()
        cluster.add_worker()
        yield cluster


@pytest.fixture(params=[None, False], ids=["direct", "through the scheduler"])
def client(cluster, request):
    with Client(cluster.address, direct_to_workers=request.param, set_as_default=False) as client:
        client.wait_for_workers(2)
        yield client
        eventually(lambda: not leftovers(client))


def test_large_values_travel_to_and_from_the_driver(client):
    value = bytes(range(256)) * 50_000
    with open_backend(client=client) as backend, backend.new_group() as workers:
        workers.run(calls.keep, value)
        assert workers.run(calls.kept) == [value] * 2
        assert leftovers(client)
    assert client.status == "running"


def test_two_jobs_share_the_workers_with_other_tasks(client):
    with open_backend(client=client) as backend, backend.new_group() as first, backend.new_group() as second:

        def work(workers, length):
            workers.run(calls.keep, length)
            return [workers.run(calls.shared_sums, length) for _ in range(20)], workers.run(calls.kept)

        with ThreadPoolExecutor(2) as pool:
            for length, result in zip((3, 5), pool.map(work, (first, second), (3, 5)), strict=True):
                assert result == ([[[length, 2 * length]] * 2] * 20, [length] * 2)
        assert client.submit(abs, -1).result() == 1


def test_a_forgotten_group_frees_its_workers(client):
    backend = open_backend(client=client)
    backend.new_group().run(calls.keep, 1)
    gc.collect()
    eventually(lambda: not leftovers(client))


def test_the_same_job_thirty_times_on_one_client_leaves_nothing(cluster):
    graph = road_like(5000, 1)
    settings = {"k": 4, "m": 6, "method": "randomized", "seed": 3}
    expected = list(dgs.sample(graph, **settings).nodes)
    with Client(cluster.address, set_as_default=False) as client:
        client.wait_for_workers(2)
        held = []
        for _ in range(30):
            assert list(dgs.sample(graph, client=client, **settings).nodes) == expected
            eventually(lambda: not any(client.processing().values()))
            held.append(client.run(calls.resources))
        eventually(lambda: not leftovers(client))
    for worker, (memory, files) in held[-1].items():
        assert memory < held[9][worker][0] + 2**24
        assert files <= held[9][worker][1] + 4  # Dask pools connections


def test_a_killed_driver_leaves_nothing(cluster, client):
    script = (
        "import logging, distributed\n"
        "from dgs.parallel.launch import open_backend\n"
        "from tests.parallel import calls\n"
        f"client = distributed.Client({cluster.address!r}, direct_to_workers={client.direct_to_workers})\n"
        "workers = open_backend(client=client).new_group()\n"
        "logging.basicConfig(level='INFO', format='%(message)s')\n"
        "workers.run(calls.exchange_for_ever)\n"
    )
    with running([sys.executable, "-c", script], stderr=subprocess.PIPE) as driver:
        assert driver.stderr.readline() == "started\n"
        assert leftovers(client)
    eventually(lambda: not leftovers(client))


def test_the_job_goes_on_without_a_frozen_worker_which_frees_itself_on_waking(cluster, client, monkeypatch):
    monkeypatch.setattr("dgs.parallel.remote._CLOSING_SECONDS", 0.5)

    def job(workers):
        if workers.size == 2:
            workers.run(calls.suffer, 1, signal.SIGSTOP)
        return workers.run(calls.greet)

    try:
        with dask.config.set({"dgs.timeouts": {"silence": "3s", "workers": "0.1s"}}):
            assert open_backend(client=client).run(job) == calls.greetings(1)
    finally:
        for worker in cluster.workers:
            worker.send_signal(signal.SIGCONT)


@pytest.fixture
def threaded():
    """A client of two workers that are threads of this process, and so quick to start."""
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, protocol="tcp", host="127.0.0.1", **THREADED)
    with cluster, Client(cluster, set_as_default=False) as client:
        yield client


def test_phases_and_progress_reach_the_event_log(threaded, tmp_path, monkeypatch):
    monkeypatch.setattr("dgs.core.progress._SECONDS_BETWEEN_EVENTS", 0)

    def job(workers):
        begin_phase("basis")
        workers.run(calls.report_then_await, tmp_path)
        with progress_bar("picking", 5) as bar:
            bar.advance(2)

    open_backend(client=threaded).run(job)
    events = [event for _, event in threaded.get_events("dgs")]
    assert len({event.pop("job") for event in events}) == 1
    assert sorted(events[0].pop("workers")) == sorted(threaded.nthreads())
    assert events == [
        {"action": "start"},
        {"action": "phase", "phase": "basis"},
        {"action": "progress", "message": "from 0"},
        {"action": "progress", "message": "picking: 2 of 5"},
        {"action": "end"},
    ]


def test_workers_that_arrive_during_a_job_are_used_after_a_loss(threaded):
    def job(workers):
        if workers.size == 2:
            threaded.cluster.scale(3)
            threaded.wait_for_workers(3)
            raise WorkerLost("a worker was lost")
        return workers.run(calls.greet)

    assert open_backend(client=threaded).run(job) == calls.greetings(3)


def test_busy_workers_are_named_and_awaited_until_the_time_out(threaded, caplog, monkeypatch):
    monkeypatch.setattr("dgs.parallel.reservation._QUIET_SECONDS", 0)
    caplog.set_level(logging.INFO, "dgs")
    first, second = threaded.nthreads()
    release, backend = Event(client=threaded), open_backend(client=threaded)

    def occupy(address):
        task = threaded.submit(Event.wait, release, workers=[address], pure=False)
        eventually(lambda: threaded.run(lambda dask_worker: dask_worker.state.executing_count)[address])
        return task

    try:
        tasks = [occupy(first)]
        with dask.config.set({"dgs.timeouts.workers": "2s"}), backend.new_group() as workers:
            assert workers.addresses == [second]
            assert len(backend.capacity()) == 1
        assert f"waiting up to 2 s for workers that are busy with other tasks: {first}" in caplog.messages
        assert f"going on without the workers that are busy with other tasks: {first}" in caplog.messages
        tasks.append(occupy(second))
        with dask.config.set({"dgs.timeouts.workers": "0.1s"}), pytest.raises(RunError, match="all workers are still"):
            backend.new_group()
    finally:
        release.set()
    assert threaded.gather(tasks) == [True, True]
    assert backend.run(lambda workers: workers.size) == 2


def test_paused_workers_are_named_as_such(threaded):
    def pause(dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = False  # or it would resume at once
        dask_worker.status = Status.paused

    threaded.run(pause)
    eventually(lambda: not threaded.cluster.scheduler.running)
    with dask.config.set({"dgs.timeouts.workers": "0.1s"}), pytest.raises(RunError, match="2 paused.* after 0.1 s"):
        open_backend(client=threaded).new_group()


def test_workers_that_are_threads_of_this_process(monkeypatch):
    monkeypatch.setattr("distributed.comm.inproc.get_ip", lambda: "127.0.0.1")  # or Dask looks for a route outside
    with LocalCluster(n_workers=2, protocol="inproc", **THREADED) as cluster, Client(cluster) as client:
        sums = open_backend(client=client).run(lambda workers: workers.run(calls.shared_sums, 10**6))
    assert sums == [[1e6, 2e6]] * 2


def test_an_adaptive_cluster_starts_a_worker_and_keeps_it_until_the_job_ends():
    with LocalCluster(n_workers=0, protocol="tcp", host="127.0.0.1", **THREADED) as cluster, Client(cluster) as client:
        cluster.adapt(minimum=0, maximum=1, interval="50ms", wait_count=10)
        with open_backend(client=client).new_group() as workers:
            workers.run(calls.keep, 7)
            time.sleep(1.5)
            assert workers.run(calls.kept) == [7]
        eventually(lambda: not client.nthreads())


def test_no_workers_then_another_version_then_no_scheduler(tmp_path):
    package = tmp_path / "old" / "dgs"
    package.mkdir(parents=True)
    (package / "__init__.py").write_text("__version__ = '0.0.1'")
    with Cluster(tmp_path) as cluster, open_backend(scheduler=cluster.address) as backend:
        with dask.config.set({"dgs.timeouts.workers": "0.2s"}), pytest.raises(RunError, match="has no workers"):
            backend.new_group()
        cluster.add_worker(PYTHONPATH=str(tmp_path / "old"))
        with pytest.raises(RunError, match="has dgs 0.0.1, but this is dgs"):
            backend.run(lambda workers: None)
        cluster.scheduler.kill()
        cluster.scheduler.wait()
        with pytest.raises(RunError, match="lost the scheduler"):
            backend.run(lambda workers: None)


def test_an_unreachable_scheduler_and_a_missing_scheduler_file(tmp_path):
    with dask.config.set({"dgs.timeouts.connect": "0.2s"}), reserved_port() as port:
        with pytest.raises(RunError, match=f"cannot reach the scheduler at tcp://127.0.0.1:{port}"):
            open_backend(scheduler=f"tcp://127.0.0.1:{port}")
        with pytest.raises(InputError, match="absent.json: No such file"):
            open_backend(scheduler_file=tmp_path / "absent.json")
