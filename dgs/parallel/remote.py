"""The driver's side of a team of Dask workers."""

import errno
import socket
import threading
import weakref
from collections.abc import Callable, Sequence
from typing import Any, Protocol

from dgs.core.errors import RunError
from dgs.core.progress import progress
from dgs.parallel.communicator import Result, WorkerGroup, WorkerLost
from dgs.parallel.peer import Reply
from dgs.parallel.wire import Link, Message, Switchboard, encode, hang_up

_CLOSING_SECONDS = 5


class Lease(Protocol):
    """A hold on some workers."""

    addresses: list[str]

    def check(self) -> None:
        """Raise `WorkerLost` if one of them is gone or frozen."""

    def release(self) -> None: ...


class DaskGroup(WorkerGroup):
    def __init__(self, lease: Lease, connections: list[socket.socket]) -> None:
        self.size = len(connections)
        self._lease = lease
        self._links = [Link(connection) for connection in connections]
        self._switchboard = Switchboard(self._links, lease.check)
        self._lock = threading.Lock()
        self._finalizer = weakref.finalize(self, _disband, lease, connections, 0)

    def run_each(self, function: Callable[..., Result], arguments: Sequence[tuple[Any, ...]]) -> list[Result]:
        with self._lock:
            if self.lost:
                raise WorkerLost("the workers no longer hold this job's data")
            if not self._finalizer.alive:
                raise RunError("this job's workers were released, and its data with them")
            distinct = {id(own): own for own in arguments}
            encoded = {key: encode(0, (function, own)) for key, own in distinct.items()}
            try:
                replies = self._call([encoded[id(own)] for own in arguments])
            except BaseException:  # Ctrl-C too: the members are out of step for good
                self.lost = True
                self.close()
                raise
        answers = zip(self._lease.addresses, replies, strict=True)
        if errors := [_explained(reply.decode(), worker) for worker, reply in answers if reply.tag == Reply.ERROR]:
            self.lost = any(isinstance(error, WorkerLost) for error in errors)
            raise min(errors, key=lambda error: isinstance(error, WorkerLost))  # a cause before its effects
        return [reply.decode() for reply in replies]

    @property
    def bytes_sent(self) -> int:  # type: ignore[override]
        return sum(link.bytes_sent for link in self._links)

    def close(self) -> None:
        if self._finalizer.detach():
            _disband(self._lease, [link.socket for link in self._links], _CLOSING_SECONDS)

    def _call(self, requests: list[list[memoryview]]) -> list[Message]:
        self.calls += 1
        for link, request in zip(self._links, requests, strict=True):
            link.send(request)
        self._switchboard.wait(self._answered)
        return [link.inbox.popleft() for link in self._links]

    def _answered(self) -> bool:
        for link, address in zip(self._links, self._lease.addresses, strict=True):
            while link.inbox and link.inbox[0].tag == Reply.PROGRESS:
                progress(link.inbox.popleft().decode())
            if link.broken:
                raise WorkerLost(f"worker {address} was lost")
        return all(link.inbox for link in self._links)


def _explained(error: Exception, worker: str) -> Exception:
    if isinstance(error, MemoryError):
        clearer = RunError(f"worker {worker} ran out of memory: use more workers or a smaller -k")
    elif isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        clearer = RunError(f"the disk is full on worker {worker} ({error}): free some space, or write elsewhere")
    else:
        return error
    clearer.__cause__ = error
    return clearer


def _disband(lease: Lease, connections: list[socket.socket], patience: float) -> None:
    lease.release()
    hang_up(connections, patience)
