"""Totals of regions that differ in a way that the graph knows nothing of."""

import numpy as np
import pyarrow as pa
import pytest

import dgs
from dgs.estimation.intraclass import intraclass_correlation
from dgs.graph import gallery
from scripts.checks.made_up import random_fields


@pytest.mark.parametrize("share", [0, 0.3, 0.8])
def test_the_correlation_is_the_share_of_the_variance_between_groups(share):
    random = np.random.default_rng(0)
    groups = random.integers(-1, 3000, 20_000)
    errors = share**0.5 * random.normal(size=3000)[groups] + (1 - share) ** 0.5 * random.normal(size=len(groups))
    assert intraclass_correlation(7 * errors, groups) == pytest.approx(share, abs=0.02)


@pytest.mark.parametrize("groups", [[-1, -1, -1], [0, 1, 2]])
def test_without_two_errors_in_a_group_there_is_none(groups):
    assert intraclass_correlation(np.ones(3), np.array(groups)) == 0


@pytest.mark.parametrize("shift", [0, 100])
def test_intervals_hold_the_totals_of_scattered_land_uses(shift):
    random, grid = np.random.default_rng(0), gallery.grid(40, 40)
    use, covered = random.integers(12, size=1600), []
    run = dgs.sample(grid, 200, nodes=pa.table({"node": range(1600), "use": use}))
    for field in random_fields(grid, 8).T:
        truth = shift + field + 0.5 * field.std() * random.normal(size=12)[use]
        totals = dgs.reconstruct(run, truth[run.nodes]).totals("use").to_pandas()[:-1]
        covered.append((totals.lower <= np.bincount(use, truth)) & (np.bincount(use, truth) <= totals.upper))
    assert np.mean(covered) >= 0.9
