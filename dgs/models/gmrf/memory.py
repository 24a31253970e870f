"""How many systems the sparse model solves at once, and the memory that this takes."""

from dgs.linalg.alignment import LANES

_BATCH_ENTRIES = 400_000  # nodes times systems; beyond this, a wider batch is no faster
_WIDEST_BATCH = 128
_DOUBLE_PRECISION_NODES = 50_000


def widest_batch(nodes: int) -> int:
    return max(LANES, min(_WIDEST_BATCH, _BATCH_ENTRIES // nodes // LANES * LANES))


def works_in_single_precision(nodes: int) -> bool:
    return nodes > _DOUBLE_PRECISION_NODES


def padded(systems: int) -> int:
    return -(-systems // LANES) * LANES
