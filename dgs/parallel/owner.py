"""Owner tasks: how a job holds Dask workers. All that rests on the internals of `distributed` is in this file.

A job keeps one seceded task on each worker, and that task's thread is the member. So Dask knows that the worker is in
use, and cancels the task when the driver goes. Members connect through Dask, to the workers' own ports and with the
cluster's TLS settings, and then take the sockets away from its event loop. Where there is no socket to take (another
protocol, or no route from the driver), the same bytes are relayed in Dask messages.
"""

import asyncio
import contextlib
import functools
import socket
import threading
import uuid
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any

from distributed import Client, get_worker, secede
from distributed.comm import connect
from distributed.core import Status

from dgs.core.errors import RunError
from dgs.core.version import VERSION
from dgs.parallel.communicator import WorkerLost
from dgs.parallel.peer import PeerCommunicator

_DIRECT_SECONDS = 3  # for the driver to reach a worker, before it goes through the scheduler
_RELAY_BYTES = 2**22
_relays: set[asyncio.Task[None]] = set()  # the event loop holds its tasks only weakly

Ask = Callable[..., Awaitable[Any]]


class OwnClient(Client):
    """A client that ends promptly and quietly."""

    def start(self, **options: Any) -> None:
        try:
            super().start(**options)
        except BaseException:
            self.status = "closed"  # or it would hang at exit, trying to close
            raise

    async def _reconnect(self) -> None:
        await self._close()  # the workers do not outlive their scheduler


def on_loop(client: Client, work: Coroutine[Any, Any, Any], on_idle: Callable[[], None]) -> Any:
    """Run `work` on the client's event loop. Until it ends, `on_idle` is called twice a second, and may raise."""
    future = asyncio.run_coroutine_threadsafe(work, client.loop.asyncio_loop)  # type: ignore[union-attr]
    finished = threading.Event()
    future.add_done_callback(lambda _: finished.set())
    try:
        while not finished.wait(0.5):
            on_idle()
        return future.result()
    finally:
        future.cancel()


async def list_workers(client: Client) -> dict[str, dict[str, Any]]:
    if client.status != "running":
        raise ConnectionError("the connection is closed")
    return (await client.scheduler.identity(n_workers=-1))["workers"]


async def measure_workers(client: Client, addresses: list[str]) -> dict[str, int]:
    """The bytes in use on each worker that answers."""
    return await client.run(
        lambda dask_worker: dask_worker.monitor.get_process_memory(), workers=addresses, on_error="ignore"
    )


class Owners:
    """The owner tasks of one team, seen from the driver."""

    def __init__(self, client: Client, addresses: list[str], check: Callable[[], None]) -> None:
        self.addresses = addresses
        self.check = check
        self._client = client
        self._job = f"dgs-{uuid.uuid4().hex}"
        boot, self._has_started = _portable_functions()
        self._futures = [
            client.submit(boot, VERSION, self._job, addresses, rank, key=(self._job, rank), workers=[at], priority=100)
            for rank, at in enumerate(addresses)
        ]

    def connect(self) -> list[socket.socket]:
        """Link the members to each other, and return the driver's connection to each."""
        connections: dict[int, socket.socket] = {}
        try:
            on_loop(self._client, self._connect(connections), self.check)
        except BaseException as error:
            self.release()
            for connection in list(connections.values()):
                connection.close()
            if isinstance(error, OSError):
                raise WorkerLost(f"a worker could not be reached ({error})") from error
            raise
        return [connections[rank] for rank in range(len(self.addresses))]

    def release(self) -> None:
        while self._futures:
            self._futures.pop().release()

    async def _connect(self, connections: dict[int, socket.socket]) -> None:
        async def reach(rank: int) -> None:
            await self._await_start(rank)
            connections[rank] = await self._dial(rank)

        sorted_index = range(len(self.addresses))
        await _all([reach(rank) for rank in sorted_index])
        await _all([self._ask(rank, action="mesh") for rank in sorted_index])

    async def _await_start(self, rank: int) -> None:
        address, future = self.addresses[rank], self._futures[rank]
        while not (await self._client.run(self._has_started, self._job, workers=[address]))[address]:
            if future.status == "finished":
                raise RunError(
                    f"worker {address} has {await future}, but this is dgs {VERSION}: "
                    "install the same version of dgs on every worker"
                )
            if future.done():
                raise WorkerLost(f"worker {address} could not start the job ({await future.exception()!r})")

    async def _dial(self, rank: int) -> socket.socket:
        address = self.addresses[rank]
        if self._client.direct_to_workers is not False and _has_socket(address):
            with contextlib.suppress(OSError):
                dialling = _dial(address, self._job, rank, self._client.connection_args)
                return await asyncio.wait_for(dialling, _DIRECT_SECONDS)
        return await _relay(functools.partial(self._ask, rank, caller=rank))

    async def _ask(self, rank: int, **message: Any) -> Any:
        return await self._client.scheduler.proxy(msg={"op": self._job, **message}, worker=self.addresses[rank])


def _portable_functions() -> tuple[Callable[..., Any], Callable[..., Any]]:
    """Nested functions are pickled by value, so these run where dgs is missing or of another version."""

    def boot(version: str, *arguments: Any) -> str:
        try:
            from dgs.core.version import VERSION as found

            if found == version:
                from dgs.parallel.owner import _Owner
        except ImportError as error:
            return f"no working dgs ({error})"
        if found == version:
            _Owner(*arguments).serve()
        return f"dgs {found}"

    async def has_started(job: str, dask_worker: Any) -> bool:
        for _ in range(100):
            if job in dask_worker.handlers:
                return True
            await asyncio.sleep(0.005)
        return False

    return boot, has_started


class _Owner:
    """An owner task, on its worker. A caller is known by its rank, and the driver by this member's own."""

    def __init__(self, job: str, addresses: list[str], rank: int) -> None:
        self._job = job
        self._addresses = addresses
        self._rank = rank
        self._worker = get_worker()
        self._task = self._worker.state.tasks[job, rank]
        self._connections: dict[int, socket.socket] = {}
        self._streams: dict[int, tuple[asyncio.StreamReader, asyncio.StreamWriter]] = {}
        self._meshed = False
        self._ready = threading.Event()

    def serve(self) -> None:
        secede()
        self._worker.handlers[self._job] = self._handle
        try:
            while not self._ready.wait(0.1):
                if not self._wanted():
                    return
            connections = [self._connections[rank] for rank in range(len(self._addresses))]
            threads = self._worker.state.nthreads
            comm = PeerCommunicator(self._rank, threads, self._worker.address, connections, self._wanted)
            with contextlib.closing(comm):
                comm.serve()
        finally:
            del self._worker.handlers[self._job]
            for connection in list(self._connections.values()):
                connection.close()
            for _, writer in list(self._streams.values()):
                self._worker.loop.add_callback(writer.close)

    def _wanted(self) -> bool:
        closing = self._worker.status in (Status.closing, Status.closed, Status.failed)
        return not closing and self._task.state in ("executing", "long-running")

    async def _handle(self, comm: Any, action: str, caller: int = 0, data: bytes = b"") -> Any:
        if action == "pull":
            return await self._streams[caller][0].read(_RELAY_BYTES)
        if action == "push":
            return await _feed(self._streams[caller][1], data)
        if action == "mesh":
            await _all([self._dial(peer) for peer in range(self._rank)])
            self._meshed = True
        elif action == "link":
            await comm.write("linked")
            self._connections[caller] = _take_socket(comm)
        elif action == "relay":
            self._connections[caller], far = socket.socketpair()
            self._streams[caller] = await asyncio.open_connection(sock=far, limit=_RELAY_BYTES)
        if self._meshed and len(self._connections) == len(self._addresses):
            self._ready.set()

    async def _dial(self, peer: int) -> None:
        address = self._addresses[peer]
        if _has_socket(address):
            self._connections[peer] = await _dial(address, self._job, self._rank, self._worker.connection_args)
        else:
            ask = getattr(self._worker.rpc(address), self._job)
            self._connections[peer] = await _relay(functools.partial(ask, caller=self._rank))


def _has_socket(address: str) -> bool:
    return address.startswith(("tcp://", "tls://"))


async def _dial(address: str, job: str, caller: int, connection_args: dict[str, Any]) -> socket.socket:
    comm = await connect(address, **connection_args)
    try:
        await comm.write({"op": job, "action": "link", "caller": caller, "reply": False})
        await comm.read()
        return _take_socket(comm)
    finally:
        comm.abort()


def _take_socket(comm: Any) -> socket.socket:
    """Neither end may send until both have done this: members stay silent until the driver's first call."""
    connection = comm.stream.socket
    comm.stream.close_fd = lambda: None
    comm.abort()
    if hasattr(socket, "TCP_USER_TIMEOUT"):  # a peer may compute for minutes before it reads
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, 0)
    return connection


async def _relay(ask: Ask) -> socket.socket:
    """A socket whose bytes travel in calls to an owner's handler."""
    await ask(action="relay")
    near, far = socket.socketpair()
    reader, writer = await asyncio.open_connection(sock=far, limit=_RELAY_BYTES)

    async def push() -> None:
        with contextlib.closing(writer), contextlib.suppress(Exception):
            while not reader.at_eof():
                await ask(action="push", data=await reader.read(_RELAY_BYTES))
            await pulling

    async def pull() -> None:
        with contextlib.closing(writer), contextlib.suppress(Exception):  # any failure shows as a closed socket
            while data := await ask(action="pull"):
                await _feed(writer, data)

    pulling = asyncio.create_task(pull())
    for task in (pulling, asyncio.create_task(push())):
        _relays.add(task)
        task.add_done_callback(_relays.discard)
    return near


async def _feed(writer: asyncio.StreamWriter, data: bytes) -> None:
    with contextlib.suppress(OSError):  # the reading side sees the closed socket
        if data:
            writer.write(data)
            await writer.drain()
        else:
            writer.write_eof()


async def _all(work: list[Coroutine[Any, Any, Any]]) -> None:
    """Run side by side. The first failure cancels the rest."""
    tasks = [asyncio.create_task(each) for each in work]
    try:
        await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()
