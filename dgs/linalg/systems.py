"""The linear systems that conjugate gradients solve on a Laplacian's hierarchy. Making one is a collective."""

import numpy as np
from numpy import uint64

from dgs.core.compile import kernel
from dgs.linalg.alignment import LANES
from dgs.linalg.multigrid.collective import CollectiveGaussSeidel
from dgs.linalg.multigrid.diagonals import coarse_diagonals
from dgs.linalg.multigrid.fused import FusedGaussSeidel
from dgs.linalg.multigrid.level import Level
from dgs.linalg.simd import laplacian_row, load, store


class ShiftedLaplacian:
    """L + diag(d), with d ≥ 0, for every column."""

    unknowns_per_node = 1

    def __init__(self, levels: list[Level], d: np.ndarray) -> None:
        self._level, self._d = levels[0], d
        diagonals = coarse_diagonals(levels, np.repeat(d.astype(levels[0].dtype)[:, None], LANES, 1), np.zeros(LANES))
        self.smoothers = [FusedGaussSeidel(level, added[:, 0]) for level, added in zip(levels, diagonals, strict=True)]

    def multiply(self, p: np.ndarray, product: np.ndarray) -> np.ndarray:
        level = self._level
        return level.comm.allreduce_blocks(level.each_block(_shifted_product, level.entries, self._d, p, product))


class MixedBiharmonic:
    """L + a[j] L² + diag(d[:, j]) for each system j, in the mixed form of `multigrid.collective`. d is positive."""

    unknowns_per_node = 2

    def __init__(self, levels: list[Level], d: np.ndarray, a: np.ndarray) -> None:
        self._level, self._d, self._s = levels[0], d, np.sqrt(a).astype(d.dtype)[None]
        diagonals = coarse_diagonals(levels, d, a)
        self.smoothers = [CollectiveGaussSeidel(*pair, a) for pair in zip(levels, diagonals, strict=True)]

    def multiply(self, p: np.ndarray, product: np.ndarray) -> np.ndarray:
        level = self._level
        parts = level.each_block(_mixed_product, level.entries, self._d, self._s, p, product)
        return level.comm.allreduce_blocks(parts)


@kernel
def _shifted_product(
    start: int, stop: int, entries: tuple[np.ndarray, ...], d: np.ndarray, p: np.ndarray, product: np.ndarray
) -> np.ndarray:
    cuts, columns, weights = entries
    dots = np.zeros((1, p.shape[1]))
    for row in range(uint64(start), uint64(stop)):
        for at in range(0, p.shape[1], LANES):
            value = laplacian_row(p, row, at, columns, weights, cuts[row, 0], cuts[row, 3]) + d[row] * load(p, row, at)
            store(product, row, at, value)
            store(dots, 0, at, load(dots, 0, at) + value * load(p, row, at))
    return dots[0]


@kernel
def _mixed_product(
    start: int,
    stop: int,
    entries: tuple[np.ndarray, ...],
    d: np.ndarray,
    s: np.ndarray,
    p: np.ndarray,
    product: np.ndarray,
) -> np.ndarray:
    cuts, columns, weights = entries
    dots, systems = np.zeros((1, p.shape[1])), d.shape[1]
    zero = load(np.zeros((1, LANES), p.dtype), 0, 0)
    for row in range(uint64(start), uint64(stop)):
        for at in range(0, systems, LANES):
            v_at = systems + at
            x, v, lx, lv = load(p, row, at), load(p, row, v_at), zero, zero
            for entry in range(uint64(cuts[row, 0]), uint64(cuts[row, 3])):
                lx += weights[entry] * (x - load(p, columns[entry], at))
                lv += weights[entry] * (v - load(p, columns[entry], v_at))
            first, second = lx + load(d, row, at) * x + load(s, 0, at) * lv, load(s, 0, at) * lx - v
            store(product, row, at, first)
            store(product, row, v_at, second)
            store(dots, 0, at, load(dots, 0, at) + first * x)
            store(dots, 0, v_at, load(dots, 0, v_at) + second * v)
    return dots[0]
