"""The labels of snapshots: their order in time, and rounding them."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np
import pyarrow as pa

from dgs.core.errors import InputError
from dgs.io.numbers import is_number, is_text, to_numbers
from dgs.io.options import duration_seconds

_DATES = ["%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y", "%m/%d/%y", "%Y/%m", ""]  # the last: a time of day alone
_DATES += [layout.format(month) for layout in ("%d/{}/%Y", "%d/{}/%y", "{}/%d/%Y", "{}/%Y") for month in ("%b", "%B")]
_CLOCK = r"[ T,]*(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)?$"
_EPOCH = datetime(1970, 1, 1)
_USUAL_STEPS = ("1d", "1h", "30min", "15min", "10min", "5min", "1min", "10s", "1s")


@dataclass(frozen=True, eq=False)
class Snapshots:
    names: list[str]  # from first to last
    index: np.ndarray  # the snapshot of each label


@dataclass(frozen=True, eq=False)
class _Times:
    seconds: np.ndarray
    spell: Callable[[float], str]  # from seconds to a label in the style of the input


def is_date(cell: str) -> bool:
    return bool(re.match(r"\d{1,4}[-/.]\d\d?[-/.]\d|\d{4}-\d\d$|\d\d?:\d\d|\d\d?[ -][A-Za-z]{3,9}[ -]\d", cell))


def snapshots(labels: pa.Array, name: str, round_time: str | None = None) -> Snapshots:
    """Distinct labels in time order. Labels that are not times keep their order."""
    if round_time is None:
        order = _time_order(labels, name)
        return Snapshots([str(label) for label in labels.take(order).to_pylist()], np.argsort(order))
    if (times := _as_times(labels, name)) is None:
        raise InputError(
            f"{name}: --round-time needs times such as 2024-01-31 09:00:00, or seconds, not {labels[0].as_py()!r}"
        )
    step = duration_seconds(round_time)
    rounded, index = np.unique(np.floor(times.seconds / step + 0.5) * step, return_inverse=True)
    return Snapshots([times.spell(float(seconds)) for seconds in rounded], index)


def jitter(labels: pa.Array, name: str) -> tuple[str, int] | None:
    """The usual step around whose multiples the times cluster, and the number of clusters."""
    if (times := _as_times(labels, name)) is None or (_are_numbers(labels) and times.seconds.min() < 1e8):
        return None
    for word in _USUAL_STEPS:
        steps = times.seconds / duration_seconds(word)
        clusters = len(np.unique(np.round(steps)))
        if np.mean(np.abs(steps - np.round(steps)) < 0.15) >= 0.95 and clusters <= len(labels) / 1.5:
            return word, clusters
    return None


def _time_order(labels: pa.Array, name: str) -> np.ndarray:
    values = labels.to_pylist()
    if not is_text(labels.type):
        return _order(values)
    if (times := _as_times(labels, name)) is not None:
        return np.argsort(times.seconds, kind="stable")
    if len({re.sub(r"\d+", "0", value) for value in values}) == 1 and not is_date(values[0]):  # t1, t2, ..., t10
        return _order([[int(digits) for digits in re.findall(r"\d{1,30}", value)] for value in values])
    return np.arange(len(values))


def _order(keys: list[Any]) -> np.ndarray:
    return np.array(sorted(range(len(keys)), key=keys.__getitem__), np.int64)


def _are_numbers(labels: pa.Array) -> bool:
    if is_text(labels.type):
        return all(map(is_number, labels.to_pylist()))
    return bool(pa.types.is_integer(labels.type) or pa.types.is_floating(labels.type))


def _as_times(labels: pa.Array, name: str) -> _Times | None:
    values = labels.to_pylist()
    if not values:
        return None
    if _are_numbers(labels):
        commas = is_text(labels.type) and any("," in value for value in values)
        numbers = to_numbers(pa.chunked_array([labels]), lambda _: name, delimiter=";" * commas)
        # Unix times in milli-, micro- or nanoseconds are told from seconds by their size.
        unit = next((10**power for power in (9, 6, 3) if numbers.min() >= 10 ** (power + 8)), 1)
        return _Times(numbers / unit, lambda seconds: np.format_float_positional(seconds * unit, 6, trim="-"))
    if isinstance(values[0], timedelta):
        return _Times(np.array([value.total_seconds() for value in values]), lambda at: str(timedelta(seconds=at)))
    texts = [value.isoformat() if isinstance(value, date) else str(value) for value in values]
    try:
        moments = [datetime.fromisoformat(text) for text in texts]
    except ValueError:
        return _written_dates(texts, name)
    zone = moments[0].tzinfo
    if len({moment.utcoffset() for moment in moments}) > 1:
        zone = UTC
    # Counted on the local clock, so that days and hours round to local midnights and hours.
    local = [(moment.astimezone(zone) if moment.tzinfo else moment).replace(tzinfo=None) for moment in moments]
    seconds = np.array([(moment - _EPOCH).total_seconds() for moment in local])
    return _Times(seconds, lambda at: str((_EPOCH + timedelta(seconds=at)).replace(tzinfo=zone)))


def _written_dates(values: list[str], name: str) -> _Times | None:
    """Dates in the layout that fits them all. If several do, the order in time must not depend on the choice."""
    fits = {layout: seconds for layout in _DATES if (seconds := _seconds(values, layout)) is not None}
    if not fits:
        return None
    orders = {layout: np.argsort(seconds, kind="stable") for layout, seconds in fits.items()}
    if len({order.tobytes() for order in orders.values()}) > 1:  # then the file's own order must settle it
        fits = {layout: fits[layout] for layout in fits if np.array_equal(orders[layout], np.arange(len(values)))}
    if not fits:
        raise InputError(
            f"{name}: dates such as {values[0]!r} may have the day or the month first; "
            "write them as 2024-01-31, or sort the rows by time"
        )
    layout = min(fits, key=lambda layout: np.ptp(fits[layout]))
    return _Times(fits[layout], lambda at: (_EPOCH + timedelta(seconds=at)).strftime(f"{layout} %H:%M:%S".strip()))


def _seconds(values: list[str], layout: str) -> np.ndarray | None:
    times = []
    for value in values:
        seconds = 0.0
        if clock := re.search(_CLOCK, value, re.IGNORECASE):
            hour = int(clock[1]) % 12 + 12 * (clock[4].lower() == "pm") if clock[4] else int(clock[1])
            value, seconds = value[: clock.start()], 3600 * hour + 60 * int(clock[2]) + float(clock[3] or 0)
        try:
            day = datetime.strptime(re.sub(r"[-./, ]+", "/", value), layout)
        except ValueError:
            return None
        times.append((day - _EPOCH).total_seconds() + seconds)
    return np.array(times)
