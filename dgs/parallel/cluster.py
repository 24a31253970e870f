"""The Dask back end: finding workers, and noticing when they go."""

import contextlib
import json
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import dask
from dask.utils import parse_timedelta
from distributed import Client, Future

from dgs.core.errors import InputError, RunError
from dgs.core.progress import progress
from dgs.parallel.backend import Backend, Capacity
from dgs.parallel.communicator import WorkerGroup, WorkerLost
from dgs.parallel.owner import OwnClient, Owners, list_workers, measure_workers, on_loop
from dgs.parallel.remote import DaskGroup

Workers = dict[str, dict[str, Any]]  # what the scheduler knows of each address

_TIMEOUTS = {"connect": "10s", "workers": "20s", "silence": "60s"}
_NO_LIMIT = 2**62


def timeout(name: str) -> float:
    """Seconds, from `dgs.timeouts` in Dask's configuration."""
    return parse_timedelta(dask.config.get(f"dgs.timeouts.{name}", _TIMEOUTS[name]))


class DaskBackend(Backend):
    distributed = True

    def __init__(self, client: Client, owns_client: bool = False) -> None:
        if not isinstance(client, Client) or client.asynchronous:
            raise InputError(f"client= takes a synchronous distributed.Client, not {client!r}")
        if client.status != "running":
            raise InputError("client= is closed: connect a new distributed.Client")
        super().__init__()
        self._client = client
        self._owns_client = owns_client
        self._address = client.scheduler.address
        self.description = f"the workers of {self._address}"
        self._expected = 1  # how many workers are worth waiting for
        self._demand: Future | None = None  # a task, without which an adaptive cluster starts no worker
        self._silent: dict[str, float] = {}  # the last heartbeats of workers that froze

    @classmethod
    def connect(cls, address: str | None, scheduler_file: str | os.PathLike[str] | None) -> "DaskBackend":
        if scheduler_file is not None:
            address = _read_address(Path(scheduler_file))
        if not address:
            raise InputError("--scheduler needs an address, such as tcp://host:8786")
        try:
            return cls(OwnClient(address, timeout=timeout("connect"), set_as_default=False), owns_client=True)
        except ValueError as error:
            raise InputError(f"{address!r} is no scheduler address ({error}): write it as tcp://host:8786") from error
        except (OSError, TypeError, RuntimeError) as error:  # the last two are how Dask refuses TLS settings
            raise RunError(
                f"cannot reach the scheduler at {address} ({error}): "
                "check that it is running, its address, and the TLS settings if it has any"
            ) from error

    def capacity(self) -> list[Capacity]:
        workers = self._await_workers()
        used = {address: worker["metrics"].get("memory", 0) for address, worker in workers.items()}
        with contextlib.suppress(OSError):  # the scheduler's figures may still count the last job
            used |= on_loop(self._client, measure_workers(self._client, list(workers)), _countdown(2))
        return [Capacity(each["nthreads"], each["memory_limit"] or _NO_LIMIT, used[at]) for at, each in workers.items()]

    def close(self) -> None:
        super().close()
        self._demand = None
        if self._owns_client:
            with contextlib.suppress(OSError):  # the scheduler is gone
                self._client.close(timeout=2)

    def _new_group(self) -> WorkerGroup:
        try:
            addresses = list(self._await_workers())
            self._expected = len(addresses)
            self.description = f"{len(addresses)} worker{'s' * (len(addresses) != 1)} of {self._address}"
            owners = Owners(self._client, addresses, self._watch(addresses))
            return DaskGroup(owners, owners.connect())
        finally:
            self._demand = None

    def _await_workers(self) -> Workers:
        """The usable workers. The first ones, and replacements for lost ones, get some time to arrive."""
        start = time.monotonic()
        workers = self._usable_workers()
        starting = not workers
        while len(workers) < self._expected and (waited := time.monotonic() - start) < self._patience():
            if self._demand is None and waited > 2:
                progress(f"waiting for more workers at {self._address}, which has {len(workers)}")
                self._demand = self._client.submit(int, pure=False)
            time.sleep(0.05)
            workers = self._usable_workers()
        if starting and workers:
            workers = self._await_stragglers(workers)
        if not workers:
            raise RunError(
                f"the cluster at {self._address} has no workers after {self._patience():g} s: start some with "
                "`dask worker`, or wait longer with DASK_DGS__TIMEOUTS__WORKERS=10m"
            )
        self._expected = min(self._expected, len(workers))
        return workers

    def _await_stragglers(self, workers: Workers) -> Workers:
        """Workers that were launched together arrive one by one."""
        time.sleep(2)
        now = self._usable_workers()
        return self._await_stragglers(now) if len(now) > len(workers) else now

    def _patience(self) -> float:
        return timeout("workers")

    def _usable_workers(self) -> Workers:
        return {
            address: worker
            for address, worker in sorted(self._workers().items())
            if worker["status"] == "running" and worker["last_seen"] != self._silent.get(address)
        }

    def _workers(self) -> Workers:
        try:
            return on_loop(self._client, list_workers(self._client), _countdown(timeout("silence")))
        except (OSError, RuntimeError) as error:
            raise RunError(
                f"lost the scheduler at {self._address} ({error}): run the same command again once it is back"
            ) from error

    def _watch(self, addresses: list[str]) -> Callable[[], None]:
        """A check to make twice a second. It counts checks, so that a suspended driver blames nobody."""
        heard = dict.fromkeys(addresses, (0.0, 0))
        silence = timeout("silence")

        def check() -> None:
            workers = self._workers()
            for address, (last_seen, misses) in heard.items():
                if address not in workers:
                    raise WorkerLost(f"worker {address} was lost")
                now = workers[address]["last_seen"]
                heard[address] = (now, misses + 1 if now == last_seen else 0)
                if now == last_seen and misses > 2 * silence:
                    self._silent[address] = last_seen
                    raise WorkerLost(f"worker {address} has been silent for {silence:g} s")

        return check


def _countdown(seconds: float) -> Callable[[], None]:
    ticks = iter(range(round(2 * seconds)))

    def tick() -> None:
        if next(ticks, None) is None:
            raise TimeoutError(f"no answer for {seconds:g} s")

    return tick


def _read_address(path: Path) -> str:
    """A scheduler that was started just before us may not have written its file yet."""
    deadline = time.monotonic() + timeout("connect")
    while True:
        try:
            return json.loads(path.read_text())["address"]
        except (OSError, ValueError, KeyError, TypeError) as error:
            if time.monotonic() > deadline:
                cause = error.strerror if isinstance(error, OSError) else "it holds no scheduler address"
                raise InputError(
                    f"{path}: {cause}. Give the file that `dask scheduler --scheduler-file` writes"
                ) from error
        time.sleep(0.1)
