"""Pickled messages over sockets, driven by the thread that computes: no event loop stands between two members."""

import contextlib
import io
import pickle
import selectors
import socket
import ssl
import struct
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

_HEADER = struct.Struct("<qQQ")  # tag, bytes of pickle, number of buffers; then the buffers' sizes
_SMALL_BYTES = 16384  # below this, a copy costs less than a system call
_SEND_BYTES = 2**26
_WOULD_BLOCK = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)
_IDLE_SECONDS = 0.5


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        # A slice of an Arrow array would take all of its parent along.
        if isinstance(value, pa.Array) and value.get_total_buffer_size() > value.nbytes + 64:
            return pa.concat_arrays([value]).__reduce__()
        return NotImplemented


def encode(tag: int, value: Any) -> list[memoryview]:
    """The frames of a message. Large arrays are not copied."""
    buffers: list[memoryview] = []

    def in_band(buffer: pickle.PickleBuffer) -> bool:
        raw = buffer.raw()
        if len(raw) >= _SMALL_BYTES:
            buffers.append(raw)
        return len(raw) < _SMALL_BYTES

    body = io.BytesIO()
    _Pickler(body, protocol=5, buffer_callback=in_band).dump(value)
    header = _HEADER.pack(tag, body.tell(), len(buffers)) + struct.pack(f"<{len(buffers)}Q", *map(len, buffers))
    return [memoryview(header + body.getbuffer()), *buffers]


class Message(NamedTuple):
    tag: int
    body: memoryview
    buffers: list[np.ndarray]

    def decode(self) -> Any:
        return pickle.loads(self.body, buffers=self.buffers)


class Link:
    """One end of a connection, which never blocks. Messages arrive in the order in which they were sent."""

    def __init__(self, connection: socket.socket) -> None:
        connection.setblocking(False)
        self.socket = connection
        self.inbox: deque[Message] = deque()
        self.outbox: deque[memoryview] = deque()
        self.broken = False
        self.bytes_sent = 0
        self._spaces = _spaces_to_fill(self.inbox)
        self._space = next(self._spaces)

    def send(self, frames: list[memoryview]) -> None:
        self.bytes_sent += sum(map(len, frames))
        self.outbox.extend(frames)
        self.write()

    def write(self) -> None:
        try:
            while self.outbox:
                sent = self.socket.send(self.outbox[0][:_SEND_BYTES])
                if rest := self.outbox.popleft()[sent:]:
                    self.outbox.appendleft(rest)
        except _WOULD_BLOCK:
            pass
        except OSError:
            self.broken = True

    def read(self) -> None:
        try:
            while count := self.socket.recv_into(self._space[:_SEND_BYTES]):
                self._space = self._space[count:] or next(self._spaces)
        except _WOULD_BLOCK:
            return
        except OSError:
            pass
        except MemoryError:
            self.broken = True
            raise
        self.broken = True


def _spaces_to_fill(inbox: deque[Message]) -> Generator[memoryview, None, None]:
    """Yields the memory that the next bytes belong in, and delivers each message once it is whole."""
    header = bytearray(_HEADER.size)
    while True:
        yield memoryview(header)
        tag, length, count = _HEADER.unpack(header)
        body = memoryview(bytearray(8 * count + length))
        yield body
        buffers = [np.empty(size, np.uint8) for size in struct.unpack_from(f"<{count}Q", body)]
        yield from (buffer.data for buffer in buffers)
        inbox.append(Message(tag, body[8 * count :], buffers))
        del body, buffers


class Switchboard:
    """Moves bytes on all links at once, so that two ends that both send much never wait for each other."""

    def __init__(self, links: Iterable[Link], on_idle: Callable[[], None]) -> None:
        self._on_idle = on_idle
        self._events = dict.fromkeys(links, selectors.EVENT_READ)
        self._selector = getattr(selectors, "PollSelector", selectors.SelectSelector)()
        for link, events in self._events.items():
            self._selector.register(link.socket, events, link)

    def wait(self, done: Callable[[], object]) -> None:
        """Until `done()` is true. Either it or `on_idle`, which is called during silence, may raise."""
        while not done():
            self._update_interests()
            ready = self._selector.select(_IDLE_SECONDS)
            for key, events in ready:
                if events & selectors.EVENT_READ:
                    key.data.read()
                if events & selectors.EVENT_WRITE:
                    key.data.write()
            if not ready:
                self._on_idle()

    def _update_interests(self) -> None:
        for link, events in list(self._events.items()):
            wanted = selectors.EVENT_READ | (selectors.EVENT_WRITE if link.outbox else 0)
            if link.broken:
                self._selector.unregister(link.socket)
                del self._events[link]
            elif wanted != events:
                self._selector.modify(link.socket, wanted, link)
                self._events[link] = wanted


def hang_up(connections: list[socket.socket], patience: float) -> None:
    """Close, after waiting up to `patience` seconds for the other ends to close too."""
    deadline = time.monotonic() + patience
    for connection in connections:
        with contextlib.suppress(OSError):
            connection.shutdown(socket.SHUT_WR)
    for connection in connections:
        with connection, contextlib.suppress(OSError):
            while (left := deadline - time.monotonic()) > 0:
                connection.settimeout(left)
                if not connection.recv(2**20):
                    break
