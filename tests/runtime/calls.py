"""Functions for members to run."""

import os
import signal
import time
from pathlib import Path

import numpy as np


def greet(member):
    return member.exchange([(member.rank, peer) for peer in range(member.size)])


def greetings(size):
    return [[(sender, receiver) for sender in range(size)] for receiver in range(size)]


def process_id(member):
    return os.getpid()


def keep(member, value):
    member.state["kept"] = value


def kept(member):
    return member.state["kept"]


def shared_sums(member, length):
    return [float(array.sum()) for array in member.share(np.full(length, member.rank + 1.0))]


def fail(member, errors):
    member.share(None)
    if member.rank in errors:
        raise errors[member.rank]
    member.share(None)


def suffer(member, rank, number):
    if member.rank == rank:
        os.kill(os.getpid(), number)
    member.share(None)


def kill(team, rank=1):
    team.run(suffer, rank, signal.SIGKILL)


def report_then_await(member, path):
    member.progress(f"from {member.rank}")
    while not Path(path).exists():
        time.sleep(0.01)


def exchange_for_ever(member):
    member.state["kept"] = np.ones(1000)
    member.progress("started")
    while True:
        member.share(None)
        time.sleep(0.01)


def hoard(member, size):
    member.state["kept"] = np.ones(size, np.uint8)
    time.sleep(60)
