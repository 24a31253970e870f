"""Which model a call takes, and what runs of the sparse model can do."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import block_diag
from scipy.sparse.csgraph import laplacian

import dgs
from dgs.core.errors import ConvergenceError
from dgs.graph import gallery
from dgs.linalg.eigen import solve
from tests.samples import picks, summary, write_graph, write_signals

GRAPH, XY = gallery.road_map(100)
EIGENVALUES, VECTORS = np.linalg.eigh(laplacian(GRAPH).toarray())


@pytest.fixture(autouse=True)
def graph(here):
    write_graph("g.parquet", GRAPH)


@pytest.fixture(scope="module")
def flagless():
    return dgs.sample(GRAPH, 6)


@pytest.mark.parametrize(
    "flags",
    [
        "-k 8",
        "--operator laplacian",
        "--tol 0.01",
        "--support 0-7",
        "--prior-variance 9",
        "--method qr",
        "--failures 1",
    ],
)
def test_a_flag_of_the_spectral_model_chooses_it(cli, flags):
    assert f"spectral, since {flags.split()[0]}" in cli(f"sample g.parquet -m 6 {flags} -o run").out
    assert summary("run")["model"]["kind"] != "gmrf" and summary("run")["format_version"] == 1
    assert flags.split()[0] in cli(f"sample g.parquet -m 6 {flags} --model gmrf -o other", 2).err
    assert not Path("other").exists()


@pytest.mark.parametrize("flags", ["", "--method auto --failures 0", "--noise-variance 0.1 --spacing 2"])
def test_otherwise_the_model_is_gmrf(cli, flags):
    assert "gmrf, since no flag" in cli(f"sample g.parquet -m 6 {flags} -o run").out
    assert (summary("run")["model"]["kind"], summary("run")["format_version"]) == ("gmrf", 2)


def test_a_target_error_is_the_spectral_model_s_unless_gmrf_is_named(flagless):
    named = dgs.sample(GRAPH, target_error=0.8, model="gmrf")
    assert named.rmse <= 0.8
    kinds = [dgs.sample(source, target_error=0.8).summary["model"]["kind"] for source in (GRAPH, flagless, named)]
    assert kinds == ["smooth", "smooth", "gmrf"]


def test_a_basis_is_sampled_with_the_spectral_model_unless_gmrf_is_named(flagless):
    basis = dgs.basis(GRAPH, 8)
    assert dgs.sample(basis, 6).summary["model"]["kind"] == "smooth"
    assert list(dgs.sample(basis, 6, model="gmrf").nodes) == list(flagless.nodes)
    with pytest.raises(dgs.InputError, match="edges"):
        dgs.sample(dgs.Basis.from_array(VECTORS[:, :4]), 6, model="gmrf")


def test_only_a_named_gmrf_leaves_out_the_basis(cli, flagless):
    assert_allclose(flagless.eigenvalues, EIGENVALUES[:4], atol=1e-9)
    cli("sample g.parquet -m 6 --model gmrf -o run")
    assert {path.name for path in Path("run").iterdir()} == {"graph", "samples.parquet", "summary.json"}
    assert picks("run") == list(flagless.nodes)
    assert (summary("run")["k"], summary("run")["seconds"]["basis"]) == (None, 0)
    assert "--model spectral" in cli("guarantees run", 2).err


@pytest.mark.parametrize("model", ["auto", "gmrf"])
@pytest.mark.parametrize("options", [{"k": 12}, {"method": "greedy"}, {"prior_variance": 9}, {"model": "spectral"}])
def test_a_gmrf_run_gets_a_full_basis_for_a_spectral_model(model, options):
    dgs.sample(GRAPH, 3, model=model, output="run")
    again, direct = dgs.sample("run", 6, output="again", **options), dgs.sample(GRAPH, 6, **options)
    assert_allclose(dgs.open_run("again").eigenvalues, EIGENVALUES[: direct.k], atol=1e-9)
    assert (list(again.nodes), again.summary["format_version"]) == (list(direct.nodes), 1)


def test_least_squares_uses_the_small_basis(flagless):
    truth = VECTORS[:, :4] @ [1, 2, 3, 4]
    with pytest.warns(dgs.DgsWarning, match="only 4 vectors"):
        result = dgs.reconstruct(flagless, truth[flagless.nodes], estimator="least-squares")
    assert_allclose(result.values, truth, atol=1e-8)


def test_a_failed_eigensolve_leaves_a_null_vector(monkeypatch, flagless):
    def fail(*_):
        raise ConvergenceError("no convergence")

    monkeypatch.setattr(solve, "_solve_dense", fail)
    run = dgs.sample(GRAPH, 6, output="run")
    assert list(run.nodes) == list(flagless.nodes) and run.summary["basis_warnings"] == ["no convergence"]
    assert_allclose(abs(np.stack(pd.read_parquet("run/basis").u)), np.full((100, 1), 0.1))
    assert dgs.open_run("run").k == 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("parts", [[2], [3], [5] * 7, [1, 1, 6]])
def test_tiny_and_broken_graphs_need_no_flag(parts):
    run = dgs.sample(block_diag([gallery.path(size) for size in parts], "csr"), 2, output="run")
    assert (len(run), dgs.open_run("run").k) == (2, min(4, sum(parts)))


def test_a_history_is_not_dropped_silently(cli):
    write_signals("past.parquet", np.arange(100), VECTORS[:, :5] @ np.random.default_rng(0).normal(size=(5, 30)))
    cli("sample g.parquet -m 6 --history past.parquet -o run")
    assert "leaves out the run's --history" in cli("sample run -m 6 --model gmrf -o other").err
    assert not Path("other/model").exists()


def test_the_plan_knows_the_model(cli):
    plan = json.loads(cli("sample g.parquet -m 6 --model gmrf --dry-run --json").out)
    assert (plan["model"], plan["k"]) == ("gmrf", 0)


def test_selecting_on_a_stored_basis_does_not_load_the_sparse_model():
    dgs.basis(GRAPH, 8, output="basis")
    code = "import sys, dgs; dgs.sample('basis', 4); sys.exit('dgs.models.gmrf.model' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
