import asyncio

import numpy as np
import pyarrow as pa
import pytest
from distributed.comm import connect, listen

from dgs.parallel.messages import Kind, Message, read, write


def delivered(*values):
    """Through one of Dask's connections."""

    async def send(connection):
        for call, value in enumerate(values):
            await write(connection, Message.of(Kind.VALUE, value, call))
        await connection.close()

    async def receive():
        async with listen("tcp://127.0.0.1:0", send) as listener:
            connection = await connect(listener.contact_address)
            messages = [await read(connection) for _ in values]
            with pytest.raises(OSError):
                await read(connection)
            return messages

    messages = asyncio.run(receive())
    assert [message.call for message in messages] == list(range(len(values)))
    return [message.take_value() for message in messages]


def test_arrays_of_every_layout_arrive_whole_and_in_order():
    table = np.random.default_rng(0).random((3000, 200))
    arrays = [table, table.T, table[::2, 3:9], table[:0], table[0], table.astype(np.float32)]
    *separately, together = delivered(*arrays, arrays)
    for sent, received in zip(2 * arrays, separately + together, strict=True):
        np.testing.assert_array_equal(received, sent, strict=True)
        assert received.flags.aligned and received.flags.writeable


def test_a_message_shares_large_arrays_until_it_is_copied():
    array = np.arange(100_000)
    for value in (array, pa.array(array)):
        message = Message.of(Kind.VALUE, value)
        assert np.shares_memory(message.buffers[0], array)
        assert not np.shares_memory(message.copy().buffers[0], array)


@pytest.mark.parametrize("kind", [pa.int64(), pa.large_string()])
def test_an_arrow_slice_leaves_its_parent_behind(kind):
    piece = pa.array(range(100_000)).cast(kind)[500:510]
    for value in (piece, pa.chunked_array([piece]), pa.table({"node": piece})):
        assert Message.of(Kind.VALUE, value).nbytes < 1000
        assert delivered(value) == [value]
