"""Runs written in format 1, both on the path n00 to n15 with k = 3.

`bandlimited` has W = 5 I and noise 0.01 (1 + i mod 3) at node i. `history` learned from 10 + i + a sin(i).
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dgs

STORED = Path(__file__).resolve().parents[1] / "fixtures" / "format-1"
PLACES = np.arange(16)


@pytest.fixture(autouse=True)
def copies(graph):
    shutil.copytree(STORED, "stored")


def places(run):
    return [int(node.removeprefix("n")) for node in run.nodes]


@pytest.mark.parametrize("name", ["bandlimited", "history"])
def test_load_and_report(command, name):
    run = dgs.open_run(f"stored/{name}")
    assert isinstance(run, dgs.Selection)
    assert_allclose(run.eigenvalues, 2 - 2 * np.cos(np.pi * np.arange(3) / 16), atol=1e-9)
    assert json.loads(command(f"info stored/{name} --json"))["nodes"] == 16
    command(f"report stored/{name} -o page.html")
    command(f"report stored/{name} -o picks.csv")
    assert "<html" in Path("page.html").read_text(encoding="utf-8")
    stored = pd.read_parquet(STORED / name / "samples.parquet")["node"].tolist()
    assert pd.read_csv("picks.csv")["node"].tolist() == list(run.nodes) == stored


def test_bandlimited(command):
    u = np.cos(np.pi * np.outer(PLACES + 0.5, range(3)) / 16)
    prior = 5 * (u / (u**2).sum(axis=0)) @ u.T
    command("sample stored/bandlimited -m 5 -o again")
    for path in ("stored/bandlimited", "again"):
        run = dgs.open_run(path)
        rows = places(run)
        gain = prior[:, rows] @ np.linalg.inv(prior[np.ix_(rows, rows)] + np.diag(0.01 * (1 + PLACES[rows] % 3)))
        variance, readings = np.diag(prior - gain @ prior[rows]), u[rows].sum(axis=1)
        signal = dgs.reconstruct(path, readings)
        assert_allclose(signal.values, gain @ readings)
        assert_allclose(signal.std, np.sqrt(variance))
        assert run.mse == pytest.approx(variance.sum())


def test_history(command):
    truth = 10 + PLACES - 0.8 * np.sin(PLACES)
    command("sample stored/history -m 5 -o again")
    for path in ("stored/history", "again"):
        run = dgs.open_run(path)
        pd.DataFrame({"node": run.nodes, "level": truth[places(run)]}).to_csv("readings.csv", index=False)
        command(f"reconstruct {path} readings.csv -o signal.parquet --force")
        assert_allclose(pd.read_parquet("signal.parquet")["level"], truth, atol=0.05)
