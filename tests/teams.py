"""A team of several members inside one process: the collectives of a cluster without its start-up time."""

import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyarrow as pa

from dgs.runtime.blas import single_threaded_blas
from dgs.runtime.blocks import Block, Blocks
from dgs.runtime.layout import Layout
from dgs.runtime.team import Member, Team


def copied(value):
    return pickle.loads(pickle.dumps(value))


class SimulatedMember(Member):
    def __init__(self, rank, team):
        super().__init__(rank, team.size, threads=1)
        self.team = team

    def exchange(self, outgoing):
        self.team.mail[self.rank] = [copied(value) for value in outgoing]
        self.team.barrier.wait()
        received = [sent[self.rank] for sent in self.team.mail]
        self.team.barrier.wait()
        return received

    def progress(self, message):
        pass


class SimulatedTeam(Team):
    def __init__(self, size):
        self.size = size
        self.mail = [None] * size
        self.members = [SimulatedMember(rank, self) for rank in range(size)]

    def run_each(self, function, arguments):
        self.barrier = threading.Barrier(self.size)

        def call(member):
            try:
                return copied(copied(function)(member, *copied(arguments[member.rank])))
            except BaseException:
                self.barrier.abort()
                raise

        with single_threaded_blas(), ThreadPoolExecutor(self.size) as pool:
            futures = [pool.submit(call, member) for member in self.members]
        for future in futures:
            if future.exception() and not isinstance(future.exception(), threading.BrokenBarrierError):
                raise future.exception()
        return [future.result() for future in futures]

    def close(self):
        for member in self.members:
            member.close()


def itself(block):
    return block


def blocks_of(team, u, count=3, adjacency=None):
    """The rows of `u` as `count` blocks, with ids 0 to N - 1."""
    layout = Layout.even(len(u), count)
    blocks = []
    for index, (start, stop) in enumerate(zip(layout.starts[:-1], layout.starts[1:], strict=True)):
        ranks = np.arange(start, stop)
        rows = None if adjacency is None else adjacency[start:stop]
        blocks.append(Block(index, int(start), pa.array(ranks), ranks, rows, u=np.array(u[start:stop], order="C")))
    return Blocks.build(team, layout, itself, blocks)
