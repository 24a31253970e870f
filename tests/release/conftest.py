"""What 0.1.0 offered, through its public interface alone. Later releases may add to it, and must keep all of it.

The folder needs only `tests/fixtures/format-1`, so that `scripts/check_release.py` can run it against any version.
Values are pinned only under an explicit k, prior or history: the default model is free to change.
"""

import os
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dgs
from dgs.cli.main import main


@pytest.fixture(scope="session", autouse=True)
def checkout():
    """The folder that dgs was imported from, which must be DGS_EXPECTED_CHECKOUT if that is set."""
    found = Path(dgs.__file__).resolve().parents[1]
    assert found == Path(os.environ.get("DGS_EXPECTED_CHECKOUT", found)).resolve()
    return found


class PathGraph:
    """A weighted path of 24 nodes, and dense algebra on its first 4 eigenvectors. Uneven weights rule out ties."""

    def __init__(self):
        self.nodes = np.arange(24)
        weights = np.random.default_rng(0).uniform(0.5, 2, 23)
        self.edges = pd.DataFrame({"src": self.nodes[:-1], "dst": self.nodes[1:], "weight": weights})
        self.adjacency = np.diag(weights, 1) + np.diag(weights, -1)
        self.laplacian = np.diag(self.adjacency.sum(axis=1)) - self.adjacency
        self.eigenvalues, vectors = np.linalg.eigh(self.laplacian)
        self.u = vectors[:, :4]
        self.truth = 10 + 1.3 * np.sin(self.nodes)

    def covariance(self, picks, prior=5, noise=0.01):
        rows = self.u[list(picks)]
        return np.linalg.inv(np.eye(4) / prior + rows.T / noise @ rows)

    def mse(self, picks, **model):
        return np.trace(self.covariance(picks, **model))

    def estimate(self, picks, readings):
        return self.u @ self.covariance(picks) @ self.u[list(picks)].T @ readings / 0.01

    def std(self, picks):
        return np.sqrt(np.diag(self.u @ self.covariance(picks) @ self.u.T))


@pytest.fixture(autouse=True)
def graph(tmp_path, monkeypatch):
    """The path, with edges.csv, nodes.csv and history.csv in a fresh working directory."""
    monkeypatch.chdir(tmp_path)
    path, random = PathGraph(), np.random.default_rng(1)
    path.edges.to_csv("edges.csv", index=False)
    table = {"node": path.nodes, "x": path.nodes / 2, "y": path.nodes % 3 / 2, "name": [f"s{i}" for i in path.nodes]}
    pd.DataFrame(table).to_csv("nodes.csv", index=False)
    history = np.outer(np.sin(path.nodes), random.normal(size=80)) + random.normal(10, 0.01, (24, 80))
    pd.DataFrame(history).add_prefix("day").rename_axis("node").to_csv("history.csv")
    return path


@pytest.fixture
def command(capsys):
    """Run a command line in this process, check its exit status, and return its stdout."""

    def run(line, status=0):
        capsys.readouterr()
        try:
            code = main(shlex.split(line))
        except SystemExit as stop:
            code = stop.code
        printed = capsys.readouterr()
        assert code == status, printed
        return printed.out

    return run


@pytest.fixture
def selection():
    return dgs.sample("edges.csv", 6, 4, prior_variance=5)
