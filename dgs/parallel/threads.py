"""The in-process back end: a group of one process, with a thread for each core."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from dgs.core.progress import progress
from dgs.parallel.blas import single_threaded_blas
from dgs.parallel.communicator import Communicator, Result, WorkerGroup
from dgs.parallel.machine import usable_cores


class _SerialCommunicator(Communicator):
    def _sendrecv(self, outgoing: Mapping[int, Any], sources: Sequence[int]) -> list[Any]:
        raise ValueError("a group of size 1 has no other rank")

    def progress(self, message: str) -> None:
        progress(message)


class ThreadGroup(WorkerGroup):
    size = 1

    def __init__(self, threads: int | None = None) -> None:
        self._comm = _SerialCommunicator(0, 1, threads or usable_cores())

    def run_each(self, function: Callable[..., Result], arguments: Sequence[tuple[Any, ...]]) -> list[Result]:
        with single_threaded_blas():
            return [function(self._comm, *arguments[0])]

    def close(self) -> None:
        self._comm.close()
