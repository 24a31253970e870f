"""Sizes that are refused before any work starts."""

from dgs.core.errors import InputError
from dgs.parallel.machine import memory_limit

MAX_NODES = 2**31 - 1
_BYTES_PER_NODE = 48  # the least that the driver needs to number and place a node


def memory(limit: int | None = None) -> int:
    return limit or memory_limit()


def format_bytes(size: float) -> str:
    return f"{size / 2**30:,.1f} GiB" if size >= 2**30 else f"{size / 2**20:,.1f} MiB"


def check_memory(place: str, what: str, need: float, way_out: str, limit: int | None = None) -> None:
    if need > (allowed := memory(limit)):
        raise InputError(
            f"{place}: {what} need {format_bytes(need)} of memory, and the limit is {format_bytes(allowed)}; {way_out}"
        )


def check_nodes(place: str, nodes: int, limit: int | None = None) -> None:
    if nodes > MAX_NODES:
        raise InputError(f"{place}: the header declares {nodes:,} nodes, more than the limit of {MAX_NODES:,}")
    what = f"the {nodes:,} nodes that the header declares"
    check_memory(place, what, nodes * _BYTES_PER_NODE, "check the count, or allow more memory", limit)
