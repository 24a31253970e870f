"""A member in a worker process: it takes calls from the driver and talks straight to its peers."""

import contextlib
import enum
import pickle
import socket
import time
import traceback
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from dgs.core.errors import DgsError, RunError
from dgs.parallel.blas import single_threaded_blas
from dgs.parallel.communicator import Communicator, Item, Result, WorkerLost
from dgs.parallel.machine import release_freed_memory
from dgs.parallel.wire import Link, Switchboard, encode

_LONG_CALL_SECONDS = 1


class Reply(enum.IntEnum):
    """The tags of messages to the driver."""

    PROGRESS = 0
    RESULT = 1
    ERROR = 2
    RELEASED = 3  # from a collective, because a peer failed


class _Released(BaseException):
    """A peer failed."""


class _Dismissed(BaseException):
    """The driver has gone, or closed the team."""


class PeerCommunicator(Communicator):
    """Calls are numbered. To its peers a member sends one message for each exchange, tagged with the call's number,
    and the negated number if it leaves the call early. What a failed call left behind is known by its tag."""

    def __init__(
        self, rank: int, threads: int, name: str, connections: Sequence[socket.socket], wanted: Callable[[], bool]
    ) -> None:
        """`connections[r]` leads to member r, and this member's own entry to the driver."""
        super().__init__(rank, len(connections), threads)
        self._name = name
        self._wanted = wanted
        self._links = [Link(connection) for connection in connections]
        self._driver = self._links[rank]
        self._peers = {peer: link for peer, link in enumerate(self._links) if peer != rank}
        self._switchboard = Switchboard(self._links, self._check_wanted)
        self._call = 0

    def serve(self) -> None:
        """Answer calls until dismissed."""
        with contextlib.suppress(_Dismissed):
            while True:
                self._wait(lambda: self._driver.inbox)
                start = time.monotonic()
                self._driver.send(self._answer())
                if time.monotonic() - start > _LONG_CALL_SECONDS:
                    release_freed_memory()

    def _sendrecv(self, outgoing: Mapping[int, Any], sources: Sequence[int]) -> list[Any]:
        for peer, value in outgoing.items():
            self._peers[peer].send(encode(self._call, value))
        self._wait(lambda: self._exchanged(outgoing, sources))
        return [self._peers[peer].inbox.popleft().decode() for peer in sources]

    def progress(self, message: str) -> None:
        if self.rank == 0:
            self._driver.send(encode(Reply.PROGRESS, message))

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        def while_wanted(item: Item) -> Result:
            self._check_wanted()
            return function(item)

        return super().map(while_wanted, items)

    def close(self) -> None:
        super().close()
        del self._switchboard, self._links, self._peers  # with any messages that they hold
        release_freed_memory()

    @property
    def bytes_sent(self) -> int:  # type: ignore[override]
        return sum(link.bytes_sent for link in self._links)

    def _answer(self) -> list[memoryview]:
        self._call += 1
        try:
            function, arguments = self._driver.inbox.popleft().decode()
            with single_threaded_blas():
                return encode(Reply.RESULT, function(self, *arguments))
        except _Released:
            reply = encode(Reply.RELEASED, None)
        except Exception as error:
            reply = encode(Reply.ERROR, _for_driver(error, self._name))
        for link in self._peers.values():
            link.send(encode(-self._call, None))
        return reply

    def _exchanged(self, targets: Iterable[int], sources: Sequence[int]) -> bool:
        for link in self._peers.values():
            while link.inbox and abs(link.inbox[0].tag) < self._call:
                link.inbox.popleft()
            if link.broken:
                raise WorkerLost(f"worker {self._name} lost its connection to another worker")
        if any(self._peers[peer].inbox and self._peers[peer].inbox[0].tag < 0 for peer in sources):
            raise _Released
        sent = not any(self._peers[peer].outbox for peer in targets)
        return sent and all(self._peers[peer].inbox for peer in sources)

    def _wait(self, done: Callable[[], object]) -> None:
        self._switchboard.wait(lambda: self._driver.broken or done())
        self._check_wanted()

    def _check_wanted(self) -> None:
        if self._driver.broken or not self._wanted():
            raise _Dismissed


def _for_driver(error: Exception, worker: str) -> Exception:
    trace = "".join(traceback.format_exception(error))
    try:
        copy = pickle.loads(pickle.dumps(error))
    except Exception:
        copy = RunError(f"worker {worker} failed: {error!r}")
    if not isinstance(error, DgsError):
        copy.add_note(f"On worker {worker}:\n{trace}")
    return copy
