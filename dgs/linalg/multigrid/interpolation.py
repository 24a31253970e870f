"""Classical algebraic multigrid: which nodes stay on the next level, and how the others follow from them."""

import numpy as np
from scipy.sparse import csr_array

from dgs.core.compile import kernel
from dgs.linalg.multigrid.forced_points import forced_c_points, jittered
from dgs.linalg.pencil import Pencil, join

_STRONG = 0.25  # a node may go if its ties to nodes that stay add up to this share of its strongest tie
_STENCIL = 4  # coarse nodes that one node is interpolated from, at most
_NEGLIGIBLE = 0.05  # of the largest share in a stencil
_SWEEPS = 2


def choose_coarse(fine: Pencil, protected: int) -> np.ndarray:
    """Collective: which of the member's nodes stay.

    A node that is more influential than all that it is strongly tied to stays for certain, and other blocks can count
    on it. Each block then decides alone on its other nodes, the most influential first.
    """
    numbers = fine.first + np.arange(len(fine.mass))
    (certain,) = forced_c_points(fine.comm, [(numbers, fine.diagonal, fine.mass)], protected)
    rows = fine.local
    influence = jittered(join(fine.each_block(_influence, *rows, fine.halo.extend(fine.diagonal))), numbers)
    fine.each_block(_mark_leaders, *rows, fine.halo.extend(influence), certain)
    stays, certain = certain.copy(), fine.halo.extend(certain)
    fine.each_block(lambda start, stop: _choose(start, np.argsort(-influence[start:stop]), *rows, certain, stays))
    return stays


def interpolation(fine: Pencil, stays: np.ndarray, numbers: range, size: int) -> csr_array:
    """Collective: P, for the member's rows and its ghosts. `numbers` are those of its coarse nodes among all `size`.

    Every sweep sets a node to the weighted mean of its neighbours' stencils. The first gives direct interpolation;
    the second reaches across strong ties between two nodes that go, which direct interpolation gets wrong.
    """
    targets, shares = np.zeros((fine.halo.size, _STENCIL), np.int32), np.zeros((fine.halo.size, _STENCIL))
    targets[np.flatnonzero(stays), 0], shares[np.flatnonzero(stays), 0] = numbers, 1
    for sweep in range(_SWEEPS + 1):
        fine.halo.update_ghosts(targets)
        fine.halo.update_ghosts(shares)
        if sweep < _SWEEPS:
            fine.each_block(_average, *fine.local, stays, size, targets.copy(), shares.copy(), targets, shares)
    used = shares > 0
    indptr = np.cumulative_sum(np.count_nonzero(used, axis=1), dtype=np.int32, include_initial=True)
    return csr_array((shares[used], targets[used], indptr), (fine.halo.size, size))


@kernel
def _influence(
    start: int, stop: int, indptr: np.ndarray, columns: np.ndarray, weights: np.ndarray, degrees: np.ndarray
) -> np.ndarray:
    """How much of its neighbours' weight rests on each node."""
    influence = np.zeros(stop - start)
    for row in range(start, stop):
        for entry in range(indptr[row], indptr[row + 1]):
            influence[row - start] += weights[entry] / degrees[columns[entry]]
    return influence


@kernel
def _mark_leaders(
    start: int,
    stop: int,
    indptr: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray,
    influence: np.ndarray,
    certain: np.ndarray,
) -> None:
    for row in range(start, stop):
        strongest = upward = 0.0
        for entry in range(indptr[row], indptr[row + 1]):
            strongest = max(strongest, weights[entry])
            upward = max(upward, weights[entry] * (influence[columns[entry]] > influence[row]))
        certain[row] |= upward <= _STRONG * strongest


@kernel
def _choose(
    start: int,
    order: np.ndarray,
    indptr: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray,
    certain: np.ndarray,
    stays: np.ndarray,
) -> None:
    for place in order:
        row, support, strongest = start + place, 0.0, 0.0
        for entry in range(indptr[row], indptr[row + 1]):
            other, strongest = columns[entry], max(strongest, weights[entry])
            support += max(weights[entry], 0) * (
                stays[other] if start <= other < start + len(order) else certain[other]
            )
        stays[row] |= support <= _STRONG * strongest


@kernel
def _average(
    start: int,
    stop: int,
    indptr: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray,
    stays: np.ndarray,
    size: int,
    targets: np.ndarray,
    shares: np.ndarray,
    new_targets: np.ndarray,
    new_shares: np.ndarray,
) -> None:
    """Stencils are sorted by falling share, and sum to 1 so that constants are kept."""
    sums, found = np.zeros(size), np.empty(size + 1, np.int32)
    for row in range(start, stop):
        if stays[row]:
            continue
        count = 0
        for entry in range(indptr[row], indptr[row + 1]):
            if weights[entry] > 0:
                for slot in range(_STENCIL):
                    target, term = targets[columns[entry], slot], weights[entry] * shares[columns[entry], slot]
                    found[count] = target
                    count += (sums[target] == 0) & (term > 0)
                    sums[target] += term
        total = 0.0
        for slot in range(_STENCIL):
            best, largest = found[0], 0.0
            for place in range(count):
                if sums[found[place]] > largest:
                    best, largest = found[place], sums[found[place]]
            if slot and largest < _NEGLIGIBLE * new_shares[row, 0]:
                largest = 0.0
            new_targets[row, slot], new_shares[row, slot], sums[best] = best, largest, 0
            total += largest
        for slot in range(_STENCIL):
            new_shares[row, slot] /= total
        for place in range(count):
            sums[found[place]] = 0
