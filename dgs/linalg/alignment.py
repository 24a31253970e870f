"""The shape of a block of vectors that the SIMD kernels work on."""

from typing import Any

import numpy as np

LANES = 8  # kernels work on this many columns at a time
CACHE_LINE = 64


def aligned_zeros(rows: int, width: int, dtype: Any) -> np.ndarray:
    """An array that starts on a cache line."""
    size = rows * width * np.dtype(dtype).itemsize
    raw = np.zeros(size + CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(rows, width)
