"""Reserving Dask workers for a job, by starting its long-running task on each."""

import asyncio
import time
import uuid
from collections.abc import Callable
from typing import Any

from distributed import Client

from dgs.core.errors import RunError
from dgs.core.progress import progress
from dgs.core.version import VERSION
from dgs.parallel.client import on_loop, timeout
from dgs.parallel.communicator import WorkerLost

_QUIET_SECONDS = 2  # a shorter wait is not worth a line


class Reservation:
    def __init__(self, client: Client, addresses: list[str]) -> None:
        self.job = f"dgs-{uuid.uuid4().hex}"
        self._client = client
        boot, self._probe = _portable_functions()
        self._futures = {
            address: client.submit(boot, VERSION, self.job, index, key=(self.job, index), workers=[address], priority=9)
            for index, address in enumerate(addresses)
        }

    @property
    def addresses(self) -> list[str]:
        return list(self._futures)

    def await_start(self, check: Callable[[], None]) -> None:
        """Wait for the tasks to run. Workers that other tasks keep busy beyond the time-out are left out."""
        start, limit, announced = time.monotonic(), timeout("workers"), False
        pending = self.addresses
        while pending:
            states = on_loop(self._client, self._states(pending), check)
            self._check_tasks()
            pending = [address for address in pending if states[address] != "ready"]
            busy = [address for address in pending if states[address] == "queued"]
            waited = time.monotonic() - start
            if busy and waited > max(limit, _QUIET_SECONDS):
                self._leave_out(busy, limit)
                pending = [address for address in pending if address not in busy]
            elif busy and waited > _QUIET_SECONDS and not announced:
                progress(f"waiting up to {limit:g} s for workers that are busy with other tasks: {', '.join(busy)}")
                announced = True

    def release(self) -> None:
        while self._futures:
            self._futures.popitem()[1].release()

    async def _states(self, addresses: list[str]) -> dict[str, str]:
        return await self._client.run(self._probe, self.job, workers=addresses)

    def _check_tasks(self) -> None:
        for address, future in self._futures.items():
            if future.status == "finished":
                raise RunError(
                    f"worker {address} has {future.result()}, but this is dgs {VERSION}: "
                    "install the same version of dgs on every worker"
                )
            if future.done():
                cause = "its task was cancelled" if future.cancelled() else repr(future.exception())
                raise WorkerLost(f"worker {address} could not start the job ({cause})")

    def _leave_out(self, busy: list[str], limit: float) -> None:
        if len(busy) == len(self._futures):
            raise RunError(
                f"all workers are still busy with other tasks after {limit:g} s: let those finish, "
                "or wait longer with DASK_DGS__TIMEOUTS__WORKERS=10m"
            )
        progress(f"going on without the workers that are busy with other tasks: {', '.join(busy)}")
        for address in busy:
            self._futures.pop(address).release()


def _portable_functions() -> tuple[Callable[..., Any], Callable[..., Any]]:
    """Nested functions are pickled by value, so these run where dgs is missing or of another version."""

    def boot(version: str, job: str, index: int) -> str:
        from distributed import secede

        secede()
        try:
            import dgs

            found = dgs.__version__
            if found == version:
                from dgs.parallel.peer import serve
        except (ImportError, AttributeError) as error:
            return f"no working dgs ({error})"
        if found == version:
            serve(job, (job, index))
        return f"dgs {found}"

    async def probe(job: str, dask_worker: Any) -> str:
        for _ in range(100):
            if job in dask_worker.handlers:
                return "ready"
            await asyncio.sleep(0.005)
        state = dask_worker.state
        if any(task.key[:1] == (job,) for task in state.executing | state.long_running if type(task.key) is tuple):
            return "starting"
        has_room = dask_worker.status.name == "running" and state.executing_count < state.nthreads
        return "starting" if has_room else "queued"  # with room, the task is still on its way

    return boot, probe
