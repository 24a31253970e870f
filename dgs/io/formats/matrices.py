"""Adjacency matrices: SciPy's, NumPy's, and either saved to a file. Node ids are row numbers from 0."""

import io
import math
import zipfile
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from dgs.core.errors import InputError
from dgs.io import limits, text
from dgs.io.edges import PIECE_EDGES, Edges, EdgeSource
from dgs.io.options import ReadOptions
from dgs.io.paths import Location
from dgs.io.weights import MEANINGS, weighted


@dataclass(frozen=True, eq=False)
class MatrixRows:
    """Views of some rows of a CSR matrix."""

    name: str
    first: int
    indptr: np.ndarray
    indices: np.ndarray
    data: np.ndarray
    meaning: str

    def read(self) -> Edges:
        src = np.repeat(np.arange(self.first, self.first + len(self.indptr) - 1), np.diff(self.indptr))
        dst, data = self.indices.astype(np.int64), self.data
        if not data.all():  # a stored zero is no edge, whatever the weights mean
            src, dst, data = (values[data != 0] for values in (src, dst, data))
        return weighted(
            pa.array(src), pa.array(dst), data, self.meaning, lambda at: f"{self.name}, row {src[at]}, column {dst[at]}"
        )


def from_matrix(
    matrix: Any, options: ReadOptions, name: str = "the matrix", format: str = "matrix in memory"
) -> EdgeSource:
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(
            f"{name} has the shape {matrix.shape}, but an adjacency matrix is square; "
            "give edges as a table with `src` and `dst`, and points with --neighbours"
        )
    if matrix.dtype.kind not in "biuf":
        raise InputError(f"{name} holds values of type {matrix.dtype}; weights must be real numbers")
    nodes = matrix.shape[0]
    limits.check_nodes(name, nodes)
    matrix = sparse.csr_array(matrix.astype(np.float32) if matrix.dtype == np.float16 else matrix)
    if not matrix.has_canonical_format:  # repeated entries of a sparse matrix stand for their sum
        matrix = matrix.copy()
        matrix.sum_duplicates()
    indptr, meaning = matrix.indptr, options.weights or "similarity"
    bounds = np.unique([*np.searchsorted(indptr, np.arange(0, matrix.nnz, PIECE_EDGES, dtype=indptr.dtype)), nodes])
    pieces = []
    for start, stop in zip(bounds[:-1], bounds[1:], strict=True):
        span = slice(indptr[start], indptr[stop])
        pieces.append(
            MatrixRows(name, int(start), indptr[start : stop + 1], matrix.indices[span], matrix.data[span], meaning)
        )
    understood = {"format": format, "weights": MEANINGS[meaning]}
    return EdgeSource(name, pieces, pa.int64(), matrix.nnz, pa.table({"node": np.arange(nodes)}), understood)


def load_array(data: bytes, name: str) -> Any:
    """The matrix in an `.npy` or `.npz` file. Nothing is unpickled, and no size in a header is taken on trust."""
    try:
        if data.startswith(b"\x93NUMPY"):
            return _read_npy(io.BytesIO(data), name)
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            arrays = {
                member.removesuffix(".npy"): _read_npy(archive.open(member), name) for member in archive.namelist()
            }
        if len(arrays) == 1:
            return arrays.popitem()[1]
        if not {"format", "shape", "data"} <= set(arrays):
            raise InputError(f"{name} holds the arrays {', '.join(arrays)}; save one matrix with scipy.sparse.save_npz")
        limits.check_nodes(name, int(arrays["shape"].max()))
        del arrays
        matrix = sparse.load_npz(io.BytesIO(data))
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)  # indices out of range would crash SciPy's compiled code
        return matrix
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, EOFError, NotImplementedError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{name} is not a matrix saved by NumPy or SciPy: {error}") from None


def _read_npy(file: Any, name: str) -> np.ndarray:
    version = np.lib.format.read_magic(file)
    read_header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, _, dtype = read_header(file)
    limits.check_memory(name, f"{math.prod(shape):,} entries", 2 * math.prod(shape) * dtype.itemsize, "check the file")
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def read_npz(location: Location, options: ReadOptions) -> EdgeSource:
    return from_matrix(
        load_array(text.read_bytes(location), location.name), options, location.name, "NumPy or SciPy matrix"
    )
