"""The order of the labels of snapshots."""

import re
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pyarrow as pa

from dgs.core.errors import InputError
from dgs.io.numbers import is_number, is_text, to_numbers

_DATES = ["%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y", "%m/%d/%y", "%Y/%m", ""]  # the last: a time of day alone
_DATES += [layout.format(month) for layout in ("%d/{}/%Y", "%d/{}/%y", "{}/%d/%Y", "{}/%Y") for month in ("%b", "%B")]
_CLOCK = r"[ T,]*(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)?$"


def is_date(cell: str) -> bool:
    return bool(re.match(r"\d{1,4}[-/.]\d\d?[-/.]\d|\d{4}-\d\d$|\d\d?:\d\d|\d\d?[ -][A-Za-z]{3,9}[ -]\d", cell))


def time_order(labels: pa.Array, name: str) -> np.ndarray:
    """The positions of distinct labels from first to last. Labels that are not times keep their order."""
    values = labels.to_pylist()
    if not is_text(labels.type):
        return _order(values)
    if all(map(is_number, values)):
        return _order(
            list(
                to_numbers(
                    pa.chunked_array([labels]), lambda _: name, delimiter=";" * any("," in value for value in values)
                )
            )
        )
    try:
        moments = [datetime.fromisoformat(value) for value in values]
        return _order([moment if moment.tzinfo else moment.replace(tzinfo=UTC) for moment in moments])
    except ValueError:
        pass
    orders = [order for layout in _DATES if (order := _date_order(values, layout)) is not None]
    if orders:
        if all(np.array_equal(order, orders[0]) for order in orders):
            return orders[0]
        if any(np.array_equal(order, np.arange(len(values))) for order in orders):
            return np.arange(len(values))  # the file's own order settles it
        raise InputError(
            f"{name}: dates such as {values[0]!r} may have the day or the month first; "
            "write them as 2024-01-31, or sort the rows by time"
        )
    if len({re.sub(r"\d+", "0", value) for value in values}) == 1 and not is_date(values[0]):  # t1, t2, ..., t10
        return _order([[int(digits) for digits in re.findall(r"\d{1,30}", value)] for value in values])
    return np.arange(len(values))


def _order(keys: list[Any]) -> np.ndarray:
    return np.array(sorted(range(len(keys)), key=keys.__getitem__), np.int64)


def _date_order(values: list[str], layout: str) -> np.ndarray | None:
    keys = []
    for value in values:
        seconds = 0.0
        if clock := re.search(_CLOCK, value, re.IGNORECASE):
            hour = int(clock[1]) % 12 + 12 * (clock[4].lower() == "pm") if clock[4] else int(clock[1])
            value, seconds = value[: clock.start()], 3600 * hour + 60 * int(clock[2]) + float(clock[3] or 0)
        try:
            keys.append((datetime.strptime(re.sub(r"[-./, ]+", "/", value), layout), seconds))
        except ValueError:
            return None
    return _order(keys)
