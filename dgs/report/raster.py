"""Large graphs as pixels, so that a picture's size does not grow with the graph."""

import struct
import zlib

import numpy as np

_POINTS = 8_000_000  # along all lines together
_OUTSKIRTS = 5000  # lines
_BATCH = 2**12


def line_counts(starts: np.ndarray, ends: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """About how many lines cross each pixel.

    Where they are too long in all, an even share stands for the rest, but not on the outskirts, where each one shows.
    """
    lengths = np.abs(ends - starts).max(axis=1, initial=0).astype(int) + 1
    weights = np.ones(len(lengths), np.float32)
    if (stride := -(-int(lengths.sum()) // _POINTS)) > 1:
        weights = np.where(np.arange(len(lengths)) % stride, 0, stride).astype(np.float32)
        reach = np.maximum(*(np.hypot(*(points - starts.mean(axis=0)).T) for points in (starts, ends)))
        weights[np.argsort(reach)[-_OUTSKIRTS:]] = 1
    kept = weights > 0
    starts, spans, lengths, weights = starts[kept], (ends - starts)[kept], lengths[kept], weights[kept]
    counts = np.zeros(shape[0] * shape[1], np.float32)
    for first in range(0, len(lengths), _BATCH):
        steps = lengths[first : first + _BATCH]
        line = np.repeat(np.arange(len(steps)), steps)
        along = (np.arange(len(line)) - (np.cumsum(steps) - steps)[line] + 0.5) / steps[line]
        points = starts[first + line] + along[:, None] * spans[first + line]
        np.add.at(counts, _pixels(points, shape), weights[first + line])
    return counts.reshape(shape)


def dot_sums(points: np.ndarray, values: np.ndarray | None, shape: tuple[int, int], size: int) -> np.ndarray:
    """Each pixel's sum of the values, or count, of the square dots that cover it."""
    sums = np.bincount(_pixels(points, shape), values, shape[0] * shape[1]).reshape(shape)
    for axis in (0, 1):
        sums = np.sum([np.roll(sums, shift - size // 2, axis) for shift in range(size)], axis=0)
    return sums


def png(indices: np.ndarray, palette: np.ndarray) -> bytes:
    """An image of indices into rows of red, green and blue."""
    height, width = indices.shape
    chunks = {
        b"IHDR": struct.pack(">IIBBBBB", width, height, 8, 3, 0, 0, 0),
        b"PLTE": palette.astype(np.uint8).tobytes(),
        b"IDAT": zlib.compress(np.pad(indices.astype(np.uint8), ((0, 0), (1, 0))).tobytes()),  # filter 0 on each row
        b"IEND": b"",
    }
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(data)) + name + data + struct.pack(">I", zlib.crc32(name + data))
        for name, data in chunks.items()
    )


def _pixels(points: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    return points[:, 1].astype(int) * shape[1] + points[:, 0].astype(int)
