"""The errors that a selection states, and picks for totals."""

import numpy as np
import pytest

import dgs
from dgs.graph import gallery
from dgs.models.gmrf.model import GmrfModel
from dgs.models.protocol import ModelSettings, SelectionTask
from dgs.parallel.threads import ThreadGroup
from dgs.selection.settings import SelectionSettings
from scripts.checks.dense_gmrf import prior_covariance, trace_after
from scripts.checks.made_up import random_fields
from tests.graphs import load_matrix
from tests.posteriors import by_node, region_columns

GRID = gallery.grid(15, 15)
FIELDS = random_fields(GRID, 6, a=5)


def real_error(result, truth, picks):
    return np.sqrt(np.mean(np.delete(result.values - truth, picks) ** 2))


def test_blind_picks_state_no_error_but_compare_with_random_ones():
    run, random = dgs.sample(GRID, 20), np.random.default_rng(0)
    prior = prior_covariance(GRID, run.summary["model"]["tau"])
    typical = np.mean([trace_after(prior, random.choice(225, 20, replace=False), 0.01) for _ in range(30)])
    assert run.rmse is None
    assert run.summary["ratio_to_random"] == pytest.approx(np.sqrt(trace_after(prior, run.nodes, 0.01) / typical), 0.04)


def test_a_next_batch_rests_on_the_held_out_error():
    first, truth = dgs.sample(GRID, 30).nodes, FIELDS[:, 0]
    readings = dict(zip(first.tolist(), truth[first], strict=True))
    now, run = dgs.reconstruct(GRID, readings), dgs.sample(GRID, 30, readings=readings)
    assert run.summary["rmse_before"] == pytest.approx(now.held_out_rmse)
    assert run.summary["rmse_before_range"][0] < real_error(now, truth, first) < run.summary["rmse_before_range"][1]
    both = np.append(first, run.nodes)
    after = real_error(dgs.reconstruct(GRID, dict(zip(both.tolist(), truth[both], strict=True))), truth, both)
    assert run.summary["rmse_range"][0] < after < run.summary["rmse_range"][1]


def test_a_fitted_model_states_the_error_of_its_picks():
    read = np.random.default_rng(0).choice(225, 80, replace=False)
    run = dgs.sample(dgs.fit(GRID, dict(zip(read.tolist(), FIELDS[read, 1], strict=True))), 40)
    real = np.mean([real_error(dgs.reconstruct(run, each[run.nodes]), each, run.nodes) for each in FIELDS.T])
    assert run.rmse == pytest.approx(real, rel=0.3)


def test_the_error_of_a_history_is_that_of_the_one_node_left():
    history = np.random.default_rng(0).normal(size=(3, 400)) * 10
    assert dgs.sample(gallery.path(3), 2, history=by_node(history), model="spectral").rmse == pytest.approx(
        10, rel=0.12
    )


def test_deviations_after_thinning_are_calibrated_on_the_known_signal(tmp_path):
    truth = FIELDS[:, 2] + 0.2 * FIELDS.std() * np.random.default_rng(0).standard_t(3, 225)
    run = dgs.sample(GRID, 45, signal=by_node(truth), output=tmp_path / "run")
    result = dgs.reconstruct(tmp_path / "run", truth[run.nodes])
    assert real_error(result, truth, run.nodes) == pytest.approx(run.rmse)
    assert np.sqrt(np.mean(np.delete(result.std, run.nodes) ** 2)) == pytest.approx(run.rmse)


def test_the_unit_of_the_noise_does_not_change_the_picks():
    noise = 10 ** np.random.default_rng(0).uniform(-8, -5, 200)
    picks = [dgs.sample(GRID, 20, noise=dict(enumerate(noise * unit))).nodes for unit in (1, 1e10)]
    assert np.array_equal(*picks) and not np.array_equal(picks[0], dgs.sample(GRID, 20).nodes)


def test_picks_for_weighted_totals_lower_their_variance():
    weights, variances = np.where(np.arange(225) < 60, 10.0, 1), []
    with ThreadGroup(1) as workers:
        blocks = load_matrix(workers, GRID).blocks
        order = np.concatenate(blocks.map(lambda block: block.sorted_index))
        for aim in ("nodes", "totals"):
            task = SelectionTask(SelectionSettings(12, aim=aim), regions=region_columns(225, None, weights))
            model = GmrfModel.fit(blocks, ModelSettings()).for_picks(blocks, task.checkpoint)
            picks, prior = order[model.select(blocks, task).rows], prior_covariance(GRID, model.prior.tau)
            explained = np.linalg.solve(prior[np.ix_(picks, picks)] + 0.01 * np.eye(12), prior[picks])
            variances.append(weights @ (prior - prior[:, picks] @ explained) @ weights)
    assert variances[1] < 0.6 * variances[0]
