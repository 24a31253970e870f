"""How many systems the sparse model solves at once, and the memory that this takes."""

from dgs.linalg.alignment import LANES

_BATCH_ENTRIES = 400_000  # nodes times systems; beyond this, a wider batch is no faster
_WIDEST_BATCH = 128
_DOUBLE_PRECISION_NODES = 50_000
_LARGEST_SINGLE_PRECISION_DEGREE = 1000  # the rounding errors of a hub's many equal terms add up, and derail CG


def widest_batch(nodes: int) -> int:
    return max(LANES, min(_WIDEST_BATCH, _BATCH_ENTRIES // nodes // LANES * LANES))


def works_in_single_precision(nodes: int, max_degree: int = 0) -> bool:
    return nodes > _DOUBLE_PRECISION_NODES and max_degree <= _LARGEST_SINGLE_PRECISION_DEGREE


def padded(systems: int) -> int:
    return -(-systems // LANES) * LANES
