"""Where a job runs, and how it starts again when a worker is lost."""

import os
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

from dgs.core.errors import InputError, RunError
from dgs.core.progress import progress
from dgs.parallel import machine
from dgs.parallel.communicator import Result, WorkerGroup, WorkerLost
from dgs.parallel.threads import ThreadGroup, usable_cores

_RESTARTS = 5


@dataclass(frozen=True)
class Capacity:
    """What one member has to work with. Memory is in bytes."""

    threads: int
    limit: int
    used: int


class Backend(ABC):
    """A source of teams."""

    distributed: bool
    description: str

    def __init__(self) -> None:
        self._groups: weakref.WeakSet[WorkerGroup] = weakref.WeakSet()

    @abstractmethod
    def capacity(self) -> list[Capacity]:
        """One entry for each member that a new team would have."""

    @abstractmethod
    def _new_group(self) -> WorkerGroup: ...

    def new_group(self) -> WorkerGroup:
        worker_group = self._new_group()
        self._groups.add(worker_group)
        return worker_group

    def run(self, job: Callable[[WorkerGroup], Result], keep: bool = False) -> Result:
        """`job(team)`, begun again on a new team, perhaps of another size, whenever a member is lost.

        With `keep`, the team that succeeded stays open until it or this back end is closed, or nothing refers to it.
        """
        for _ in range(_RESTARTS):
            try:
                return self._attempt(job, keep)
            except WorkerLost as loss:
                progress(f"{loss}; carrying on with a new team of workers")
        try:
            return self._attempt(job, keep)
        except WorkerLost as loss:
            raise RunError(
                f"{loss}. Giving up after {_RESTARTS + 1} losses: see the workers' logs for the cause. "
                "If they ran out of memory, use more workers or a smaller -k."
            ) from loss

    def _attempt(self, job: Callable[[WorkerGroup], Result], keep: bool) -> Result:
        worker_group = self.new_group()
        try:
            result = job(worker_group)
        except BaseException:
            worker_group.close()
            raise
        if not keep:
            worker_group.close()
        return result

    def close(self) -> None:
        for worker_group in list(self._groups):
            worker_group.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class ThreadBackend(Backend):
    distributed = False

    def __init__(self, threads: int | None = None, memory_limit: int | None = None) -> None:
        super().__init__()
        self._threads = threads or usable_cores()
        self._memory_limit = memory_limit
        self.description = f"in process, {self._threads} thread{'s' * (self._threads != 1)}"

    def capacity(self) -> list[Capacity]:
        return [Capacity(self._threads, self._memory_limit or machine.memory_limit(), machine.memory_in_use())]

    def _new_group(self) -> WorkerGroup:
        return ThreadGroup(self._threads)


def open_backend(
    *,
    client: Any = None,
    workers: int | None = None,
    threads: int | None = None,
    memory_limit: int | str | None = None,
    scheduler: str | None = None,
    scheduler_file: str | os.PathLike[str] | None = None,
) -> Backend:
    """In process, unless a cluster is named. `threads` and `memory_limit` are for each process that we start."""
    places = {"client=": client, "--workers": workers, "--scheduler": scheduler, "--scheduler-file": scheduler_file}
    chosen = [name for name, value in places.items() if value is not None]
    if len(chosen) > 1:
        raise InputError(f"{' and '.join(chosen)} each say where to run: give only one of them")
    for flag, count in (("--workers", workers), ("--threads", threads)):
        if count is not None and (not hasattr(count, "__index__") or count < 1):
            raise InputError(f"{flag} must be a whole number of at least 1, not {count!r}")
    limit = None if memory_limit is None else _parse_size(memory_limit)
    if not chosen:
        return ThreadBackend(threads, limit)
    if workers is not None:
        from dgs.parallel.local import LocalBackend

        return LocalBackend(workers, threads, limit)
    if threads is not None or limit is not None:
        raise InputError(
            f"--threads and --memory-limit do not apply with {chosen[0]}: set them where the workers are started"
        )
    from dgs.parallel.cluster import DaskBackend

    return DaskBackend(client) if client is not None else DaskBackend.connect(scheduler, scheduler_file)


def _parse_size(size: int | str) -> int:
    from dask.utils import parse_bytes

    try:
        if (parsed := parse_bytes(size)) >= 2**20:
            return parsed
    except (ValueError, OverflowError):
        pass
    raise InputError(f"--memory-limit must be a size with its unit, such as 4GiB, not {size!r}")
