"""Functions for workers to run."""

import os
import signal
import time
from pathlib import Path

import numpy as np
import psutil


def greet(comm):
    return comm.alltoall([(comm.rank, peer) for peer in range(comm.size)])


def greetings(size):
    return [[(sender, receiver) for sender in range(size)] for receiver in range(size)]


def process_id(comm):
    return os.getpid()


def keep(comm, value):
    comm.state.put([value])


def kept(comm):
    return comm.state[list][0]


def shared_sums(comm, length):
    return [float(array.sum()) for array in comm.allgather(np.full(length, comm.rank + 1.0))]


def fail(comm, errors):
    comm.allgather(None)
    if comm.rank in errors:
        raise errors[comm.rank]
    comm.allgather(None)


def suffer(comm, rank, number):
    if comm.rank == rank:
        os.kill(os.getpid(), number)
    comm.allgather(None)


def kill(workers, rank=1):
    workers.run(suffer, rank, signal.SIGKILL)


def report_then_await(comm, path):
    comm.progress(f"from {comm.rank}")
    while not Path(path).exists():
        time.sleep(0.01)


def exchange_for_ever(comm):
    comm.state.put([np.ones(1000)])
    comm.progress("started")
    while True:
        comm.allgather(None)
        time.sleep(0.01)


def resources():
    return psutil.Process().memory_info().rss, psutil.Process().num_fds()


def hoard(comm, size):
    comm.state.put([np.ones(size, np.uint8)])
    time.sleep(60)
