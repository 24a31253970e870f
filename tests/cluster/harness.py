"""Real Dask processes for tests, started as a user would start them."""

import json
import os
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import psutil

ROOT = Path(__file__).parents[2]
BIN = Path(sys.executable).parent


def environment(**more):
    return {**os.environ, "PYTHONPATH": str(ROOT), "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}", **more}


def eventually(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return value


def has_ended(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@contextmanager
def running(command, **options):
    """A process that is killed afterwards, with all that it started."""
    options = {"env": environment(), "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, **options}
    with subprocess.Popen(list(map(str, command)), start_new_session=True, text=True, **options) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                os.killpg(process.pid, 9)


@contextmanager
def reserved_port():
    """A loopback port that is ours and refuses connections."""
    with socket.socket() as holder:
        holder.bind(("127.0.0.1", 0))
        yield holder.getsockname()[1]


class Cluster(ExitStack):
    """`dask scheduler`, and any number of `dask worker`. A `prefix` is a command to run one under."""

    def __init__(self, folder, host="127.0.0.1", prefix=()):
        super().__init__()
        self.folder = folder
        self.file = folder / "scheduler.json"
        self.workers = []
        self.scheduler = self._start(prefix, "scheduler", host, ["--port", 0], {})

    @property
    def address(self):
        eventually(lambda: self.file.exists() and self.file.read_text().endswith("}"))
        return json.loads(self.file.read_text())["address"]

    def add_worker(self, host="127.0.0.1", prefix=(), **variables):
        flags = ["--nthreads", 1, "--no-nanny", "--local-directory", self.folder]
        self.workers.append(self._start(prefix, "worker", host, flags, variables))

    def _start(self, prefix, role, host, flags, variables):
        command = [*prefix, BIN / "dask", role, "--host", host, "--scheduler-file", self.file, *flags]
        command += ["--no-dashboard", "--dashboard-address", f"{host}:0"]
        return self.enter_context(running(command, env=environment(**variables), cwd=self.folder))


def leftovers(client):
    """Whatever dgs has on the cluster: tasks, handlers, threads and communicators."""

    def on_worker(dask_worker):
        import gc
        import threading

        found = [*dask_worker.state.tasks, *(name for name in dask_worker.handlers if name.startswith("dgs"))]
        found += [thread.name for thread in threading.enumerate() if thread.name.startswith("dgs")]
        return found + [
            repr(each) for each in gc.get_objects() if type(each).__name__ == "PeerCommunicator" and each.state
        ]

    tasks = client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.tasks))
    return tasks + [name for names in client.run(on_worker).values() for name in names]
