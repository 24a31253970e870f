"""The intervals of stations that were closed after a history."""

import numpy as np
import pytest

import dgs
from tests.temporal.networks import hourly, rmse, weather

GRAPH, TRUTH = weather(20, 1600, seed=3)
PAST = TRUTH[:800]


@pytest.fixture(scope="module")
def plan():
    return dgs.sample(GRAPH, 4, history=PAST.reset_index())


def test_they_are_true_in_a_season_like_the_last(plan):
    result, truth = dgs.reconstruct(plan, TRUTH[800:].iloc[:, plan.nodes].reset_index()), TRUTH[800:].to_numpy().T
    lower, upper = result.interval()
    assert 0.92 < np.delete((lower <= truth) & (truth <= upper), plan.nodes, 0).mean() < 0.985
    error = rmse(np.delete(result.values - truth, plan.nodes, 0))
    assert (plan.rmse, result.held_out_rmse) == pytest.approx((error, error), rel=0.2)
    assert error / 2 < result.held_out_range[0] < error < result.held_out_range[1] < 2 * error


def test_they_widen_in_a_season_that_the_open_stations_find_wilder(plan):
    usual = TRUTH.groupby(TRUTH.index.hour).transform("mean")
    wild = hourly((usual + 3 * (TRUTH - usual)).to_numpy())
    calm, stormy = (dgs.reconstruct(plan, each[800:].iloc[:, plan.nodes].reset_index()) for each in (TRUTH, wild))
    assert 1.8 < rmse(stormy.std) / rmse(calm.std) < 3.5
