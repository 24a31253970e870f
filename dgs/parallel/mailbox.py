"""A task's messages, between the thread that computes and the event loop of its Dask worker.

The job adds one handler to the worker, so its traffic uses the worker's own port and security settings. A rank connects
to another when it first expects a message from it, and the handler there streams that rank's outbox. The event loop
keeps reading while the task computes, so no sender waits for a receiver.
"""

import asyncio
import contextlib
import queue
import threading
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence

from distributed import Worker
from distributed.comm import Comm, connect

from dgs.parallel.messages import DRIVER, Kind, Message, read, write

_POLL_SECONDS = 0.2


class Cancelled(BaseException):
    """The driver has gone, or has closed the group."""


class Mailbox:
    def __init__(self, worker: Worker, job: str, is_cancelled: Callable[[], bool]) -> None:
        self._worker = worker
        self._loop: asyncio.AbstractEventLoop = worker.loop.asyncio_loop  # type: ignore[attr-defined]
        self._job = job
        self._is_cancelled = is_cancelled
        self._inboxes: dict[int, queue.SimpleQueue[Message]] = {DRIVER: queue.SimpleQueue()}
        self._driver_left = False
        self._posted = threading.Lock()
        # Only the event loop touches these.
        self._outboxes: dict[int, asyncio.Queue[Message]] = defaultdict(asyncio.Queue)
        self._readers: list[asyncio.Task[None]] = []
        self._closed = asyncio.Event()
        worker.handlers[job] = self._handle

    def subscribe(self, source: int, address: str, rank: int) -> None:
        """Have the messages of `source` for this `rank` delivered from now on."""
        if source not in self._inboxes:
            self._inboxes[source] = queue.SimpleQueue()
            self._loop.call_soon_threadsafe(
                lambda: self._readers.append(asyncio.create_task(self._read_peer(source, address, rank)))
            )

    def exchange(self, outgoing: Mapping[int, Message], sources: Sequence[int], call: int) -> list[Message]:
        """Send, and return the next message of `call` from each source, up to the first that is no value."""
        if outgoing:
            self._posted.acquire()
            self._loop.call_soon_threadsafe(self._post, outgoing)
        messages = []
        for source in sources:
            while (message := self.receive(source)).call < call and message.kind != Kind.CLOSED:
                pass  # left over from a call that failed
            messages.append(message)
            if message.kind != Kind.VALUE:
                break
        # The event loop gets its turn now: a long computation that holds the GIL would keep the receivers waiting.
        while not self._posted.acquire(timeout=_POLL_SECONDS):
            self.check_cancelled()
        self._posted.release()
        return messages

    def receive(self, source: int) -> Message:
        while True:
            self.check_cancelled()
            try:
                return self._inboxes[source].get(timeout=_POLL_SECONDS)
            except queue.Empty:
                pass

    def check_cancelled(self) -> None:
        if self._driver_left or self._is_cancelled():
            raise Cancelled

    def close(self) -> None:
        with contextlib.suppress(RuntimeError):  # the worker's loop has ended
            self._loop.call_soon_threadsafe(self._close)

    def _post(self, outgoing: Mapping[int, Message]) -> None:
        for target, message in outgoing.items():
            self._outboxes[target].put_nowait(message)
        self._loop.call_soon(self._posted.release)  # after the writers that the outboxes have just woken

    def _close(self) -> None:
        del self._worker.handlers[self._job]
        for reader in self._readers:
            reader.cancel()
        for outbox in self._outboxes.values():
            outbox.put_nowait(Message.of(Kind.CLOSED))
        self._outboxes.clear()
        self._inboxes.clear()
        self._closed.set()

    async def _handle(self, comm: Comm | None, caller: int, request: Message | None = None) -> Message | None:
        """Serve a caller on its connection. A driver with no route here has none, and asks for each reply."""
        outbox = self._outboxes[caller]
        if comm is None:
            if request is not None:
                self._from_driver(request)
            if self._driver_left:
                await self._closed.wait()
                return Message.of(Kind.CLOSED)
            return await outbox.get()
        comm.allow_offload = False
        if caller == DRIVER:
            self._readers.append(asyncio.create_task(self._read_driver(comm)))
        with contextlib.suppress(OSError):
            while (message := await outbox.get()).kind != Kind.CLOSED:
                await write(comm, message)
                del message
        comm.abort()
        return None

    def _from_driver(self, message: Message) -> None:
        if message.kind != Kind.CLOSED:
            self._inboxes[DRIVER].put(message)
            return
        self._driver_left = True
        for inbox in list(self._inboxes.values()):
            inbox.put(message)

    async def _read_driver(self, connection: Comm) -> None:
        try:
            while not self._driver_left:
                self._from_driver(await read(connection))
        except Exception:
            self._from_driver(Message.of(Kind.CLOSED))

    async def _read_peer(self, source: int, address: str, rank: int) -> None:
        inbox = self._inboxes[source]
        try:
            connection = await connect(address, **self._worker.security.get_connection_args("worker"))
            try:
                connection.allow_offload = False
                await connection.write({"op": self._job, "caller": rank})
                while True:
                    inbox.put(await read(connection))
            finally:
                connection.abort()
        except Exception as error:
            inbox.put(Message.of(Kind.CLOSED, repr(error)))
