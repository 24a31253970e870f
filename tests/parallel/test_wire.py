import socket

import numpy as np
import pyarrow as pa
import pytest

from dgs.parallel.wire import Link, Switchboard, encode


def delivered(*values):
    near, far = socket.socketpair()
    with near, far:
        sender, receiver = Link(near), Link(far)
        for tag, value in enumerate(values):
            sender.send(encode(tag, value))
        Switchboard([sender, receiver], lambda: None).wait(lambda: len(receiver.inbox) == len(values))
    assert [message.tag for message in receiver.inbox] == list(range(len(values)))
    return [message.decode() for message in receiver.inbox]


def test_arrays_of_every_layout_arrive_whole_and_in_order():
    table = np.random.default_rng(0).random((3000, 200))
    arrays = [table, table.T, table[::2, 3:9], table[:0], table[0], table.astype(np.float32)]
    for sent, received in zip(arrays, delivered(*arrays), strict=True):
        np.testing.assert_array_equal(received, sent, strict=True)
        assert received.flags.aligned and received.flags.writeable


def test_large_arrays_are_not_copied():
    array = np.arange(100_000)
    for value in (array, pa.array(array)):
        assert np.shares_memory(np.asarray(encode(0, value)[1]), array)


@pytest.mark.parametrize("kind", [pa.int64(), pa.large_string()])
def test_an_arrow_slice_leaves_its_parent_behind(kind):
    piece = pa.array(range(100_000)).cast(kind)[500:510]
    for value in (piece, pa.chunked_array([piece]), pa.table({"node": piece})):
        assert sum(map(len, encode(0, value))) < 1000
        assert delivered(value) == [value]


def test_a_connection_that_ends_inside_a_message_delivers_nothing():
    near, far = socket.socketpair()
    with near:
        near.sendall(encode(0, "text")[0][:-1])
    with far:
        link = Link(far)
        link.read()
    assert link.broken and not link.inbox
