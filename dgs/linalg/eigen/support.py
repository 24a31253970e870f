"""A basis on any frequencies, not only the first k. Frequencies are numbered from 0 in the operator's usual order."""

import dataclasses
import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dgs.core.errors import InputError, warn
from dgs.core.progress import progress
from dgs.graph.load import Graph
from dgs.io.edges import EdgeSource, edge_table
from dgs.io.signal_source import SignalSource
from dgs.linalg.eigen.checkpoint import CheckpointStore
from dgs.linalg.eigen.schur import Schur
from dgs.linalg.eigen.solve import compute_basis, store_vectors
from dgs.parallel.blas import single_threaded_blas
from dgs.parallel.blocks import Block

# These need all N frequencies, from dense LAPACK.
MOST_NODES = 8000
MOST_DIRECTED_NODES = 4000


@dataclass(frozen=True, eq=False)
class Support:
    """At most one of `indices`, `magnitude` and `signals`; with none, the first k."""

    indices: list[int] | None = None
    magnitude: bool = False  # the k of largest |eigenvalue|
    signals: SignalSource | None = None  # the k that hold most of their energy
    arcs: EdgeSource | None = None  # a directed graph's

    def columns(self, nodes: int, k: int) -> int:
        """How many vectors have to be computed to find the k. Refuses what cannot be done."""
        if self.indices and max(self.indices) >= nodes:
            raise InputError(f"`support` names {max(self.indices):,}, but the frequencies are 0 to {nodes - 1:,}.")
        if self.arcs is None and not (self.magnitude or self.signals):
            return max(self.indices) + 1 if self.indices else k
        if self.arcs is not None and nodes > MOST_DIRECTED_NODES:
            raise InputError(
                f"`directed` works up to {MOST_DIRECTED_NODES:,} nodes, and the graph has {nodes:,}. Leave it out to"
                " ignore the directions, or bring a basis of your own with dgs.Basis.from_array."
            )
        if nodes > MOST_NODES:
            raise InputError(
                f"{'`support` magnitude' if self.magnitude else '`support_signals`'} works up to {MOST_NODES:,} nodes,"
                f" and the graph has {nodes:,}. List the frequencies, as in `support` 0,3,10-12."
            )
        return nodes

    def digest(self, graph: Graph) -> str:
        """Of what the basis depends on beyond the undirected graph."""
        digest = hashlib.sha256(repr((self.indices, self.magnitude)).encode())
        if self.arcs is not None:
            digest.update(_arc_matrix(self.arcs, _ids(graph)).data)
        if self.signals is not None:
            digest.update(_complete(self.signals, _ids(graph)).data)
        return digest.hexdigest()

    def solve(
        self, graph: Graph, k: int, operator: str, tol: float, seed: int, store: CheckpointStore | None = None
    ) -> dict[str, Any]:
        """Fill `Block.u`. Returns the fields of a `Spectrum`, with `frequencies` and, if directed, `imaginary`."""
        columns = self.columns(graph.nodes, k)
        signals = None if self.signals is None else _complete(self.signals, _ids(graph))
        if self.arcs is not None:
            return self._solve_directed(graph, _arc_matrix(self.arcs, _ids(graph)), k, signals)
        if self.indices and operator != "adjacency":
            columns = max(columns, graph.components)
        spectrum = compute_basis(graph, columns, operator=operator, tol=tol, seed=seed, store=store)
        energies = None
        if signals is not None:
            transforms = graph.blocks.map_each(_transform, np.split(signals, graph.blocks.partition.starts[1:-1]))
            energies = (np.sum(transforms, axis=0) ** 2).sum(axis=1)
        chosen = self._choose(spectrum.eigenvalues, energies, k)
        graph.blocks.map(_keep, chosen)
        kept = dataclasses.replace(
            spectrum, eigenvalues=spectrum.eigenvalues[chosen], residuals=spectrum.residuals[chosen]
        )
        return dataclasses.asdict(kept) | {"frequencies": chosen.tolist()}

    def _solve_directed(self, graph: Graph, matrix: np.ndarray, k: int, signals: np.ndarray | None) -> dict[str, Any]:
        progress(f"basis: {k} Schur vectors of the directed adjacency matrix")
        with single_threaded_blas():
            schur = Schur(matrix)
            chosen = self._choose(schur.eigenvalues, None if signals is None else schur.energies(signals), k)
            u, residuals = schur.invariant_basis(chosen)
        graph.blocks.map_each(store_vectors, np.split(u, graph.blocks.partition.starts[1:-1]))
        values = schur.eigenvalues[chosen]
        metadata = {"operator": "adjacency", "solver": "schur", "iterations": 0, "frequencies": chosen.tolist()}
        return metadata | {"eigenvalues": values.real, "imaginary": values.imag, "residuals": residuals}

    def _choose(self, values: np.ndarray, energies: np.ndarray | None, k: int) -> np.ndarray:
        scores = np.abs(values) if self.magnitude else energies
        if scores is None:
            chosen = np.array(self.indices or range(k))
        else:  # rounded, so that ties go to the lower frequency
            chosen = np.argsort(-np.round(scores / (scores.max() or 1), 12), kind="stable")[:k]
        others, rounding = np.delete(values, chosen), 1e-12 * np.abs(values).max()
        for value in [value for value in values[chosen] if (np.abs(others - value) <= rounding).any()][:1]:
            warn(
                f"The support splits a repeated eigenvalue ({value:.6g}), so the basis is one of several that are"
                " equally valid. Choose a `k` or a `support` that takes all of its copies or none."
            )
        return chosen


def _ids(graph: Graph) -> pa.Array:
    return pa.concat_arrays(graph.blocks.map(_ids_of_block))


def _arc_matrix(source: EdgeSource, ids: pa.Array) -> np.ndarray:
    """Entry (i, j) is the largest weight of an arc from i to j."""
    arcs, matrix = edge_table(source), np.zeros((len(ids), len(ids)))
    src, dst = (pc.index_in(arcs[end], ids).fill_null(-1).to_numpy() for end in ("src", "dst"))
    kept = (src >= 0) & (dst >= 0)  # not those outside the largest component
    np.maximum.at(matrix, (src[kept], dst[kept]), arcs["weight"].to_numpy()[kept])
    return matrix


def _complete(signals: SignalSource, ids: pa.Array) -> np.ndarray:
    values = np.ascontiguousarray(signals.rows_for(ids), dtype=float)
    for row, column in np.argwhere(np.isnan(values))[:1]:
        raise InputError(
            f"`support_signals` has no value of {signals.names[column]} at node {ids[row]}. A signal's frequencies"
            " depend on every node: fill it in, or use `history`, which allows gaps."
        )
    if not values.any():
        raise InputError("`support_signals` is zero everywhere, so it singles out no frequency.")
    return values / np.abs(values).max()


def _ids_of_block(block: Block) -> pa.Array:
    return block.ids


def _transform(block: Block, signals: np.ndarray) -> np.ndarray:
    return block.u.T @ signals


def _keep(block: Block, columns: np.ndarray) -> None:
    store_vectors(block, block.u[:, columns])
