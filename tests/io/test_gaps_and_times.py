"""Values that mean "no reading", and times that need rounding."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from dgs.core.errors import DgsWarning, InputError
from dgs.io.options import TextOptions
from dgs.io.signals import read_signals

INT = pa.int64()
LAYOUTS = {
    "long": lambda long: long,
    "times": lambda long: long.pivot(index="time", columns="node", values="value").reset_index(),
    "nodes": lambda long: long.pivot(index="node", columns="time", values="value").reset_index(),
}


@pytest.fixture(params=["memory", "csv", "parquet"])
def stored(request, tmp_path):
    def stored(frame):
        frame = frame.rename(columns=str)
        if request.param == "memory":
            return frame
        getattr(frame, f"to_{request.param}")(tmp_path / "signals", index=False)
        return tmp_path / "signals"

    return stored


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("gap", [0, -999.9])
def test_a_number_that_means_missing(stored, layout, gap):
    long = pd.DataFrame({"time": [0, 0, 1, 1], "node": [0, 7, 0, 7], "value": np.float32([1, gap, gap, 4])})
    signals = read_signals(stored(LAYOUTS[layout](long)), INT, options=TextOptions(missing=str(gap)))
    assert signals.ids.to_pylist() == [0, 7]
    assert_array_equal(signals.values, [[1, np.nan], [np.nan, 4]])


def test_a_word_that_means_missing(stored):
    frame = pd.DataFrame({"node": [1, 2], "a": ["off", "2"], "b": ["OFF", "off"]})
    signals = read_signals(stored(frame), INT, options=TextOptions(missing="off"))
    assert_array_equal(signals.values, [[np.nan, np.nan], [2, np.nan]])


@pytest.mark.parametrize("layout", LAYOUTS)
def test_times_are_rounded_and_readings_that_meet_are_averaged(stored, layout):
    times = pd.to_datetime(["2024-01-31 23:59:30", "2024-02-01 00:00:20", "2024-02-01 00:10:00", "2024-01-31 23:00:01"])
    long = pd.DataFrame({"time": times, "node": [2, 7, 7, 2], "value": [1.0, 2.0, 5.0, 8.0]})
    signals = read_signals(stored(LAYOUTS[layout](long)), INT, options=TextOptions(round_time="1h"))
    assert signals.names == ["2024-01-31 23:00:00", "2024-02-01 00:00:00"]
    assert_array_equal(signals.values, [[8, 1], [np.nan, 3.5]])


@pytest.mark.parametrize(
    ("early", "late", "name"),
    [
        ("1706745590", "1706745610", "1706745600"),
        ("1706745590000", "1706745610000", "1706745600000"),
        ("31.01.2024 23:59:50", "01.02.2024 00:00:10", "01/02/2024 00:00:00"),
        ("2024-01-31T23:59:50+05:30", "2024-02-01T00:00:10+05:30", "2024-02-01 00:00:00+05:30"),
    ],
)
def test_times_in_any_spelling_are_rounded(save, early, late, name):
    path = save(f"time,node,value\n{early},1,5\n{late},2,6\n")
    assert read_signals(path, INT, options=TextOptions(round_time="1h")).names == [name]


def test_rounding_is_never_ignored(save):
    with pytest.raises(InputError, match="--round-time is 'soon'"):
        TextOptions(round_time="soon")
    with pytest.raises(InputError, match="--round-time needs times"):
        read_signals(save("time,1\nearly,2\n"), INT, options=TextOptions(round_time="1h"))
    with pytest.warns(DgsWarning, match="--round-time has no effect"):
        read_signals(save("node,a\n1,2\n"), INT, options=TextOptions(round_time="1h"))
