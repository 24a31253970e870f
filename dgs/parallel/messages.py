"""The messages of a job, in a form that Dask's connections carry.

A value is pickled by the thread that computes, not by the event loop: an object that fails to pickle or to load is
then an error of the call, and the connection survives it.
"""

import enum
import io
import pickle
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from distributed.comm import Comm
from distributed.protocol import to_serialize

DRIVER = -1  # in place of a rank
_IN_BAND_BYTES = 2**18  # below this, a copy costs less than a frame of its own
_MSGPACK_BYTES = 2**23  # msgpack copies a value, and limits its size


class Kind(enum.IntEnum):
    VALUE = 0
    PROGRESS = 1
    ERROR = 2
    ABORTED = 3  # the sender has left the call early
    CLOSED = 4  # the sender's task has ended, or the connection to it


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        # A slice of an Arrow array would take all of its parent along.
        if isinstance(value, pa.Array) and value.get_total_buffer_size() > value.nbytes + 64:
            return pa.concat_arrays([value]).__reduce__()
        return NotImplemented


class Message(NamedTuple):
    kind: int
    call: int  # the number of the driver's call that it belongs to
    body: bytes
    buffers: list[np.ndarray]

    @classmethod
    def of(cls, kind: Kind, value: Any = None, call: int = 0) -> "Message":
        """The message shares the memory of the large arrays in `value`."""
        buffers = []

        def in_band(buffer: pickle.PickleBuffer) -> bool:
            raw = buffer.raw()
            if len(raw) >= _IN_BAND_BYTES:
                buffers.append(np.frombuffer(raw, np.uint8))
            return len(raw) < _IN_BAND_BYTES

        body = io.BytesIO()
        _Pickler(body, protocol=5, buffer_callback=in_band).dump(value)
        return cls(int(kind), call, body.getvalue(), buffers)

    @property
    def nbytes(self) -> int:
        return len(self.body) + sum(map(len, self.buffers))

    def copy(self) -> "Message":
        return self._replace(buffers=[buffer.copy() for buffer in self.buffers]) if self.buffers else self

    def take_value(self) -> Any:
        """Unpickle, which empties the buffers. They are copied one by one, since Dask does not align them."""
        aligned = [self.buffers.pop().copy() for _ in range(len(self.buffers))]
        return pickle.loads(self.body, buffers=aligned[::-1])


async def write(connection: Comm, message: Message) -> None:
    body = message.body if len(message.body) < _MSGPACK_BYTES else to_serialize(message.body)
    await connection.write([message.kind, message.call, body, *map(to_serialize, message.buffers)])


async def read(connection: Comm) -> Message:
    fields = await connection.read()
    if fields is None:  # Dask's answer for a handler that is gone
        raise ConnectionError("the job's task has ended")
    kind, call, body, *buffers = fields
    return Message(kind, call, body, buffers)
