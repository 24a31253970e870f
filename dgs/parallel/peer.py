"""The long-running task that a job keeps on each Dask worker. It holds that worker's blocks, and answers calls.

Since it is a task, Dask knows that the worker is in use, and cancels it when the driver goes.
"""

import contextlib
import pickle
import time
import traceback
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from distributed import Status, get_worker

from dgs.core.errors import DgsError, RunError
from dgs.parallel.blas import single_threaded_blas
from dgs.parallel.communicator import Communicator, Item, Result, WorkerLost
from dgs.parallel.machine import release_freed_memory
from dgs.parallel.mailbox import Cancelled, Mailbox
from dgs.parallel.messages import DRIVER, Kind, Message

_LONG_CALL_SECONDS = 1


class _CollectiveAborted(BaseException):
    """A rank that this one waits for has left the call early."""


def serve(job: str, key: Any) -> None:
    """The body of the task `key`. The driver's first message gives it its rank, its threads and the group."""
    worker = get_worker()
    task = worker.state.tasks[key]

    def is_cancelled() -> bool:
        closing = worker.status in (Status.closing, Status.closed, Status.failed)
        return closing or task.state not in ("executing", "long-running")

    with contextlib.suppress(Cancelled), contextlib.closing(Mailbox(worker, job, is_cancelled)) as mailbox:
        rank, threads, addresses = _next_request(mailbox).take_value()
        with contextlib.closing(PeerCommunicator(rank, threads, addresses, mailbox)) as comm:
            comm.serve()


def _next_request(mailbox: Mailbox) -> Message:
    request = mailbox.receive(DRIVER)
    mailbox.check_cancelled()
    return request


class PeerCommunicator(Communicator):
    """A rank that fails in a call tells the others, so that none waits for it, and the group stays usable."""

    def __init__(self, rank: int, threads: int, addresses: list[str], mailbox: Mailbox) -> None:
        super().__init__(rank, len(addresses), threads)
        self._addresses = addresses
        self._mailbox = mailbox
        self._call = 0

    def serve(self) -> None:
        """Answer calls until cancelled."""
        self._send({DRIVER: Message.of(Kind.VALUE)})
        while True:
            request = _next_request(self._mailbox)
            start = time.monotonic()
            self._send({DRIVER: self._answer(request)})
            if time.monotonic() - start > _LONG_CALL_SECONDS:
                release_freed_memory()

    def progress(self, message: str) -> None:
        if self.rank == 0:
            self._send({DRIVER: Message.of(Kind.PROGRESS, message)})

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        def unless_cancelled(item: Item) -> Result:
            self._mailbox.check_cancelled()
            return function(item)

        return super().map(unless_cancelled, items)

    def close(self) -> None:
        super().close()
        release_freed_memory()

    def _sendrecv(self, outgoing: Mapping[int, Any], sources: Sequence[int]) -> list[Any]:
        for source in sources:
            self._mailbox.subscribe(source, self._addresses[source], self.rank)
        # Copied, so that the caller may change its arrays while they travel. A value for many is pickled once.
        distinct = {id(value): value for value in outgoing.values()}
        pickled = {key: Message.of(Kind.VALUE, value, self._call).copy() for key, value in distinct.items()}
        received = self._send({target: pickled[id(value)] for target, value in outgoing.items()}, sources)
        del pickled
        if received and (last := received[-1]).kind != Kind.VALUE:
            if last.kind == Kind.ABORTED:
                raise _CollectiveAborted
            here, there = self._addresses[self.rank], self._addresses[sources[len(received) - 1]]
            raise WorkerLost(f"worker {here} has no connection to worker {there} ({last.take_value()})")
        return [message.take_value() for message in received]

    def _send(self, outgoing: Mapping[int, Message], sources: Sequence[int] = ()) -> list[Message]:
        self.bytes_sent += sum(message.nbytes for message in outgoing.values())
        return self._mailbox.exchange(outgoing, sources, self._call)

    def _answer(self, request: Message) -> Message:
        self._call = request.call
        try:
            function, arguments = request.take_value()
            with single_threaded_blas():
                return Message.of(Kind.VALUE, function(self, *arguments))
        except _CollectiveAborted:
            reply = Message.of(Kind.ABORTED)
        except Exception as error:
            reply = Message.of(Kind.ERROR, _for_driver(error, self._addresses[self.rank]))
        self._send({rank: Message.of(Kind.ABORTED, call=self._call) for rank in range(self.size) if rank != self.rank})
        return reply


def _for_driver(error: Exception, worker: str) -> Exception:
    trace = "".join(traceback.format_exception(error))
    try:
        copy = pickle.loads(pickle.dumps(error))
    except Exception:
        copy = RunError(f"worker {worker} failed: {error!r}")
    if not isinstance(error, DgsError):
        copy.add_note(f"On worker {worker}:\n{trace}")
    return copy
