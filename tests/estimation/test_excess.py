"""The stated error and its range, against errors that are drawn again."""

import numpy as np
import pytest
from scipy.sparse import block_diag

import dgs
from dgs.estimation.excess import Excess
from dgs.graph import gallery
from scripts.checks.made_up import random_fields
from tests.temporal.networks import hourly, rmse


@pytest.mark.parametrize("shared", [0, 0.9])
def test_the_range_holds_the_error_at_as_many_other_nodes(shared):
    """Each node has 20 errors, which share that part of their variance."""
    random, nodes, held, widths = np.random.default_rng(0), np.repeat(np.arange(30), 20), [], []
    for _ in range(300):
        errors = 3 * (shared**0.5 * random.normal(size=(2, 30))[:, nodes])
        errors += 3 * (1 - shared) ** 0.5 * random.normal(size=errors.shape)
        found = Excess.of(errors[0] ** 2, np.ones(len(nodes)), [nodes])
        held.append(found.low <= rmse(errors[1]) <= found.high)
        widths.append(found.high / found.low)
    assert np.mean(held) > 0.93 and np.median(widths) < (2.5 if shared else 1.3)


def test_over_time_the_error_of_a_few_stations_is_that_at_the_other_nodes():
    """Some stations are alone on islands. Held out, they have large deviations that no other node has."""
    land = gallery.grid(40, 40)
    graph = block_diag([land, *[gallery.path(2)] * 12], format="csr")
    fields = random_fields(land, 24, a=100).cumsum(axis=1)
    truth = np.vstack([fields, np.repeat(fields[::140][:12] / 20, 2, axis=0)])
    stations = np.append(np.random.default_rng(0).choice(1600, 150, replace=False), np.arange(1600, 1624, 2))
    result = dgs.reconstruct(graph, hourly(truth.T).iloc[:, stations].reset_index())
    error = rmse(np.delete(result.values - truth, stations, axis=0))
    assert result.held_out_range[0] < error < result.held_out_range[1]
    assert result.held_out_rmse == pytest.approx(error, rel=0.3)
