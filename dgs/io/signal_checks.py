"""Warnings for signals that can be read, but probably need --missing or --round-time."""

import re
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dgs.core.errors import InputError, warn
from dgs.io.options import TextOptions
from dgs.io.signal_source import SignalSource
from dgs.io.times import jitter

_SAMPLE_SIGNALS = 100


def check_signals(signals: SignalSource, options: TextOptions) -> None:
    """Judged by the first rows of some of the signals."""
    with suppress(InputError):  # raised again when the rows are read
        values, filled = _sample(signals)
        if options.missing is None and (code := missing_code(values)) is not None:
            warn(
                f"{signals.name}: {np.mean(values == code):.1%} of the values are {code:g}, far from the others; "
                f"if that means no reading, give --missing {code:g}"
            )
        if options.round_time is None and filled < 2 / 3 and (found := jitter(pa.array(signals.names), signals.name)):
            warn(
                f"{signals.name}: its {len(signals.names):,} times cluster around {found[1]:,} multiples "
                f"of {found[0]}, and each is a signal with many gaps; to join them, give --round-time {found[0]}"
            )


def _sample(signals: SignalSource) -> tuple[np.ndarray, float]:
    """Some values, and the fraction of pairs of a node and a time that have one."""
    partition, long = signals.partitions[0], signals.long
    if long:
        top = partition.top([signals.node, long.time, long.value])
        values = top.numbers([long.value]).ravel()
        cells = len(pc.unique(top.data[0])) * len(pc.unique(top.data[1]))
        if len(signals.partitions) > 1 and len(pc.unique(top.data[0])) == 1:  # partitioned by node
            cells = len(signals.names)
    else:
        columns = signals.names[:: -(-len(signals.names) // _SAMPLE_SIGNALS)]
        values = partition.top(columns).numbers(columns).ravel()
        cells = len(values)
    values = values[np.isfinite(values)]
    return values, len(values) / max(cells, 1)


def missing_code(values: np.ndarray) -> float | None:
    """A spike of zeros, or a value such as -999, that lies far from the other values."""
    distinct = np.unique(values)
    if len(distinct) < 5:
        return None
    for code, rest in ((distinct[0], distinct[1:]), (distinct[-1], distinct[:-1])):
        if re.fullmatch(r"-99|-?9{3,}(\.9+)?|-32768", f"{code:.6g}") and np.abs(rest - code).min() > np.ptp(rest):
            return float(code)
    sizes = np.abs(values[values != 0])
    zeros, near = len(values) - len(sizes), np.median(sizes) / 5
    if zeros < max(3, len(values) / 200) or near < np.diff(distinct).min():  # small counts are often 0
        return None
    return 0.0 if np.sum(sizes <= near) < min(zeros / 2, len(sizes) / 20) else None
