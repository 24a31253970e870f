"""A group of several ranks inside one process: the collectives of a cluster without its start-up time."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from queue import SimpleQueue

import numpy as np
import pyarrow as pa

from dgs.parallel.blas import single_threaded_blas
from dgs.parallel.blocks import Block, Blocks
from dgs.parallel.communicator import Communicator, WorkerGroup
from dgs.parallel.partition import RowPartition


def copied(value):
    return pickle.loads(pickle.dumps(value))


class SourceReturned(Exception):
    pass


class SimulatedCommunicator(Communicator):
    def __init__(self, rank, workers):
        super().__init__(rank, workers.size, threads=1)
        self.workers = workers

    def _sendrecv(self, outgoing, sources):
        for rank, value in outgoing.items():
            self.workers.mail[self.rank, rank].put(pickle.dumps(value))
        messages = []
        for rank in sources:
            messages.append(self.workers.mail[rank, self.rank].get())
            if messages[-1] is None:
                raise SourceReturned(f"rank {self.rank} waits for rank {rank}, which has left the call")
        return [pickle.loads(message) for message in messages]

    def progress(self, message):
        pass


class SimulatedGroup(WorkerGroup):
    def __init__(self, size):
        self.size = size
        self.members = [SimulatedCommunicator(rank, self) for rank in range(size)]

    def run_each(self, function, arguments):
        self.mail = {(source, target): SimpleQueue() for source in range(self.size) for target in range(self.size)}

        def call(comm):
            try:
                with single_threaded_blas():
                    return copied(copied(function)(comm, *copied(arguments[comm.rank])))
            finally:
                for rank in range(self.size):
                    self.mail[comm.rank, rank].put(None)

        with ThreadPoolExecutor(self.size) as pool:
            futures = [pool.submit(call, comm) for comm in self.members]
        if errors := [future.exception() for future in futures if future.exception()]:
            raise min(errors, key=lambda error: isinstance(error, SourceReturned))
        assert all(box.qsize() == 1 for box in self.mail.values()), "a message was sent and never received"
        return [future.result() for future in futures]

    def close(self):
        for comm in self.members:
            comm.close()


def itself(block):
    return block


def blocks_of(workers, u, count=3, adjacency=None):
    """The rows of `u` as `count` blocks, with ids 0 to N - 1."""
    partition = RowPartition.even(len(u), count)
    blocks = []
    for index, (start, stop) in enumerate(zip(partition.starts[:-1], partition.starts[1:], strict=True)):
        sorted_index = np.arange(start, stop)
        rows = None if adjacency is None else adjacency[start:stop]
        blocks.append(
            Block(index, int(start), pa.array(sorted_index), sorted_index, rows, u=np.array(u[start:stop], order="C"))
        )
    return Blocks.build(workers, partition, itself, blocks)
