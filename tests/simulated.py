"""A team of several members inside one process: the collectives of a cluster without its start-up time."""

import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyarrow as pa

from dgs.parallel.blas import single_threaded_blas
from dgs.parallel.blocks import Block, Blocks
from dgs.parallel.communicator import Communicator, WorkerGroup
from dgs.parallel.partition import RowPartition


def copied(value):
    return pickle.loads(pickle.dumps(value))


class SimulatedCommunicator(Communicator):
    def __init__(self, rank, workers):
        super().__init__(rank, workers.size, threads=1)
        self.workers = workers

    def alltoall(self, outgoing):
        self.workers.mail[self.rank] = [copied(value) for value in outgoing]
        self.workers.barrier.wait()
        received = [sent[self.rank] for sent in self.workers.mail]
        self.workers.barrier.wait()
        return received

    def progress(self, message):
        pass


class SimulatedGroup(WorkerGroup):
    def __init__(self, size):
        self.size = size
        self.mail = [None] * size
        self.members = [SimulatedCommunicator(rank, self) for rank in range(size)]

    def run_each(self, function, arguments):
        self.barrier = threading.Barrier(self.size)

        def call(comm):
            try:
                return copied(copied(function)(comm, *copied(arguments[comm.rank])))
            except BaseException:
                self.barrier.abort()
                raise

        with single_threaded_blas(), ThreadPoolExecutor(self.size) as pool:
            futures = [pool.submit(call, comm) for comm in self.members]
        for future in futures:
            if future.exception() and not isinstance(future.exception(), threading.BrokenBarrierError):
                raise future.exception()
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
