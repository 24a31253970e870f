import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import sparse

import dgs
from dgs.estimation.field import ALL
from dgs.models.gmrf.prior import Gmrf
from dgs.models.predictors import encode
from dgs.models.shrinkage import log_variance_regression, shrunken_regression
from dgs.parallel.threads import ThreadGroup
from scripts.checks.dense_gmrf import DensePosterior
from tests.graphs import load_matrix
from tests.posteriors import region_columns

pytestmark = pytest.mark.filterwarnings("ignore:The other readings contradict", "ignore:.*of the values are 0")

SIDE = 20
N = SIDE**2
GRID = sparse.kronsum(*[sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(SIDE, SIDE))] * 2).tocsr()
RANDOM = np.random.default_rng(0)
KIND = RANDOM.choice([7, 3, 5], N, p=[0.7, 0.28, 0.02])
WIDTH = RANDOM.uniform(0, 10, N)
NODES = pd.DataFrame({"node": np.arange(N), "kind": KIND, "width": WIDTH, "junk": RANDOM.normal(size=N), "one": 1})
FIELD = np.sin(np.arange(N) // SIDE / 4) + np.cos(np.arange(N) % SIDE / 5)
SIGNAL = FIELD + np.select([KIND == 3, KIND == 5], [4, -3]) + WIDTH / 2 + 0.1 * RANDOM.normal(size=N)
READ = np.sort(RANDOM.choice(N, 120, replace=False))


def rebuild(signal=SIGNAL, read=READ, nodes=NODES, **options):
    return dgs.reconstruct(GRID, dict(zip(read.tolist(), signal[read], strict=True)), nodes=nodes, **options)


def rmse(result, signal=SIGNAL):
    return np.sqrt(np.mean((result.values - signal) ** 2))


@pytest.mark.parametrize("noisy_kind", [False, True])
def test_it_is_dense_universal_kriging(noisy_kind):
    """For the fitted hyperparameters: the mean, the deviations, a total's variance and the draws."""
    signal = SIGNAL + noisy_kind * 3 * (KIND == 3) * FIELD[::-1] ** 2
    encoded = encode(pa.table(NODES), {"kind": None, "width": None})
    with ThreadGroup(1) as workers:
        blocks = load_matrix(workers, GRID).blocks
        dense = DensePosterior(blocks, GRID, READ, signal[READ], Gmrf().with_predictors(blocks, encoded))
        regions = region_columns(N, KIND, WIDTH).send(blocks)
        variances = dense.field.total_variances(blocks, ALL, regions, 0)[:, 0]
        draws = dense.gathered(dense.field.draws(blocks, ALL, range(400), 0))[:, 0]
    assert (np.ptp(dense.amplitude) > 0) == noisy_kind
    assert dense.mean_error < 1e-3 and dense.std_error < 1e-3
    weights = WIDTH * np.vstack([np.array([[3], [5], [7]]) == KIND, np.ones(N)])
    np.testing.assert_allclose(variances, np.diag(weights @ dense.covariance @ weights.T), rtol=1e-2)
    np.testing.assert_allclose((weights @ draws).std(axis=1), np.sqrt(variances), rtol=0.12)


def test_the_regression_is_ridge_and_drops_a_useless_group():
    x = np.random.default_rng(1).normal(size=(200, 7))
    columns = np.column_stack([x[:, :6], x[:, :3] @ [1, -2, 0.5] + x[:, 6]])
    found = shrunken_regression(columns.T @ columns, 200, np.repeat([0, 1], 3))
    ridge = np.linalg.solve(x[:, :3].T @ x[:, :3] + np.diag(1 / found.prior_variances[:3]), x[:, :3].T @ columns[:, 6])
    np.testing.assert_allclose(found.coefficients, [*ridge, 0, 0, 0], atol=1e-10)


def test_a_ratio_of_variances_is_found():
    x = (np.arange(4000) % 10 == 0)[:, None] * 1.0
    squares = np.random.default_rng(2).normal(size=4000) ** 2 * (1 + 24 * x[:, 0])
    found = log_variance_regression(x, squares, np.zeros(1, int))
    assert np.exp(found.coefficients[0]) == pytest.approx(25, rel=0.2)


def test_good_predictors_help_and_useless_ones_do_no_harm():
    assert rmse(rebuild(predictors=["kind", "width"])) < 0.15 * rmse(rebuild())
    assert rmse(rebuild(FIELD, predictors="junk,kind,width"), FIELD) < 1.05 * rmse(rebuild(FIELD), FIELD)


def test_intervals_follow_the_noise_of_each_category():
    signal = FIELD + np.where(KIND == 3, 3, 0.2) * np.random.default_rng(3).normal(size=N)
    std = rebuild(signal, predictors="kind").std
    unread = ~np.isin(np.arange(N), READ)
    assert np.median(std[unread & (KIND == 3)]) == pytest.approx(3, rel=0.35)
    assert np.median(std[unread & (KIND == 7)]) < 0.7


def test_extreme_values_and_gaps_do_no_harm():
    odd = np.delete(np.arange(N), READ)[:6]
    nodes = NODES.copy()
    nodes.loc[odd[:3], "width"], nodes.loc[odd[3:], "width"] = 54321, np.nan
    with pytest.warns(UserWarning, match="width has no value at 3 of 400"):
        errors = abs(rebuild(nodes=nodes, predictors="kind,width").values - SIGNAL)
    assert errors[odd].max() < 8
    assert np.delete(errors, odd).max() < 1


def test_a_constant_predictor_and_an_unread_category_are_named():
    with pytest.warns(UserWarning, match="one is the same at every node"):
        np.testing.assert_array_equal(rebuild(predictors="one").values, rebuild().values)
    with pytest.warns(UserWarning, match="No reading of value has kind 5"):
        result = rebuild(read=READ[KIND[READ] != 5], predictors="kind,width")
    assert np.array_equal(np.isnan(result.values), KIND == 5) and np.array_equal(np.isnan(result.std), KIND == 5)


@pytest.mark.filterwarnings("ignore")
def test_signals_with_few_or_equal_readings():
    values = np.full((N, 4), np.nan)
    values[READ, 0], values[READ, 1], values[READ[:2], 2] = SIGNAL[READ], 5, (1, 2)
    found = dgs.reconstruct(GRID, values, nodes=NODES, predictors="kind,width").values
    assert abs(found[:, 0] - SIGNAL).max() < 1
    assert (found[:, 1] == 5).all()
    assert np.array_equal((found[:, 2] > 0.5) & (found[:, 2] < 2.5), np.isin(KIND, KIND[READ[:2]]))
    assert np.isnan(found[:, 3]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"predictors": "lanes"}, "no column 'lanes' for `predictors`"),
        ({"predictors": "kind", "k": 5}, "`predictors` is for the gmrf or the flows model"),
        ({"predictors": "kind", "nodes": None}, "needs attributes"),
        ({"predictors": "kind:number", "nodes": NODES.assign(kind="a")}, "'a' is not a number"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(dgs.InputError, match=message):
        dgs.sample(GRID, 5, **{"nodes": NODES} | options)


def test_picks_cover_the_categories_within_the_constraints():
    forbidden = np.flatnonzero(KIND == 5)[1:]
    picks = dgs.sample(GRID, 4, nodes=NODES, predictors="kind", forbid=forbidden, require=[0]).nodes
    assert set(KIND[picks]) == {3, 5, 7}
    assert picks[0] == 0
    assert not set(picks) & set(forbidden)


def test_a_run_remembers_and_workers_agree(tmp_path):
    signal = np.exp(SIGNAL / 3)
    picks = dgs.sample(GRID, 60, nodes=NODES, predictors="kind,width", transform="log", output=tmp_path / "run").nodes
    assert np.histogram(WIDTH[picks], 5, (0, 10))[0].min() >= 4
    stored = dgs.reconstruct(tmp_path / "run", signal[picks])
    direct = rebuild(signal, picks, predictors="kind,width", transform="log", workers=2)
    np.testing.assert_array_equal(stored.values, direct.values)
    np.testing.assert_array_equal(stored.std, direct.std)
    plain = dgs.reconstruct(tmp_path / "run", signal[picks], predictors="", transform="none")
    np.testing.assert_array_equal(plain.values, rebuild(signal, picks).values)
    np.testing.assert_array_equal(dgs.sample(tmp_path / "run", 60, workers=2).nodes, picks)


def test_evaluate_uses_both():
    signal = pd.DataFrame({"node": np.arange(N), "value": np.exp(SIGNAL / 2)})
    errors = [
        dgs.evaluate(GRID, signal=signal, m=[80], nodes=NODES, **options)["rmse"][0].as_py()
        for options in ({}, {"predictors": "kind,width"}, {"predictors": "kind,width", "transform": "log"})
    ]
    assert errors[0] > errors[1] > 2 * errors[2]


@pytest.mark.parametrize("model", ["gmrf", "spectral"])
@pytest.mark.parametrize("zeros", [False, True])
def test_the_log_transform_is_a_fit_to_logarithms(model, zeros):
    counts = np.floor(np.exp(2 * FIELD)) + (not zeros)
    offset = np.quantile(counts[READ][counts[READ] > 0], 0.25) if zeros else 0
    logs, result = (
        rebuild(np.log(counts + offset), model=model, transform="none"),
        rebuild(counts, model=model, transform="log"),
    )
    unread = ~np.isin(np.arange(N), READ) & (result.interval()[0] > 0)
    lower, upper = (np.log(end[unread] + offset) for end in result.interval())
    np.testing.assert_allclose(upper - lower, 2 * 1.959964 * logs.std[unread], rtol=1e-5)
    centre, variance = (lower + upper) / 2, logs.std[unread] ** 2
    assert (abs(centre - logs.values[unread]) <= variance / 2 + 1e-9).all()
    np.testing.assert_allclose(result.values[unread], np.exp(centre + variance / 2) - offset, rtol=0.01)
    np.testing.assert_allclose(result.values[READ], counts[READ], rtol=1e-12)
    assert min(result.values.min(), result.interval()[0].min()) >= 0


def test_a_negative_reading_is_refused_under_the_log():
    with pytest.raises(dgs.InputError, match="at node 3 is -2, but transform='log'"):
        dgs.reconstruct(GRID, {0: 1.0, 3: -2.0}, transform="log")
