"""Lines as arrays of vertices. Nothing here needs a GIS library."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

_HEADER = np.dtype([("little_endian", "u1"), ("type", "<u4"), ("vertices", "<u4")])
_LINE_STRING = 2


@dataclass(frozen=True, eq=False)
class Polylines:
    xy: np.ndarray  # the vertices of one line after another, with NaN for a position that is unknown
    offsets: np.ndarray  # where each line starts, and where the last one ends

    @classmethod
    def straight(cls, starts: np.ndarray, ends: np.ndarray) -> "Polylines":
        return cls(np.stack([starts, ends], axis=1).reshape(-1, 2), 2 * np.arange(len(starts) + 1))

    def placed(self) -> np.ndarray:
        return np.logical_and.reduceat(np.isfinite(self.xy).all(axis=1), self.offsets[:-1])

    def midpoints(self) -> np.ndarray:
        """Halfway along each line, of two or more vertices."""
        xy, first, last = np.nan_to_num(self.xy), self.offsets[:-1], self.offsets[1:] - 1
        steps = np.hypot(*np.diff(xy, axis=0).T)
        steps[last[:-1]] = 0
        along = np.append(0, np.cumsum(steps))
        half = (along[first] + along[last]) / 2
        step = np.clip(np.searchsorted(along, half) - 1, first, last - 1)
        share = np.where(last - first == 1, 0.5, (half - along[step]) / np.where(steps[step] > 0, steps[step], 1))
        return np.where(self.placed()[:, None], xy[step] + share[:, None] * (xy[step + 1] - xy[step]), np.nan)

    def wkb(self) -> pa.Array:
        """Well-known binary LineStrings, with a null for a line that is not placed."""
        count = len(self.offsets) - 1
        headers = np.empty(count, _HEADER)
        headers["little_endian"], headers["type"], headers["vertices"] = 1, _LINE_STRING, np.diff(self.offsets)
        starts = 16 * self.offsets.astype(np.int64) + _HEADER.itemsize * np.arange(count + 1)
        is_header = np.zeros(starts[-1], bool)
        is_header[starts[:-1, None] + np.arange(_HEADER.itemsize)] = True
        data = np.empty(starts[-1], np.uint8)
        data[is_header] = headers.view(np.uint8)
        data[~is_header] = np.ascontiguousarray(self.xy, "<f8").view(np.uint8).ravel()
        buffers = [pa.array(self.placed()).buffers()[1], pa.py_buffer(starts), pa.py_buffer(data)]
        return pa.Array.from_buffers(pa.large_binary(), count, buffers)
