import contextlib
import subprocess
import sys

import psutil
import pytest

from dgs.core.errors import InputError, RunError
from dgs.parallel.communicator import WorkerLost
from dgs.parallel.launch import open_backend
from tests.parallel import calls


def test_a_run_in_process_does_not_import_distributed():
    script = (
        "import sys, dgs.parallel.launch as b; b.open_backend().new_group(); sys.exit('distributed' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_capacity_in_process():
    (capacity,) = open_backend(threads=3).capacity()
    assert capacity.threads == 3
    assert 0 < capacity.used < capacity.limit <= psutil.virtual_memory().total
    assert open_backend(memory_limit="3GiB").capacity()[0].limit == 3 * 2**30


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"workers": 2, "scheduler_file": "cluster.json"}, "only one"),
        ({"workers": 0}, "`workers`"),
        ({"workers": 1.5}, "`workers`"),
        ({"threads": -1}, "`threads`"),
        ({"memory_limit": "lots"}, "4GiB"),
        ({"memory_limit": "4"}, "4GiB"),
        ({"scheduler_file": "cluster.json", "threads": 2}, "where the workers are started"),
        ({"client": "cluster"}, "distributed.Client"),
        ({"scheduler": "tcp://127.0.0.1:port"}, "no scheduler address"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        open_backend(**settings)


def test_restarts_are_bounded_and_use_new_groups():
    groups = []

    def job(workers):
        groups.append(workers)
        raise WorkerLost("worker 3 was lost")

    with pytest.raises(RunError, match="worker 3 was lost. Giving up after 6"):
        open_backend().run(job)
    assert len(set(groups)) == 6


@pytest.mark.parametrize(("progressing", "attempts"), [(range(20), 21), ([3], 9)])
def test_only_losses_without_progress_count(progressing, attempts):
    made = []

    def job(workers):
        if len(made) in progressing:
            workers.mark_progress()
        made.append(workers)
        if len(made) <= 20:
            raise WorkerLost("worker 3 was lost")

    with contextlib.suppress(RunError):
        open_backend().run(job)
    assert len(made) == attempts


def test_a_group_outlives_its_job_only_when_kept():
    def job(workers):
        workers.run(calls.keep, 7)
        return workers

    with open_backend() as backend:
        kept, closed = backend.run(job, keep=True), backend.run(job)
        assert kept.run(calls.kept) == [7]
        with pytest.raises(KeyError):
            closed.run(calls.kept)
    with pytest.raises(KeyError):
        kept.run(calls.kept)
