"""Runs of format 3 must work for ever. Never write these two anew.

Both are on the path n00 to n15. `batch` is a next batch after readings of 10 + i at n00, n05 and n10, with n01 and n02
forbidden and a cost of 1 + i mod 2. `fit` has learned 10 + i + 3 sin(2πt/24) from the hours 0 to 239 of 2024.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import dgs

RUNS = Path(__file__).parents[1] / "fixtures" / "format-3"
IDS = [f"n{place:02}" for place in range(16)]


def test_a_batch_has_its_readings_and_constraints():
    assert_allclose(dgs.reconstruct(RUNS / "batch", {"n15": 25.0}).values, 10 + np.arange(16), atol=0.7)
    again = dgs.sample(RUNS / "batch", 11)
    assert set(again.nodes) == set(IDS) - {"n00", "n01", "n02", "n05", "n10"}
    assert again.summary["total_cost"] == sum(1 + int(node[1:]) % 2 for node in again.nodes)


def test_a_fit_fills_and_forecasts_the_next_hours():
    truth = 10 + np.arange(16)[:, None] + 3 * np.sin(2 * np.pi * np.arange(240, 248) / 24)
    hours = pd.date_range("2024-01-11", periods=6, freq="h", name="time")
    latest = pd.DataFrame(truth[::3, :6].T, hours, IDS[::3]).reset_index()
    result = dgs.reconstruct(RUNS / "fit", latest, forecast=2)
    assert_allclose(result.values, truth, atol=0.3)
    assert_allclose(result.held_out_rmse, 0.0395, rtol=0.05)  # as stated by the version that wrote the run
