"""Arrays and matrices saved by NumPy or SciPy."""

import io
import math
import zipfile
import zlib
from typing import Any

import numpy as np
from scipy import sparse

from dgs.core.errors import InputError
from dgs.io import limits


def load_array(data: bytes, name: str, memory_limit: int | None = None) -> Any:
    """The matrix in an `.npy` or `.npz` file. Nothing is unpickled, and no size in a header is taken on trust."""
    try:
        if data.startswith(b"\x93NUMPY"):
            return _read_npy(io.BytesIO(data), name, memory_limit)
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            arrays = {
                member.removesuffix(".npy"): _read_npy(archive.open(member), name, memory_limit)
                for member in archive.namelist()
            }
        if len(arrays) == 1:
            return arrays.popitem()[1]
        if not {"format", "shape", "data"} <= set(arrays):
            raise InputError(f"{name} holds the arrays {', '.join(arrays)}; save one matrix with scipy.sparse.save_npz")
        limits.check_nodes(name, int(arrays["shape"].max()), memory_limit)
        del arrays
        matrix = sparse.load_npz(io.BytesIO(data))
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)  # indices out of range would crash SciPy's compiled code
        return matrix
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, EOFError, NotImplementedError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{name} is not a matrix saved by NumPy or SciPy: {error}") from None


def _read_npy(file: Any, name: str, memory_limit: int | None) -> np.ndarray:
    version = np.lib.format.read_magic(file)
    read_header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, _, dtype = read_header(file)
    limits.check_free_memory(
        name, f"{math.prod(shape):,} entries", 2 * math.prod(shape) * dtype.itemsize, "check the file", memory_limit
    )
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)
