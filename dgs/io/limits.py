"""Sizes that are refused before any work starts."""

import psutil

from dgs.core.errors import InputError

MAX_NODES = 2**31 - 1
_BYTES_PER_NODE = 48  # the least that the driver needs to number and place a node


def memory() -> int:
    return int(psutil.virtual_memory().total)


def check_memory(place: str, what: str, need: float, way_out: str) -> None:
    if need > memory():
        raise InputError(
            f"{place}: {what} need {need / 2**30:,.0f} GiB, and this machine has {memory() / 2**30:,.0f}; {way_out}"
        )


def check_nodes(place: str, nodes: int) -> None:
    if nodes > MAX_NODES:
        raise InputError(f"{place}: {nodes:,} nodes are more than the limit of {MAX_NODES:,}")
    check_memory(place, f"{nodes:,} nodes", nodes * _BYTES_PER_NODE, "check the count, or use a larger machine")
