"""Draws, totals and stated errors: against dense algebra, and against the truth on made-up signals."""

import json
import warnings

import numpy as np
import pytest

import dgs
from dgs.core.errors import DgsWarning, InputError
from dgs.estimation.field import ALL
from dgs.estimation.scores import in_words
from dgs.graph import gallery
from dgs.models.gmrf import quantity
from dgs.models.gmrf.model import GmrfModel
from dgs.models.gmrf.prior import Gmrf
from dgs.models.protocol import ModelSettings
from dgs.parallel.threads import ThreadGroup
from scripts.checks.dense_gmrf import DensePosterior
from scripts.checks.made_up import barbell, outside_holes, random_fields, widely_weighted
from tests.graphs import load_matrix
from tests.posteriors import Rebuilt, region_columns, table_of
from tests.selection.reference import conditioned, prepared, random_basis
from tests.simulated import SimulatedGroup

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::dgs.core.errors.DgsWarning")

GRID = gallery.grid(15, 15)
PICKS = np.random.default_rng(0).choice(225, 30, replace=False)
QUARTERS = np.arange(225) // 113 * 2 + np.arange(225) % 15 // 8
SMOOTH = random_fields(GRID, 20, a=10)


@pytest.fixture
def workers():
    with ThreadGroup(1) as group:
        yield group


@pytest.mark.parametrize("a", [0, 30])
def test_deviations_totals_and_draws_are_those_of_dense_algebra(workers, a, solver):
    blocks, weights = load_matrix(workers, GRID).blocks, np.linspace(0, 3, 225)
    dense = DensePosterior(blocks, GRID, PICKS, random_fields(GRID, 1, a)[PICKS, 0], Gmrf())
    assert dense.mean_error < 1e-5 and dense.std_error < 1e-5
    regions = region_columns(225, QUARTERS, weights).send(blocks)
    sums = weights * np.vstack([np.arange(4)[:, None] == QUARTERS, np.ones(225)])
    expected = np.diag(sums @ dense.covariance @ sums.T)
    np.testing.assert_allclose(dense.field.total_variances(blocks, ALL, regions, 0)[:, 0], expected, rtol=1e-3)
    errors = dense.gathered(dense.field.draws(blocks, ALL, range(2000), 0))[:, 0] - dense.mean[:, None]
    white = np.linalg.solve(np.linalg.cholesky(dense.covariance), errors)
    assert abs(white @ white.T / 2000 - np.eye(225)).max() < 0.13  # five deviations of such a mean
    assert np.mean(white**4) == pytest.approx(3, abs=0.15)


def test_the_spectral_model_has_the_totals_and_draws_of_dense_algebra():
    u, nodes, random = random_basis(40, 6), np.arange(0, 40, 4), np.random.default_rng(0)
    values = (u @ random.normal(size=(6, 2)))[nodes]
    values[:3, 1] = np.nan
    blocks, model = prepared(u, prior_variance=1, noise_variance=0.1)
    field, weights = conditioned(blocks, model, nodes, values), random.uniform(size=40)
    variances = field.total_variances(blocks, ALL, region_columns(40, None, weights).send(blocks), 0)
    draws = np.concatenate(blocks.map(field.draws(blocks, ALL, range(2000), 0)))
    for signal, read in enumerate((nodes, nodes[3:])):
        covariance = u @ np.linalg.inv(np.eye(6) + u[read].T @ u[read] / 0.1) @ u.T
        assert variances[0, signal] == pytest.approx(weights @ covariance @ weights)
        np.testing.assert_allclose(np.cov(draws[:, signal]), covariance, atol=0.12 * covariance.max())


@pytest.mark.parametrize("transform", ["auto", "log"])
def test_draws_of_skewed_values_agree_with_every_other_figure(workers, transform):
    counts = np.random.default_rng(1).poisson(3 * np.exp(SMOOTH[:, 0] / SMOOTH[:, 0].std()))
    found = Rebuilt(workers, GRID, PICKS, counts[PICKS], transform=transform)
    draws, totals, unread = found.draws(3000)[:, 0], found.totals(QUARTERS), found.unread
    assert min(draws.min(), found.mean.min(), found.lower.min(), totals["lower"].min()) >= 0
    assert (abs(draws.mean(axis=1) - found.mean[:, 0]) <= 0.1 * found.std[:, 0] + 1e-9).all()
    assert np.median(abs(draws.std(axis=1)[unread] / found.std[unread, 0] - 1)) < 0.04
    assert (draws > found.upper)[unread].mean() == pytest.approx(0.025, abs=0.004)
    np.testing.assert_allclose((draws > 4.5).mean(axis=1), found.gathered(found.field.exceedance, 4.5)[:, 0], atol=0.04)
    sums = np.vstack([np.arange(4)[:, None] == QUARTERS, np.ones(225)])
    np.testing.assert_allclose(totals["total"], sums @ found.mean[:, 0])
    np.testing.assert_allclose(totals["std"], (sums @ draws).std(axis=1), rtol=0.12)


def test_draws_and_totals_are_the_same_on_any_number_of_workers_and_for_any_count(workers, monkeypatch):
    monkeypatch.setattr("dgs.models.gmrf.sampling.MOST_DRAWS", 16)
    monkeypatch.setattr("dgs.models.gmrf.folds._CHEAP_ENTRIES", 0)
    weights, picks = gallery.grid(70, 60), outside_holes((70, 60), 5)
    values = (1 + np.sin(picks // 60 / 7) * np.cos(picks % 60 / 5) + 0.01 * np.cos(picks**2.0)) ** 2
    alone, regions = Rebuilt(workers, weights, picks, values), np.arange(4200) // 1500
    with SimulatedGroup(3) as group:
        together = Rebuilt(group, weights, picks, values)
        assert np.array_equal(alone.std, together.std) and alone.field.scores == together.field.scores
        assert np.array_equal(alone.totals(regions)["std"], together.totals(regions)["std"])
        assert np.array_equal(alone.draws(11)[..., 8:], together.draws(3, first=8))


@pytest.mark.parametrize(
    ("weights", "m"),
    [(gallery.path(450), 60), (barbell(30, 200), 30), (widely_weighted(gallery.grid(15, 15)), 45)],
    ids=["path", "barbell", "weights over twelve decades"],
)
def test_intervals_cover_random_walks(workers, weights, m):
    warnings.filterwarnings("ignore", "The other readings")
    truth, picks = random_fields(weights, 30), dgs.sample(weights, m).nodes
    assert 0.92 <= Rebuilt(workers, weights, picks, truth[picks]).coverage(truth) <= 0.98


def test_intervals_cover_the_inside_of_holes(workers):
    """The signal is far smoother from cell to cell than across a hole."""
    y, x = np.indices((90, 90)).reshape(2, -1)
    lengths, (directions, phases) = np.geomspace(8, 90, 60), np.random.default_rng(0).uniform(0, 2 * np.pi, (2, 60))
    waves = np.cos(2 * np.pi / lengths * (np.outer(x, np.cos(directions)) + np.outer(y, np.sin(directions))) + phases)
    truth, picks = waves @ np.sqrt(lengths), outside_holes((90, 90), 6, share=0.2)
    found = Rebuilt(workers, gallery.grid(90, 90), picks, truth[picks])
    assert 0.9 < found.coverage(truth) < 0.99
    assert found.field.held_out_range[0] < found.rmse(truth)[0] < found.field.held_out_range[1]


def test_the_stated_range_holds_the_real_error_and_totals_are_covered(workers):
    truth = SMOOTH + 0.3 * SMOOTH.std() * np.random.default_rng(2).normal(size=SMOOTH.shape)
    found = Rebuilt(workers, GRID, PICKS, truth[PICKS])
    stated, low, high, baseline = np.array([(s.rmse, s.low, s.high, s.baseline) for s in found.field.scores]).T
    real = found.rmse(truth)
    assert ((low < real) & (real < high)).mean() >= 0.9 and np.median(high / low) < 3
    assert np.median(stated / real) == pytest.approx(1, abs=0.15)
    np.testing.assert_allclose(baseline, truth[PICKS].std(axis=0) * 30 / 29)
    totals, true = found.totals(QUARTERS), [np.append(np.bincount(QUARTERS, each), each.sum()) for each in truth.T]
    assert ((totals["lower"] < np.ravel(true)) & (np.ravel(true) < totals["upper"])).mean() > 0.87


def test_it_says_when_the_graph_adds_little(workers):
    values = np.column_stack([SMOOTH[PICKS, 0], np.random.default_rng(0).normal(size=30)])
    assert "adds little for s1:" in in_words(Rebuilt(workers, GRID, PICKS, values).field.scores)["note"]


@pytest.mark.parametrize("signal", range(3))
def test_a_slipped_decimal_point_spoils_no_other_node(workers, signal):
    truth = 13 + 1.5 * SMOOTH[:, signal] / SMOOTH[:, signal].std()
    values = truth[PICKS] * np.where(np.arange(30) == signal, 10, 1)
    with pytest.warns(DgsWarning, match=f"1 reading at node {PICKS[signal]}.*keep their values"):
        found = Rebuilt(workers, GRID, PICKS, values)
    assert found.mean[PICKS[signal], 0] == values[signal]
    assert found.rmse(truth) < 1.5 * Rebuilt(workers, GRID, PICKS, truth[PICKS]).rmse(truth)


def test_the_tail_of_skewed_values_is_no_error(workers):
    values = np.exp(1.5 * np.random.default_rng(0).normal(size=(30, 8)))
    values[:27, 0] = 0
    assert not Rebuilt(workers, GRID, PICKS, values).field.outliers


def test_a_stated_noise_counts_only_as_far_as_the_readings_scatter(workers):
    truth = SMOOTH[:, 0] / SMOOTH[:, 0].std()
    errors = [Rebuilt(workers, GRID, PICKS, truth[PICKS], noise_variance=noise).rmse(truth) for noise in (None, 1e4)]
    assert errors[1] < 1.3 * errors[0]


def test_what_was_learned_is_json_and_needs_no_search(workers, monkeypatch):
    settings, values = ModelSettings(history=table_of(PICKS, SMOOTH[PICKS, 0])), SMOOTH[PICKS, 0]
    direct = Rebuilt(workers, GRID, PICKS, values)
    model = GmrfModel.load(
        json.loads(json.dumps(GmrfModel.fit(direct.blocks, settings).to_json(), allow_nan=False)), {}
    )
    monkeypatch.delattr(quantity, "search")
    again = Rebuilt(workers, GRID, PICKS, values, model=model)
    assert np.array_equal(again.mean, direct.mean)
    np.testing.assert_allclose(again.std, direct.std)
    assert np.isfinite(Rebuilt(workers, GRID, PICKS[:1], [2.0], model=model).std).all()


def test_snapshots_share_one_search(workers, monkeypatch):
    searches, search = [], quantity.search
    monkeypatch.setattr(quantity, "search", lambda *arguments: searches.append(1) or search(*arguments))
    values = SMOOTH[PICKS]
    values[1:, 0] = values[::2, 1] = np.nan
    found = Rebuilt(workers, GRID, PICKS, values, quantities=["x"] * 20)
    assert len(searches) == 1 and np.isfinite(found.std).all()
    assert 0.92 < found.coverage(SMOOTH) < 0.98


def test_totals_leave_out_nodes_without_weight_or_region_and_refuse_a_gap(workers):
    found = Rebuilt(workers, gallery.path(4), np.arange(4), [1, 2, 4, 8])
    totals = found.totals(["b", "a", None, "a"], np.array([1, 0, 2, 0.5]))
    assert totals["region"].tolist() == ["a", "b", None]
    np.testing.assert_allclose([totals["total"], totals["mean"]], [[4, 1, 13], [8, 1, 13 / 3.5]])
    with pytest.raises(InputError, match="no finite number from 0 up for node 2"):
        found.totals(None, np.array([1, 0, np.nan, 1]))
