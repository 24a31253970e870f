import numpy as np
import pytest

from dgs.parallel.halo import Halo, shuffle
from dgs.parallel.partition import RowPartition
from tests.simulated import SimulatedGroup

SIZES = [1, 2, 3, 5, 8, 13]


def every_collective(comm):
    rank, root = comm.rank, comm.rank == 0
    return {
        "bcast": comm.bcast("news" if root else None),
        "gather": comm.gather(rank),
        "scatter": comm.scatter([10 * r for r in range(comm.size)] if root else None),
        "allgather": comm.allgather(-rank),
        "root": comm.apply_on_root(rank, sum),
        "max": comm.allreduce_max(np.array([rank, -rank])).tolist(),
        "alltoall": comm.alltoall([(rank, r) if (rank + r) % 3 else None for r in range(comm.size)]),
    }


@pytest.mark.parametrize("size", SIZES)
def test_collectives(size):
    ranks = list(range(size))
    for rank, result in enumerate(SimulatedGroup(size).run(every_collective)):
        assert result == {
            "bcast": "news",
            "gather": [] if rank else ranks,
            "scatter": 10 * rank,
            "allgather": [-r for r in ranks],
            "root": sum(ranks),
            "max": [size - 1, 0],
            "alltoall": [(r, rank) if (rank + r) % 3 else None for r in ranks],
        }


def mixed_alltoall(comm):
    """Nothing, a small array or a large one, by the sum of the two ranks."""

    def value(source, target):
        length = [0, 3, 10_000][(source + target) % 3]
        return np.full(length, 100 * source + target) if length else None

    received = comm.alltoall([value(comm.rank, target) for target in range(comm.size)])
    return all(np.array_equal(got, value(source, comm.rank)) for source, got in enumerate(received))


@pytest.mark.parametrize("size", SIZES)
def test_small_and_large_values_mix_in_an_alltoall(size):
    assert all(SimulatedGroup(size).run(mixed_alltoall))


def block_sum(comm, parts):
    return comm.allreduce_blocks([parts[b] for b in RowPartition.even(70, len(parts)).blocks_of(comm)])


@pytest.mark.parametrize("size", SIZES)
def test_a_sum_over_blocks_runs_left_to_right_on_any_group(size):
    rng = np.random.default_rng(0)
    parts = rng.normal(size=(7, 50)) * 10.0 ** rng.integers(-8, 8, size=(7, 50))
    for total in SimulatedGroup(size).run(block_sum, parts):
        assert np.array_equal(total, np.add.accumulate(parts)[-1])


def path_step(comm, partition):
    """Returns the ghosts' values on a path, and how many messages their update took."""
    rows = np.array(partition.rows_of(comm), int)
    columns = np.clip(np.concatenate([rows - 1, rows + 1]), 0, partition.rows - 1)
    offsets = partition.row_offsets(comm.size)
    halo = Halo(comm, offsets, columns)
    before = comm.messages
    values = halo.extend(2.0 * rows)
    sent = comm.messages - before
    assert np.array_equal(values[halo.columns], 2.0 * columns)
    assert len(shuffle(comm, offsets, columns)[0]) == len(columns)
    assert len(shuffle(comm, offsets, np.arange(partition.rows))[0]) == comm.size * len(rows)
    comm.allreduce_blocks([1.0] * len(partition.blocks_of(comm)))
    return sent


@pytest.mark.parametrize(("rows", "workers"), [(5000, 4), (13_000, 8), (13_000, 12), (2_000_000, 32)])
def test_every_worker_holds_rows(rows, workers):
    assert np.diff(RowPartition.even(rows).row_offsets(workers)).min() > 0


def test_a_halo_reaches_only_neighbours():
    assert SimulatedGroup(6).run(path_step, RowPartition.even(30, 3)) == [1, 0, 2, 0, 1, 0]


def test_messages_grow_at_most_twofold_from_8_to_32_workers():
    busiest = []
    for size in (8, 32):
        workers = SimulatedGroup(size)
        workers.run(path_step, RowPartition.even(960, 96))
        busiest.append(max(workers.traffic().messages))
    assert busiest[0] < busiest[1] <= 2 * busiest[0]
