"""The interface that a back end provides, in the terms of MPI.

The driver calls `WorkerGroup.run`, which runs one function on every process of the group at once. Inside that call
they may use the collectives of `Communicator`; all must then make the same collective calls in the same order.
In process, the group has size 1.

A back end supplies only point-to-point messages. The collectives use binomial trees rooted at rank 0, and Bruck's
algorithm for all-to-all (Thakur, Rabenseifner and Gropp, "Optimization of collective communication operations in
MPICH", 2005), so a process sends O(log size) messages in each.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from dgs.core.errors import RunError
from dgs.parallel.blas import limit_this_thread
from dgs.parallel.machine import peak_memory
from dgs.parallel.state import TypedState

Item = TypeVar("Item")
Result = TypeVar("Result")

_FORWARDED_BYTES = 2**16  # above this, copying a value at each hop costs more than a message of its own


class WorkerLost(RunError):
    """A worker died or froze. The group's state is gone; the job can start again on a new group."""


@dataclass(frozen=True)
class Traffic:
    """The communication statistics of a worker group."""

    calls: int  # from the driver to the workers
    exchanges: int  # collectives and halo exchanges that rank 0 took part in
    bytes_sent: list[int]  # by the driver, then by each worker
    peaks: list[int]  # of resident memory, in bytes and in the same order
    messages: list[int]  # sent to other workers, by each worker


class _Envelope(NamedTuple):
    source: int
    target: int
    value: Any


class Communicator(ABC):
    """One process of a group. Values that it sends are anything that pickles.

    What a collective returns may be the very object that this process passed in.
    """

    exchanges = 0
    messages = 0
    bytes_sent = 0

    def __init__(self, rank: int, size: int, threads: int) -> None:
        self.rank = rank
        self.size = size
        self.threads = threads
        self.state = TypedState()
        self._pool = ThreadPoolExecutor(threads, thread_name_prefix="dgs", initializer=limit_this_thread)
        # The subtree of a rank is the run of ranks that starts with it, as long as its lowest set bit.
        self._parent = rank & (rank - 1)
        subtree = min(rank & -rank or size, size - rank)
        self._children = [rank + 2**bit for bit in range((subtree - 1).bit_length())]

    @abstractmethod
    def _sendrecv(self, outgoing: Mapping[int, Any], sources: Sequence[int]) -> list[Any]:
        """Send `outgoing[r]` to each other rank r, and return the next message from each of `sources`.

        Messages between two ranks keep their order, and sending does not wait for the receiver to ask.
        """

    @abstractmethod
    def progress(self, message: str) -> None:
        """Show a progress line on the driver. Only rank 0 is heard."""

    def neighbour_exchange(self, outgoing: Mapping[int, Any], sources: Sequence[int]) -> list[Any]:
        """Send `outgoing[r]` to each other rank r, and return what `sources` sent. No other rank takes part."""
        self.exchanges += bool(outgoing or sources)
        return self._transfer(outgoing, sources)

    def bcast(self, value: Item) -> Item:
        """Collective: rank 0's value."""
        self._count_collective()
        return self._bcast(value)

    def gather(self, value: Item) -> list[Item]:
        """Collective: on rank 0, every rank's value in rank order; elsewhere an empty list."""
        self._count_collective()
        return self._gather(value)

    def scatter(self, values: Sequence[Item] | None) -> Item:
        """Collective: rank r gets rank 0's `values[r]`. Other ranks pass None."""
        self._count_collective()
        return self._scatter(values)

    def apply_on_root(self, value: Item, function: Callable[[list[Item]], Result]) -> Result:
        """Collective: rank 0 applies `function` to every rank's value, and all get its result.

        Computing it once keeps the ranks in step even where their processors round differently.
        """
        self._count_collective()
        values = self._gather(value)
        return self._bcast(function(values) if self.rank == 0 else None)  # type: ignore[return-value]

    def allgather(self, value: Item) -> list[Item]:
        """Collective: every rank's value, in rank order."""
        return self._allreduce(value, list)

    def allreduce_blocks(self, parts: Sequence[Any]) -> Any:
        """Collective: the sum of one number or array for each block. `parts` are those of this rank's blocks, if any.

        They are added from left to right in block order, so the bits are the same on any number of workers.
        """
        return self._allreduce(list(parts), lambda by_rank: sum(part for own in by_rank for part in own))

    def allreduce_max(self, value: Any) -> Any:
        """Collective: the maximum over the ranks: elementwise for arrays, else by comparison, as of tuples."""
        return self._allreduce(value, np.maximum.reduce if isinstance(value, np.ndarray) else max)

    def alltoall(self, outgoing: Sequence[Any]) -> list[Any]:
        """Collective: send `outgoing[r]` to rank r, and return what each rank sent here. A None is not sent.

        Small values travel together, in O(log size) messages. Large ones go directly, after a notice that they will.
        """
        self._count_collective()
        others = {rank: value for rank, value in enumerate(outgoing) if rank != self.rank and value is not None}
        large = {rank: value for rank, value in others.items() if self.size > 2 and _nbytes(value) > _FORWARDED_BYTES}
        received = self._forward({rank: None if rank in large else value for rank, value in others.items()})
        sources = sorted(rank for rank, value in received.items() if value is None)
        received |= zip(sources, self._transfer(large, sources), strict=True)
        received[self.rank] = outgoing[self.rank]
        return [received.get(rank) for rank in range(self.size)]

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """Apply `function` to each item on this rank's threads. It must not call `map` or a collective."""
        items = list(items)
        if self.threads == 1 or len(items) < 2:
            return [function(item) for item in items]
        # The caller works too, and all draw from one queue: a future for each item costs more than a coarse sweep.
        queue = deque(enumerate(items))
        results: list[Any] = [None] * len(items)
        errors: dict[int, Exception] = {}

        def work() -> None:
            with suppress(IndexError):  # the queue is empty
                while not errors:
                    index, item = queue.popleft()
                    try:
                        results[index] = function(item)
                    except Exception as error:
                        errors[index] = error

        others = [self._pool.submit(work) for _ in range(min(self.threads, len(items)) - 1)]
        try:
            work()
        finally:
            queue.clear()
        for other in others:
            if not other.cancel():
                other.result()
        if errors:
            raise errors[min(errors)]
        return results

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
        self.state.clear()

    def _count_collective(self) -> None:
        self.exchanges += self.size > 1

    def _transfer(self, outgoing: Mapping[int, Any], sources: Sequence[int]) -> list[Any]:
        self.messages += len(outgoing)
        return self._sendrecv(outgoing, sources) if outgoing or sources else []

    def _allreduce(self, value: Any, combine: Callable[[list[Any]], Any]) -> Any:
        """`combine` must round alike on all processors."""
        self._count_collective()
        if self.size == 2:  # one swap takes half the time of a trip up and down the tree
            (other,) = self._transfer({1 - self.rank: value}, [1 - self.rank])
            return combine([other, value] if self.rank else [value, other])
        values = self._gather(value)
        return self._bcast(combine(values) if self.rank == 0 else None)

    def _forward(self, outgoing: Mapping[int, Any]) -> dict[int, Any]:
        """Bruck's all-to-all: a value makes one hop for each bit of its distance. Returns the values by source."""
        held = [_Envelope(self.rank, target, value) for target, value in outgoing.items()]
        for bit in range((self.size - 1).bit_length()):
            hop = 2**bit
            leaving = [each for each in held if (each.target - self.rank) % self.size & hop]
            staying = [each for each in held if not (each.target - self.rank) % self.size & hop]
            (arriving,) = self._transfer({(self.rank + hop) % self.size: leaving}, [(self.rank - hop) % self.size])
            held = staying + arriving
        return {each.source: each.value for each in held}

    def _gather(self, value: Item) -> list[Item]:
        values = [value, *(each for subtree in self._transfer({}, self._children) for each in subtree)]
        if self.rank == 0:
            return values
        self._transfer({self._parent: values}, [])
        return []

    def _bcast(self, value: Item) -> Item:
        if self.rank:
            (value,) = self._transfer({}, [self._parent])
        self._transfer(dict.fromkeys(reversed(self._children), value), [])
        return value

    def _scatter(self, values: Any) -> Any:
        if self.rank:
            (values,) = self._transfer({}, [self._parent])
        self._transfer({child: values[child - self.rank : 2 * (child - self.rank)] for child in self._children}, [])
        return values[0]


def _nbytes(value: Any) -> int:
    """Of the arrays in `value`, roughly."""
    if isinstance(value, list | tuple):
        return sum(map(_nbytes, value))
    return 12 * value.nnz if hasattr(value, "nnz") else getattr(value, "nbytes", 0)


class WorkerGroup(ABC):
    """The driver's handle on the processes of a job."""

    size: int
    lost = False  # the workers' state is gone, and every call raises `WorkerLost`
    progressed = False
    calls = 0
    bytes_sent = 0

    @abstractmethod
    def run_each(self, function: Callable[..., Result], arguments: Sequence[tuple[Any, ...]]) -> list[Result]:
        """Call `function(comm, *arguments[comm.rank])` on every rank, with one BLAS thread in each thread.

        `function` is a module-level function. Results come in rank order. If a rank raises, the others are
        released from their collectives and the error of the lowest such rank is raised here.
        """

    @abstractmethod
    def close(self) -> None:
        """Free the workers' state. Closing twice is harmless."""

    def run(self, function: Callable[..., Result], *arguments: Any) -> list[Result]:
        """`run_each` with the same arguments for every rank."""
        return self.run_each(function, [arguments] * self.size)

    def mark_progress(self) -> None:
        """Say that the job has saved work that a restart need not repeat. Earlier losses then no longer count."""
        self.progressed = True

    def log_event(self, **event: Any) -> None:  # noqa: B027  (only a cluster has an event log)
        """Add to the scheduler's event log."""

    def traffic(self) -> Traffic:
        exchanges, sent, peaks, messages = zip(*self.run(_counters), strict=True)
        return Traffic(self.calls, exchanges[0], [self.bytes_sent, *sent], [peak_memory(), *peaks], list(messages))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _counters(comm: Communicator) -> tuple[int, int, int, int]:
    return comm.exchanges, comm.bytes_sent, peak_memory(), comm.messages
