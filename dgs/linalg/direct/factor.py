"""The factor of L ⊗ C + diag(S) on row blocks, where C and each node's S are numbers or symmetric 2 × 2 blocks.

Every call is a collective. The blocks' parts of the Schur complement are added in block order, so the bits are the same
on any number of workers.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from dgs.core.compile import kernel
from dgs.linalg.direct.elements import get, less_product, put, transposed
from dgs.linalg.direct.ldl import Ldl
from dgs.linalg.direct.structure import BlockStructure, SchurStructure, Structure


class Factor:
    """Arrays have a row for each local node. It holds one factor at a time, since fresh memory takes long to map."""

    def __init__(self, structure: Structure) -> None:
        self._structure, self.comm = structure, structure.comm
        self._room = [np.empty(4 * (len(each.pattern.rows) + len(each.pattern.order))) for each in structure.blocks]
        self._schur_room = np.empty(4 * len(structure.schur.pattern.rows) if structure.schur else 0)
        self.owner: object = None  # by which a caller may know the latest factor again

    def factorise(self, coupling: np.ndarray, *shifts: np.ndarray | float) -> None:
        """`shifts` are the entries of S, row by row. If S is 0 in a whole component, one node is held at 0."""
        structure, self._unknowns, self.owner = self._structure, 1 + (coupling.ndim > 0), None

        def factorise(block: BlockStructure, room: np.ndarray) -> Ldl:
            entries, own = len(block.pattern.rows), len(block.own)
            elements = room[: coupling.size * (entries + len(block.pattern.order))].reshape(-1, coupling.size)
            np.dot(block.laplacian[:, None], coupling.reshape(1, -1), out=elements[:entries])
            elements[entries + own :] = 0
            for column, shift in zip(elements[entries : entries + own].T, shifts, strict=True):
                column[:] = shift[block.rows].take(block.own) if isinstance(shift, np.ndarray) else shift
            ldl = Ldl(block.pattern, *np.split(elements.reshape(-1, *coupling.shape), [entries]))
            ldl.factorise()
            return ldl

        self._parts = self.comm.map(lambda pair: factorise(*pair), zip(structure.blocks, self._room, strict=True))
        values = self._gather([ldl.values[ldl.pattern.schur] for ldl in self._parts])
        sums = self._gather([ldl.diagonal[ldl.pattern.eliminated :] for ldl in self._parts])
        if schur := structure.schur:
            size = len(schur.pattern.rows)
            (total := self._schur_room[: size * coupling.size].reshape(size, *coupling.shape)).fill(0)
            for places, mirrored, part in zip(schur.entries, schur.mirrored, values, strict=True):
                if len(part):  # which spares a small graph the compilation
                    _add_entries(part, places, mirrored, total)
            self._schur = Ldl(schur.pattern, total, _add_up(len(schur.pattern.order), schur.nodes, sums))
            self._schur.factorise()

    def solve(self, x: np.ndarray) -> None:
        """In place. Under blocks, x is the first unknown, and the second equation has no right-hand side."""
        width, columns = -(-x.shape[1] * self._unknowns // 4) * 4, slice(0, x.shape[1] * self._unknowns, self._unknowns)

        def forward(block: BlockStructure, ldl: Ldl) -> np.ndarray:
            own = np.zeros((len(block.pattern.order), width))
            own[: len(block.own), columns] = x[block.rows].take(block.own, axis=0)
            ldl.forward(own)
            return own

        def backward(block: BlockStructure, ldl: Ldl, own: np.ndarray, solved: np.ndarray) -> None:
            own[ldl.pattern.eliminated :] = solved
            ldl.backward(own)
            x[block.rows] = own.take(block.places, axis=0)[:, columns]

        def solve_schur(schur: SchurStructure) -> list[np.ndarray]:
            joint = _add_up(len(schur.pattern.order), schur.nodes, left)
            self._schur.forward(joint)
            self._schur.backward(joint)
            return [joint[nodes] for nodes in schur.nodes]

        halfway = self._each_block(forward)
        left = self._gather([own[ldl.pattern.eliminated :] for own, ldl in zip(halfway, self._parts, strict=True)])
        self._each_block(backward, halfway, self._scatter(solve_schur))

    def inverse_diagonal(self, *entries: int) -> np.ndarray:
        """These entries of each node's block, counted row by row, as the result's rows. This uses the factor up."""
        blocks = self._structure.blocks
        result = np.empty((len(entries), blocks[-1].rows.stop if blocks else 0))

        def invert_schur(schur: SchurStructure) -> list[tuple[np.ndarray, np.ndarray]]:
            (ldl := self._schur).invert()
            places = zip(schur.entries, schur.mirrored, schur.nodes, strict=True)
            return self.comm.map(lambda each: (_entries(ldl.values, *each[:2]), ldl.diagonal[each[2]]), places)

        def invert(block: BlockStructure, ldl: Ldl, inverse: tuple[np.ndarray, np.ndarray]) -> None:
            ldl.values[ldl.pattern.schur], ldl.diagonal[ldl.pattern.eliminated :] = inverse
            ldl.invert()
            result[:, block.rows] = ldl.diagonal.reshape(len(ldl.diagonal), -1).take(block.places, axis=0).T[[*entries]]

        self._each_block(invert, self._scatter(invert_schur))
        self.owner = None
        return result

    def _each_block(self, function: Callable[..., Any], *items: list[Any]) -> list[Any]:
        arguments = zip(self._structure.blocks, self._parts, *items, strict=True)
        return self.comm.map(lambda each: function(*each), arguments)

    def _gather(self, parts: list[np.ndarray]) -> list[np.ndarray]:
        return [part for own in self.comm.gather(parts) for part in own]

    def _scatter(self, for_all_blocks: Callable[[SchurStructure], list[Any]]) -> list[Any]:
        """The local blocks' items of those that rank 0 makes."""
        structure, by_rank = self._structure, None
        if structure.schur:
            items = for_all_blocks(structure.schur)
            by_rank = [items[start:stop] for start, stop in pairwise(structure.block_offsets)]
        return structure.comm.scatter(by_rank)


@kernel
def _add_entries(part: np.ndarray, places: np.ndarray, mirrored: np.ndarray, total: np.ndarray) -> None:
    for at in range(len(places)):
        entry = transposed(get(part, at)) if mirrored[at] else get(part, at)
        put(total, places[at], less_product(get(total, places[at]), entry, -1.0))


def _entries(total: np.ndarray, places: np.ndarray, mirrored: np.ndarray) -> np.ndarray:
    part = total.take(places, axis=0)
    if part.ndim > 1:
        upper, lower = part[:, 0, 1], part[:, 1, 0]
        upper[:], lower[:] = np.where(mirrored, lower, upper), np.where(mirrored, upper, lower)
    return part


def _add_up(size: int, places: list[np.ndarray], parts: list[np.ndarray]) -> np.ndarray:
    total = np.zeros((size, *parts[0].shape[1:]))
    for own, part in zip(places, parts, strict=True):
        total[own] = total.take(own, axis=0) + part
    return total
