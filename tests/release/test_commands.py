"""Commands, flags, exit statuses and JSON output."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dgs

ALWAYS = "-q --quiet --workers --scheduler --scheduler-file --threads --memory-limit"
OUTPUT = "-o --output --force"
TEXT = "--header --no-header --delimiter --decimal"
GRAPH = f"""{TEXT} --json --weights --nodes --largest-component --neighbours --radius --coordinates --format
    --src-column --dst-column --weight-column"""
BASIS = f"{GRAPH} -k --operator --tol --support --support-signals --directed --seed --layout"
PICKS = "-m --method --epsilon --require --forbid --cost --budget --groups --quota --spacing --importance --history"
FLAGS = {
    "demo": f"{OUTPUT} --seed",
    "info": f"{OUTPUT} {GRAPH}",
    "basis": f"{OUTPUT} {BASIS} --dry-run",
    "sample": f"{OUTPUT} {BASIS} {PICKS} --dry-run --target-error --prior-variance --prior --noise-variance --noise",
    "evaluate": f"{BASIS} {PICKS} --train-share",
    "reconstruct": f"{OUTPUT} {TEXT} --std --drop-outliers --estimator --noise-covariance --layout",
    "report": OUTPUT,
    "guarantees": "--json --epsilon --curvature --slack --trials --seed",
}


@pytest.mark.parametrize("name", FLAGS)
def test_flags(command, name):
    assert set(f"{ALWAYS} {FLAGS[name]}".split()) <= set(
        re.findall(r"(?<![\w-])--?[a-z][a-z-]*", command(f"{name} --help"))
    )


@pytest.mark.parametrize(
    ("line", "status"),
    [
        ("--version", 0),
        ("info edges.csv", 0),
        ("unknown", 2),
        ("info absent.csv", 2),
        ("sample edges.csv -m 2 --out run", 2),
    ],
)
def test_exit_status(checkout, line, status):
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    done = subprocess.run([sys.executable, "-m", "dgs", *line.split()], env=environment, capture_output=True)
    assert done.returncode == status, done.stderr
    assert bool(done.stdout) == (status == 0)


def test_demo(command):
    command("demo -o run -q")
    assert isinstance(dgs.open_run("run"), dgs.Selection)


def test_info(command):
    facts = json.loads(command("info edges.csv --nodes nodes.csv --json -o copy.parquet"))
    counts = dict(nodes=24, edges=23, components=1, self_loops=0, max_degree=2, largest_component_nodes=24)
    counts |= dict(repeated_pairs=0, conflicting_pairs=0, warnings=[])
    assert {key: facts[key] for key in counts} == counts
    assert "weights" in facts
    assert {"format", "columns", "weights", "coordinates", "node table", "ids"} <= facts["understood"].keys()
    assert facts == dgs.info("edges.csv", nodes="nodes.csv")
    assert dgs.info("copy.parquet")["edges"] == 23


@pytest.mark.parametrize("flags", ["--radius 1.5", "--neighbours 1"])
def test_a_graph_from_coordinates(command, flags):
    Path("points.csv").write_text("node,x,y\n0,0,0\n1,1,0\n2,2.1,0\n3,3.3,0\n")
    assert json.loads(command(f"info points.csv --coordinates plane {flags} --json"))["edges"] == 3


def test_reading_flags(command):
    Path("odd.txt").write_text("0,5;a;b\n1,5;b;c\n2,5;x;y\n")
    flags = "--no-header --delimiter ';' --decimal , --src-column 2 --dst-column 3 --weight-column 1"
    command(f"basis odd.txt {flags} --weights similarity --largest-component -k 3 -o run")
    assert dgs.open_run("run").eigenvalues.sum() == pytest.approx(4)  # the trace of the Laplacian


def test_operators_and_support(graph, command):
    scale = graph.adjacency.sum(axis=1) ** -0.5
    for flags, expected in {
        "--operator normalized": np.linalg.eigvalsh(scale[:, None] * graph.laplacian * scale)[:3],
        "--operator adjacency": np.linalg.eigvalsh(graph.adjacency)[::-1][:3],
        "--support 0,2-3": graph.eigenvalues[[0, 2, 3]],
    }.items():
        command(f"basis edges.csv -k 3 --tol 1e-6 {flags} -o run --force")
        assert_allclose(dgs.open_run("run").eigenvalues, expected, atol=1e-8)


def test_from_basis_to_signal(graph, command):
    command("basis edges.csv -k 4 -o basis")
    command("sample basis -m 5 --prior-variance 5 --require 3,9 --forbid 0 --forbid 23 -o run")
    command("sample basis -m 5 -o run", 2)
    picks = pd.read_parquet("run/samples.parquet")["node"].to_numpy()
    assert {3, 9} <= set(picks) and not {0, 23} & set(picks)
    values = graph.u[picks].sum(axis=1)
    pd.DataFrame({"node": picks, "level": values}).to_csv("readings.csv", index=False)
    command("reconstruct run readings.csv -o signal.csv --std std.parquet")
    assert_allclose(pd.read_csv("signal.csv")["level"], graph.estimate(picks, values))
    assert_allclose(pd.read_parquet("std.parquet")["level"], graph.std(picks))


def test_evaluate(command):
    rows = json.loads(command("evaluate edges.csv --history history.csv -m 2,3 -k 4 --train-share 0.8 --json"))
    assert [(row["m"], row["k"]) for row in rows] == [(2, 4), (3, 4)]
    assert {"rmse", "random_rmse", "predicted_rmse", "coverage"} <= rows[0].keys()


def test_guarantees(command, selection):
    selection.save("run")
    facts = json.loads(command("guarantees run --json"))
    assert {"epsilon", "curvature_bound", "expected_factor", "mu", "pac_factor", "pac_probability"} <= facts.keys()
    assert (facts["m"], facts["prior_mse"]) == (6, pytest.approx(20))
    assert facts == dgs.guarantees("run")


def test_dry_run(command):
    plan = json.loads(command("sample edges.csv -m 4 --dry-run --json -o run"))
    assert {"nodes", "edges", "k", "workers", "needed", "allowed", "limit", "workers_needed"} <= plan.keys()
    assert not Path("run").exists()


def test_workers(command, selection):
    summary = json.loads(command("sample edges.csv -m 6 -k 4 --prior-variance 5 --workers 2 --json -o run"))
    assert list(dgs.open_run("run").nodes) == list(selection.nodes)
    assert len(summary["traffic"]["peaks"]) == 3
