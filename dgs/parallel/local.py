"""A Dask cluster on this machine, on loopback, for `--workers`.

The workers are plain child processes, not Dask's nannies. So a user's script needs no `__main__` guard, Ctrl-C reaches
only the driver, and the driver's environment stays as it was.
"""

import contextlib
import logging
import os
import subprocess
import sys
import weakref

import dask
from dask.utils import format_bytes
from distributed import LocalCluster
from distributed.utils import silence_logging_cmgr

from dgs.core.errors import RunError
from dgs.parallel import machine
from dgs.parallel.cluster import DaskBackend, Workers
from dgs.parallel.owner import OwnClient
from dgs.parallel.threads import usable_cores
from dgs.parallel.worker import OVER_LIMIT, SETTINGS

_START_SECONDS = 300


class LocalBackend(DaskBackend):
    def __init__(self, workers: int, threads: int | None, memory_limit: int | None) -> None:
        self._memory_limit = memory_limit
        self._threads = threads or max(1, usable_cores() // workers)
        self._share = memory_limit or machine.memory_limit() // workers
        self._resources = contextlib.ExitStack()
        self._processes: list[subprocess.Popen[bytes]] = []
        try:
            # The cluster's own silence ends before its last complaints about the workers that we kill.
            self._resources.enter_context(silence_logging_cmgr(logging.CRITICAL))
            with dask.config.set(SETTINGS):
                cluster = LocalCluster(
                    n_workers=0,
                    host="127.0.0.1",
                    dashboard_address="127.0.0.1:0",
                    scheduler_kwargs={"dashboard": False},
                    silence_logs=False,
                )
                self._resources.enter_context(cluster)
                self._resources.callback(_stop, self._processes)
                self._processes += [self._start(cluster.scheduler_address) for _ in range(workers)]
                super().__init__(self._resources.enter_context(OwnClient(cluster, set_as_default=False)))
        except BaseException:
            self._resources.close()
            raise
        self._expected = workers
        weakref.finalize(self, _stop, self._processes)

    def close(self) -> None:
        try:
            super().close()
        finally:
            self._resources.close()

    def _start(self, scheduler: str) -> subprocess.Popen[bytes]:
        arguments = [scheduler, self._threads, self._share, self._memory_limit or 0]
        return subprocess.Popen(
            [sys.executable, "-P", "-m", "dgs.parallel.worker", *map(str, arguments)],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            env={**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            process_group=0 if os.name == "posix" else None,
        )

    def _patience(self) -> float:
        return _START_SECONDS

    def _await_stragglers(self, workers: Workers) -> Workers:
        return workers

    def _usable_workers(self) -> Workers:
        """Dead and frozen workers are replaced on the way. A worker's name is its process id."""
        workers = self._workers()
        frozen = [workers[address]["name"] for address in self._silent if address in workers]
        for index, process in enumerate(self._processes):
            if process.pid in frozen or process.poll() is not None:
                _stop([process])
                self._processes[index] = self._start(self._address)
                self._explain_exit(process.returncode)
        alive = [process.pid for process in self._processes]
        return {address: worker for address, worker in super()._usable_workers().items() if worker["name"] in alive}

    def _explain_exit(self, status: int) -> None:
        """A signal may not come again. Any other exit would."""
        if status == OVER_LIMIT:
            raise RunError(
                f"a worker went over its --memory-limit of {format_bytes(self._share)}: "
                "raise it, or use more workers or a smaller -k"
            )
        if status > 0:
            raise RunError(f"a worker process ended with status {status}")


def _stop(processes: list[subprocess.Popen[bytes]]) -> None:
    """The workers have nothing to save."""
    for process in processes:
        process.kill()
    for process in processes:
        with process:  # closes its pipe and waits
            pass
