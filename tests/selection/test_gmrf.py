"""Selection under the sparse model, against dense algebra and brute force."""

import itertools

import numpy as np
import pyarrow as pa
import pytest
from scipy.sparse import block_diag
from scipy.sparse.csgraph import shortest_path

from dgs.core.errors import InputError
from dgs.graph import gallery
from dgs.models.gmrf.model import GmrfModel
from dgs.models.gmrf.prior import Gmrf
from dgs.parallel.threads import ThreadGroup
from dgs.selection.settings import Constraints, SelectionSettings
from scripts.checks.dense_gmrf import exact_greedy, prior_covariance, trace_after
from tests.graphs import load_matrix
from tests.selection.cases import NODES, RandomCase
from tests.selection.reference import per_node, select
from tests.simulated import SimulatedGroup

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

ROADS = gallery.road_like(600)


def pick(weights, m=None, workers=None, target_error=None, constraints=None, **fields):
    with workers or ThreadGroup(1) as workers:
        blocks = load_matrix(workers, weights).blocks
        model = GmrfModel(Gmrf().normalised(blocks))
        picks = select(blocks, model, SelectionSettings(m, target_error), constraints or Constraints(**fields))
    return picks, picks.ids.to_numpy(), model.prior.tau


@pytest.mark.parametrize(
    "weights",
    [ROADS, gallery.nearest_neighbours(600, 2), block_diag([gallery.grid(20, 20), gallery.path(150), gallery.path(2)])],
    ids=["roads", "weighted", "components"],
)
def test_every_prefix_is_nearly_as_good_as_exact_greedy(weights, solver):
    picks, nodes, tau = pick(weights, 60)
    prior = prior_covariance(weights.tocsr(), tau)
    greedy = exact_greedy(prior, 60, 0.01)
    for m in (10, 25, 60):
        true = trace_after(prior, nodes[:m], 0.01)
        assert true < 1.05 * trace_after(prior, greedy[:m], 0.01)
        assert picks.mse[m - 1] == pytest.approx(true, rel=0.1)
    assert picks.mse[-1] == pytest.approx(true, rel=1e-6 if solver == "factor" else 0.04)
    assert "weak bound" in picks.certificate


@pytest.mark.parametrize("weights", [gallery.preferential_attachment(900, 1, seed=4), ROADS], ids=["hubs", "roads"])
def test_with_a_factor_the_picks_are_within_two_percent_of_exact_greedy(weights):
    _, nodes, tau = pick(weights, 100)
    prior = prior_covariance(weights.tocsr(), tau)
    greedy = exact_greedy(prior, 100, 0.01)
    for m in (5, 30, 100):
        assert trace_after(prior, nodes[:m], 0.01) < 1.02 * trace_after(prior, greedy[:m], 0.01)


@pytest.mark.parametrize("seed", range(25))
def test_constraints_hold_and_the_bound_is_below_the_optimum(seed):
    case = RandomCase(seed)
    sets = [list(s) for size in range(1, 6) for s in itertools.combinations(range(NODES), size) if case.allows(s)]
    try:
        picks, nodes, tau = pick(case.graph, case.m, constraints=case.constraints)
    except InputError:
        assert not sets or case.spacing > 1  # packing is not searched exhaustively
        return
    prior = prior_covariance(case.graph, tau)
    assert case.allows(nodes)
    assert picks.lower_bound <= min(trace_after(prior, np.array(s), 0.01, case.importance) for s in sets)
    assert picks.mse[-1] == pytest.approx(trace_after(prior, nodes, 0.01, case.importance), rel=0.1)


def test_all_constraints_together_on_many_picks():
    random = np.random.default_rng(0)
    cost, groups = random.integers(1, 5, 600), np.where(np.arange(600) < 120, "west", "east")
    _, nodes, _ = pick(
        ROADS,
        require=pa.array([7, 300]),
        forbid=pa.array(np.arange(400, 500)),
        cost=per_node(cost),
        budget=70,
        groups=per_node(groups),
        quotas={"west": (15, 16)},
        spacing=3,
    )
    hops = shortest_path(ROADS, unweighted=True, indices=nodes)[:, nodes]
    assert list(nodes[:2]) == [7, 300] and not np.isin(nodes, np.arange(400, 500)).any()
    assert 67 <= cost[nodes].sum() <= 70 and 15 <= (nodes < 120).sum() <= 16
    assert hops[np.triu_indices(len(nodes), 1)].min() >= 3


def test_importance_draws_the_picks():
    _, nodes, _ = pick(gallery.grid(20, 20), 30, importance=per_node(np.where(np.arange(400) < 100, 1, 0.01)))
    assert (nodes < 100).sum() >= 25


@pytest.mark.parametrize("least", [0, 45])
def test_a_target_error_takes_about_as_few_picks_as_reach_it(least, solver):
    quota = {"groups": per_node(np.where(np.arange(600) < 100, "a", "b")), "quotas": {"a": (least, None)}}
    picks, nodes, tau = pick(ROADS, target_error=0.6, **quota)
    prior = prior_covariance(ROADS, tau)
    assert picks.rmse <= 0.6 and (nodes < 100).sum() >= least
    assert np.sqrt(trace_after(prior, nodes, 0.01) / 600) == pytest.approx(0.6, rel=0.04)


def test_a_target_below_the_noise_is_refused():
    with pytest.raises(InputError, match="out of reach"):
        pick(ROADS, target_error=0.01)


def test_picks_on_a_graph_with_hubs_are_not_all_dangling():
    core = gallery.erdos_renyi(500, 0.04).tocoo()
    weights = gallery.from_edges(600, np.r_[core.row, np.arange(100)], np.r_[core.col, np.arange(500, 600)])
    assert (pick(weights, 60)[1] < 500).sum() >= 15


def test_every_node_can_be_picked():
    assert sorted(pick(gallery.path(5), 5)[1]) == list(range(5))


def test_the_picks_are_the_same_on_any_number_of_workers(monkeypatch, solver):
    monkeypatch.setattr("dgs.models.gmrf.memory._WIDEST_BATCH", 8)
    monkeypatch.setattr("dgs.models.gmrf.selection.rounds._SLOWEST_GROWTH", 3)
    monkeypatch.setattr("dgs.models.gmrf.selection.candidates._FEWEST_CANDIDATES", 100)
    weights = gallery.road_like(5000)
    alone, together = (pick(weights, 300, workers, spacing=3)[0] for workers in (None, SimulatedGroup(3)))
    assert alone.ids == together.ids and np.array_equal(alone.mse, together.mse)
