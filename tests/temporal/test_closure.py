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


def judged(plan, future):
    """The reconstruction, and its coverage and RMSE at the closed stations."""
    result, truth = dgs.reconstruct(plan, future.iloc[:, plan.nodes].reset_index()), future.to_numpy().T
    lower, upper = result.interval()
    covered = np.delete((lower <= truth) & (truth <= upper), plan.nodes, 0).mean()
    return result, covered, rmse(np.delete(result.values - truth, plan.nodes, 0))


def test_they_are_true_in_a_season_like_the_last(plan):
    result, covered, error = judged(plan, TRUTH[800:])
    assert 0.92 < covered < 0.985
    assert (plan.rmse, result.held_out_rmse) == pytest.approx((error, error), rel=0.2)
    assert error / 2 < result.held_out_range[0] < error < result.held_out_range[1] < 2 * error


def test_they_are_true_in_a_season_three_times_as_wild(plan):
    usual = TRUTH.groupby(TRUTH.index.hour).transform("mean")
    result, covered, error = judged(plan, hourly((usual + 3 * (TRUTH - usual)).to_numpy())[800:])
    assert 0.92 < covered < 0.985
    assert result.held_out_range[0] < error < result.held_out_range[1]
