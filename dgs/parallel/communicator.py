"""The interface that a back end provides, in the terms of MPI.

The driver calls `WorkerGroup.run`, which runs one function on every process of the group at once. Inside that call
they may use the collectives of `Communicator`; all must then make the same collective calls in the same order.
In process, the group has size 1.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Any, Self, TypeVar

from dgs.core.errors import RunError
from dgs.parallel.machine import peak_memory
from dgs.parallel.state import TypedState

Item = TypeVar("Item")
Result = TypeVar("Result")


class WorkerLost(RunError):
    """A member died or froze. The team's state is gone; the job can start again on a new team."""


@dataclass(frozen=True)
class Traffic:
    """What a team has done so far."""

    calls: int  # rounds between the driver and the members
    exchanges: int  # rounds among the members
    bytes_sent: list[int]  # by the driver, then by each member
    peaks: list[int]  # of resident memory, in bytes and in the same order


class Communicator(ABC):
    """One process's share of a job."""

    exchanges = 0
    bytes_sent = 0

    def __init__(self, rank: int, size: int, threads: int) -> None:
        self.rank = rank
        self.size = size
        self.threads = threads
        self.state = TypedState()
        self._pool = ThreadPoolExecutor(threads, thread_name_prefix="dgs")

    @abstractmethod
    def alltoall(self, outgoing: Sequence[Any]) -> list[Any]:
        """Collective: send `outgoing[r]` to member r, and return what each member sent here, in rank order.

        Values are anything that pickles. Received arrays may be read-only or shared with the sender, so a sender
        must not change an array afterwards.
        """

    @abstractmethod
    def progress(self, message: str) -> None:
        """Show a progress line on the driver. Only member 0 is heard."""

    def allgather(self, value: Item) -> list[Item]:
        """Collective: every member's value, in rank order."""
        return self.alltoall([value] * self.size)

    def apply_on_root(self, value: Item, function: Callable[[list[Item]], Result]) -> Result:
        """Collective: member 0 applies `function` to every member's value, and all get its result.

        Computing it once keeps the members in step even where their processors round differently.
        """
        values = self.alltoall([value] + [None] * (self.size - 1))
        return self.allgather(function(values) if self.rank == 0 else None)[0]  # type: ignore[return-value]

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """Apply `function` to each item on this member's threads. It must not call `map` or a collective."""
        items = list(items)
        if self.threads == 1 or len(items) < 2:
            return [function(item) for item in items]
        futures = [self._pool.submit(function, item) for item in items]
        try:
            wait(futures)
            return [future.result() for future in futures]
        finally:
            for future in futures:
                future.cancel()

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
        self.state.clear()


class WorkerGroup(ABC):
    """The driver's handle on the members."""

    size: int
    lost = False  # the members' state is gone, and every call raises `WorkerLost`
    calls = 0
    bytes_sent = 0

    @abstractmethod
    def run_each(self, function: Callable[..., Result], arguments: Sequence[tuple[Any, ...]]) -> list[Result]:
        """Call `function(member, *arguments[member.rank])` on every member, with one BLAS thread in each thread.

        `function` is a module-level function. Results come in rank order. If a member raises, the others are
        released from their collectives and the error of the lowest such rank is raised here.
        """

    @abstractmethod
    def close(self) -> None:
        """Free the members' state. Closing twice is harmless."""

    def run(self, function: Callable[..., Result], *arguments: Any) -> list[Result]:
        """`run_each` with the same arguments for every member."""
        return self.run_each(function, [arguments] * self.size)

    def traffic(self) -> Traffic:
        exchanges, sent, peaks = zip(*self.run(_counters), strict=True)
        return Traffic(self.calls, exchanges[0], [self.bytes_sent, *sent], [peak_memory(), *peaks])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _counters(comm: Communicator) -> tuple[int, int, int]:
    return comm.exchanges, comm.bytes_sent, peak_memory()
