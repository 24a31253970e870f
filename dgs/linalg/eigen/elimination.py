"""Exact elimination of low-degree nodes, which shrinks road-like graphs many times over.

Each round removes an independent set and joins each removed node's neighbours to each other (a Schur complement).
Nodes with an edge to another block stay, so the rounds and the substitutions need no halo.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import csr_array

from dgs.core.compile import kernel
from dgs.linalg.eigen.substitution import Factor, Substitution
from dgs.linalg.multigrid.forced_points import forced_c_points
from dgs.linalg.pencil import Pencil, join

_MAX_DEGREE = 8
_WORTHWHILE_FIRST_ROUND = 0.2  # share of the nodes; a level of its own has a cost
_WORTHWHILE_ROUND = 0.06


@dataclass(eq=False)
class _Remainder:
    """What is left of one block. Rows and columns keep the numbers that they have in the pencil."""

    first: int
    count: int
    rows: np.ndarray
    indptr: np.ndarray
    columns: np.ndarray
    weights: np.ndarray
    diagonal: np.ndarray
    mass: np.ndarray
    rounds: list[tuple[np.ndarray, ...]] = field(default_factory=list)

    def choose(self, protected: np.ndarray) -> np.ndarray:
        return _independent_set(self.first, self.count, self.rows, self.indptr, self.columns, ~protected)

    def remove(self, chosen: np.ndarray) -> None:
        graph = (self.rows, self.indptr, self.columns, self.weights, self.diagonal, self.mass)
        self.rounds.append(_record(chosen, *graph))
        remainder = _schur_complement(self.first, self.count, chosen, *graph)
        self.rows, self.indptr, self.columns, self.weights, self.diagonal, self.mass = remainder

    def factor(self) -> Factor:
        rows, degrees, neighbours, shares, pivots, masses = map(np.concatenate, zip(*self.rounds, strict=True))
        self.rounds.clear()
        indptr = np.cumulative_sum(degrees, dtype=np.int32, include_initial=True)
        return Factor(
            rows - self.first, indptr, neighbours - self.first, shares, pivots, masses, self.rows - self.first
        )


def eliminate(pencil: Pencil, protected: int, smallest: int) -> Substitution | None:
    """Collective: rounds while they pay and more than `smallest` nodes remain; None if not even one does."""
    comm = pencil.comm
    remainders = pencil.each_block(_whole_block, pencil)
    left = pencil.partition.rows
    while left > smallest:
        loosest = forced_c_points(comm, [(part.rows, part.diagonal, part.mass) for part in remainders], protected)
        chosen = comm.map(lambda pair: pair[0].choose(pair[1]), zip(remainders, loosest, strict=True))
        count = sum(comm.allgather(sum(int(np.count_nonzero(marks)) for marks in chosen)))
        if count < left * (_WORTHWHILE_ROUND if left < pencil.partition.rows else _WORTHWHILE_FIRST_ROUND):
            break
        comm.map(lambda pair: pair[0].remove(pair[1]), zip(remainders, chosen, strict=True))
        left -= count
    if left == pencil.partition.rows:
        return None
    return Substitution(_reduced_pencil(pencil, remainders), comm.map(_Remainder.factor, remainders))


def _reduced_pencil(fine: Pencil, remainders: list[_Remainder]) -> Pencil:
    partition = fine.partition_of([len(part.rows) for part in remainders])
    kept = join([part.rows for part in remainders], np.int32) - fine.first
    rows = partition.rows_of(fine.comm)
    numbers = np.empty(fine.halo.owned, np.int32)
    numbers[kept] = np.arange(rows.start, rows.stop)
    numbers = fine.halo.extend(numbers)

    def renumber(part: _Remainder) -> csr_array:
        columns = numbers[fine.halo.locate(part.columns)]
        return csr_array((part.weights, columns, part.indptr), (len(part.rows), partition.rows))

    assert fine.components is not None
    mass = join([part.mass for part in remainders])
    return Pencil.laplacian(fine.comm, partition, fine.comm.map(renumber, remainders), mass, fine.components[kept])


def _whole_block(start: int, stop: int, pencil: Pencil) -> _Remainder:
    indptr = pencil.weights.indptr[start : stop + 1]
    entries = slice(indptr[0], indptr[-1])
    return _Remainder(
        pencil.first + start,
        stop - start,
        np.arange(pencil.first + start, pencil.first + stop, dtype=np.int32),
        indptr - indptr[0],
        pencil.weights.indices[entries],
        pencil.weights.data[entries],
        pencil.diagonal[start:stop],
        pencil.mass[start:stop],
    )


@kernel
def _independent_set(
    first: int, count: int, rows: np.ndarray, indptr: np.ndarray, columns: np.ndarray, eligible: np.ndarray
) -> np.ndarray:
    """Greedy, lowest degree first."""
    queues = np.empty((_MAX_DEGREE + 2, len(rows)), np.int32)
    lengths = np.zeros(_MAX_DEGREE + 2, np.int32)
    for place in range(len(rows)):
        degree = min(indptr[place + 1] - indptr[place], _MAX_DEGREE + 1) if eligible[place] else 0
        queues[degree, lengths[degree]] = place
        lengths[degree] += 1
    chosen, blocked = np.zeros(len(rows), np.bool_), np.zeros(count, np.bool_)
    for degree in range(1, _MAX_DEGREE + 1):
        for place in queues[degree, : lengths[degree]]:
            if blocked[rows[place] - first]:
                continue
            inside = True
            for entry in range(indptr[place], indptr[place] + degree):
                inside &= first <= columns[entry] < first + count
            if inside:
                chosen[place] = True
                for entry in range(indptr[place], indptr[place] + degree):
                    blocked[columns[entry] - first] = True
    return chosen


@kernel
def _record(
    chosen: np.ndarray,
    rows: np.ndarray,
    indptr: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray,
    diagonal: np.ndarray,
    mass: np.ndarray,
) -> tuple[np.ndarray, ...]:
    places = np.flatnonzero(chosen)
    removed, degrees = np.empty(len(places), np.int32), np.empty(len(places), np.int32)
    pivots, masses = np.empty(len(places)), np.empty(len(places))
    neighbours, shares = np.empty(len(places) * _MAX_DEGREE, np.int32), np.empty(len(places) * _MAX_DEGREE)
    used = 0
    for at, place in enumerate(places):
        removed[at], degrees[at] = rows[place], indptr[place + 1] - indptr[place]
        pivots[at], masses[at] = diagonal[place], mass[place]
        for entry in range(indptr[place], indptr[place + 1]):
            neighbours[used], shares[used] = columns[entry], weights[entry] / pivots[at]
            used += 1
    return removed, degrees, neighbours[:used], shares[:used], pivots, masses


@kernel
def _schur_complement(
    first: int,
    count: int,
    chosen: np.ndarray,
    rows: np.ndarray,
    indptr: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray,
    diagonal: np.ndarray,
    mass: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """Only sums of positive terms occur, so weights of any range keep their relative accuracy."""
    removed_at = np.full(count, -1, np.int32)
    room, kept = len(columns) + 1, len(rows)
    for gone in np.flatnonzero(chosen):
        removed_at[rows[gone] - first] = gone
        room += (indptr[gone + 1] - indptr[gone]) ** 2
        kept -= 1
    new_rows, new_indptr = np.empty(kept, np.int32), np.zeros(kept + 1, np.int32)
    new_diagonal, new_mass = np.empty(kept), np.empty(kept)
    new_columns, new_weights = np.empty(room, np.int32), np.empty(room)
    slots = np.full(count, -1, np.int64)
    used = at = 0
    for place in range(len(rows)):
        if chosen[place]:
            continue
        begin, total, inertia = used, 0.0, mass[place]
        for entry in range(indptr[place], indptr[place + 1]):
            inside = first <= columns[entry] < first + count
            through = removed_at[columns[entry] - first] if inside else -1
            start, stop, factor = entry, entry + 1, 1.0
            if through >= 0:
                start, stop, factor = indptr[through], indptr[through + 1], weights[entry] / diagonal[through]
                inertia += factor * mass[through]
            for source in range(start, stop):
                column, weight = columns[source], factor * weights[source]
                if column == rows[place]:
                    continue
                total += weight
                if inside and slots[column - first] >= begin:
                    new_weights[slots[column - first]] += weight
                    continue
                if inside:
                    slots[column - first] = used
                new_columns[used], new_weights[used] = column, weight
                used += 1
        new_rows[at], new_indptr[at + 1], new_diagonal[at], new_mass[at] = rows[place], used, total, inertia
        at += 1
    return new_rows, new_indptr, new_columns[:used], new_weights[:used], new_diagonal, new_mass
