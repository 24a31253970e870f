"""A basis of the user's own."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dgs.core.errors import InputError, warn
from dgs.io.ids import id_type_of, ids_from_objects, match_ids
from dgs.parallel.blas import single_threaded_blas
from dgs.parallel.blocks import Block
from dgs.parallel.partition import RowPartition
from dgs.store.record import PHASES, BasisInfo, GraphInfo, Record


def from_array(u: Any, nodes: Any, eigenvalues: Any) -> tuple[Record, list[Block]]:
    u = _real(u, "U")
    if u.ndim != 2 or not 1 <= u.shape[1] <= u.shape[0]:
        raise InputError(f"U has shape {u.shape}. It needs a row for each node, and from 1 to as many columns.")
    count, k = u.shape
    ids = _ids(pa.array(np.arange(count)) if nodes is None else nodes, count)
    order = pc.sort_indices(ids).to_numpy()
    ids, u, partition = ids.take(order), _orthonormal(u[order]), RowPartition.even(count)
    blocks = [
        Block(index, int(sorted_index[0]), ids.take(sorted_index), sorted_index, u=u[sorted_index])
        for index, sorted_index in enumerate(np.split(np.arange(count), partition.starts[1:-1]))
    ]
    pairs = None
    if eigenvalues is not None:
        if (values := _real(eigenvalues, "eigenvalues")).shape != (k,):
            raise InputError(f"eigenvalues has shape {values.shape}, but U has {k} columns. Give one for each.")
        pairs = pa.table({"index": np.arange(k), "eigenvalue": values, "residual": pa.nulls(k, pa.float64())})
    metadata = {"warnings": [], "seconds": dict.fromkeys(PHASES, 0.0)}
    graph = GraphInfo("an array", ids.type, edges=0, components=None)
    return Record(graph, partition, BasisInfo(k, eigenvalues=pairs), metadata=metadata), blocks


def _real(values: Any, name: str) -> np.ndarray:
    array = np.asarray(values.toarray() if hasattr(values, "toarray") else values)
    if array.dtype.kind not in "biuf" or not np.isfinite(array).all():
        raise InputError(f"{name} must hold real, finite numbers only.")
    return array.astype(float)


def _ids(nodes: Any, count: int) -> pa.Array:
    ids = nodes if isinstance(nodes, pa.Array | pa.ChunkedArray) else ids_from_objects(nodes, "nodes")
    ids = match_ids(ids, id_type_of([ids.type], "nodes"), "nodes")
    if len(ids) != count or len(ids.unique()) != count:
        raise InputError(f"U has {count:,} rows, so nodes must be {count:,} distinct ids.")
    return ids


def _orthonormal(u: np.ndarray) -> np.ndarray:
    with single_threaded_blas():
        error = np.abs(u.T @ u - np.eye(u.shape[1])).max()
        if error <= 1e-12:
            return u
        q, r = np.linalg.qr(u)
    if (dependent := np.abs(np.diag(r)) <= 1e-10 * np.linalg.norm(u, axis=0)).any():
        raise InputError(f"Column {dependent.argmax()} of U is a combination of those before it. Leave it out.")
    if error > 1e-4:  # more than single precision explains
        warn("The columns of U were made orthonormal, from the first to the last. A prior refers to the new columns.")
    return q * np.sign(np.diag(r))
