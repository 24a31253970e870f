import networkx as nx
import numpy as np
import pyarrow as pa
import pytest
from scipy import sparse

import dgs
from dgs.core.errors import InputError
from dgs.io.link_directions import are_directed_links
from dgs.io.metadata import with_metadata
from dgs.models.flows.centrality import centrality
from dgs.models.flows.network import Network
from dgs.models.flows.reconciliation import Reconciliation

MERGE = pa.table({"src": ["a", "b", "c"], "dst": ["c", "c", "d"]})
SIDE, ZONES = 9, 8
pytestmark = pytest.mark.filterwarnings("ignore:The other readings contradict")


@pytest.fixture(scope="module")
def town():
    """One-way streets and zones; the flows of trips between those; and the incidence of the other junctions."""
    random, streets = np.random.default_rng(0), nx.DiGraph()
    for i in range(SIDE):
        for line in (range(i * SIDE, (i + 1) * SIDE), range(i, SIDE**2, SIDE)):
            nx.add_path(streets, line if i % 2 else reversed(line))
            if i % 4 == 0:
                nx.add_path(streets, line)
    zones = range(SIDE**2, SIDE**2 + ZONES)
    for zone, at in zip(zones, random.choice(SIDE**2, ZONES, replace=False).tolist(), strict=True):
        nx.add_cycle(streets, [zone, at])
    flows = dict.fromkeys(streets.edges, 0.0)
    for _ in range(300):
        nx.set_edge_attributes(streets, dict(zip(flows, random.lognormal(0, 0.5, len(flows)), strict=True)), "time")
        route, trips = (
            nx.shortest_path(streets, *random.choice(zones, 2, replace=False).tolist(), "time"),
            random.random(),
        )
        for link in nx.utils.pairwise(route):
            flows[link] += 100 * trips
    src, dst = np.array([*flows]).T
    links = pa.table({"src": src, "dst": dst, "zone": np.maximum(src, dst) >= SIDE**2})
    incidence = nx.incidence_matrix(streets, range(SIDE**2 + ZONES), [*flows], oriented=True)[: SIDE**2]
    return dgs.read_graph(links, on="edges"), np.array([*flows.values()]), incidence


def read(values, count, seed=0):
    rows = np.random.default_rng(seed).choice(len(values), count, replace=False)
    return dict(zip(rows.tolist(), values[rows], strict=True))


def rmse(result, truth):
    return np.sqrt(np.mean((result.values - truth) ** 2))


@pytest.mark.parametrize("readings", [{0: 100, 1: 200}, {0: 100, 2: 300}])
def test_flows_of_100_and_200_merge_into_300(readings):
    result = dgs.reconstruct(MERGE, readings, on="edges")
    assert result.values == pytest.approx([100, 200, 300])
    assert (result.std[3 - sum(readings)] ** 2) == pytest.approx((result.std[[*readings]] ** 2).sum(), rel=0.5)


def test_a_speed_and_contradicting_readings_are_no_flows():
    speeds = pa.table({"node": [0, 1], "speed": [50, 60]})
    assert 50 <= dgs.reconstruct(MERGE, speeds, on="edges").values[2, 0] <= 60
    chain = pa.table({"src": [0, 1, 2], "dst": [1, 2, 3]})
    result = dgs.reconstruct(chain, {0: 10, 2: 30}, on="edges")
    assert result.values[1] == pytest.approx(20, rel=1e-3) and result.std[1] > 1


def test_estimates_draws_and_totals_are_conserved(town):
    graph, flows, incidence = town
    readings = read(flows, 40)
    result = dgs.reconstruct(graph, readings)
    assert rmse(result, flows) < 0.7 * rmse(dgs.reconstruct(graph, readings, model="gmrf"), flows)
    assert result.values[[*readings]] == pytest.approx([*readings.values()])
    assert result.values.min() >= 0 and abs(incidence @ result.values).max() < 1e-3
    lower, upper = result.interval()
    assert lower.min() >= 0 and np.mean((lower <= flows) & (flows <= upper)) > 0.88
    draws = result.draws(64)["value"].to_numpy().reshape(len(flows), 64)
    assert draws.min() >= 0 and abs(incidence @ draws).max() < 0.02 * flows.max()
    assert np.median(np.delete(draws.std(axis=1), [*readings]) / np.delete(result.std, [*readings])) == pytest.approx(
        1, abs=0.25
    )
    (total,) = result.totals().to_pylist()
    assert total["total"] == pytest.approx(result.values.sum()) and total["lower"] < flows.sum() < total["upper"]


def test_as_many_picks_as_free_flows_determine_them_all(town, tmp_path):
    graph, flows, incidence = town
    free = len(flows) - np.linalg.matrix_rank(incidence.toarray())
    picks = dgs.sample(graph, free, output=tmp_path / "run").nodes
    assert dgs.reconstruct(tmp_path / "run", flows[picks]).values == pytest.approx(flows, abs=0.01)


def test_speeds_get_the_sparse_models_estimates(town):
    graph, flows, _ = town
    readings = read(50 + 8 * np.sin(np.arange(len(flows)) / 20), 30)
    ours, theirs = (dgs.reconstruct(graph, readings, model=model) for model in ("auto", "gmrf"))
    assert np.array_equal(ours.values, theirs.values) and np.array_equal(ours.std, theirs.std)


def test_a_dropped_outlier_leaves_the_balance(town):
    graph, flows, incidence = town
    result = dgs.reconstruct(graph, read(flows, 40) | {100: 1e6}, drop_outliers=True)
    assert result.values.max() < 2 * flows.max() and abs(incidence @ result.values).max() < 1e-3


def test_leaks_get_slack(town):
    graph, flows, incidence = town
    leaky = flows * np.random.default_rng(1).lognormal(0, 0.1, len(flows))
    result = dgs.reconstruct(graph, readings := read(leaky, 150))
    assert abs(incidence @ result.values).max() > 1
    assert rmse(result, leaky) < 0.5 * rmse(dgs.reconstruct(graph, readings, model="gmrf"), leaky)


def test_a_stored_fit_remembers_and_dask_agrees(town, tmp_path):
    graph, flows, incidence = town
    dgs.fit(graph, read(flows, 60), output=tmp_path / "fit")
    results = [dgs.reconstruct(tmp_path / "fit", read(flows, 20, 2), **where) for where in ({}, {"workers": 2})]
    assert abs(incidence @ results[0].values).max() < 1e-3
    assert np.array_equal(results[0].values, results[1].values) and np.array_equal(results[0].std, results[1].std)
    assert dgs.sample(tmp_path / "fit", 5).rmse > 0


def test_reconciliation_is_gaussian_conditioning():
    random = np.random.default_rng(0)
    incidence, variances, slack, mean = (
        random.integers(-1, 2, (4, 9)),
        random.random(9),
        random.random(4),
        random.random(9),
    )
    precision = np.diag(1 / variances) + incidence.T / slack @ incidence
    found = Reconciliation(sparse.csr_array(incidence), variances, slack).balanced(mean)
    assert found == pytest.approx(np.linalg.solve(precision, mean / variances))


def test_the_centrality_of_a_river_counts_its_sources():
    river = Network(np.array([0, 1, 2, 3, 4]), np.array([2, 2, 4, 4, 5]), np.zeros(5, bool), np.ones(5))
    routes = centrality(river, 0)
    assert routes / routes[0] == pytest.approx([1, 1, 2, 1, 3])


def test_links_in_no_order_are_not_directed():
    src, dst = np.random.default_rng(0).permuted(nx.random_regular_graph(3, 100, 0).edges, axis=1).T
    links = with_metadata(pa.table({"src": src, "dst": dst}), on="edges")
    assert not are_directed_links(links)
    assert are_directed_links(with_metadata(pa.table({"src": [*src, *dst], "dst": [*dst, *src]}), on="edges"))
    with pytest.raises(InputError, match="signals on links"):
        dgs.sample(sparse.eye_array(5, k=1), 2, model="flows")


def test_the_sparse_model_keeps_the_predictors_of_a_run_of_flows(town):
    graph, flows, _ = town
    run = dgs.sample(graph, 40, predictors="zone")
    remembered, given, without = (
        dgs.reconstruct(run, flows[run.nodes], model="gmrf", missing="none", **options).values
        for options in ({}, {"predictors": "zone"}, {"forget": "predictors"})
    )
    assert (remembered == given).all() and (remembered != without).any()
