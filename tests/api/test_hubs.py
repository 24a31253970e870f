"""Graphs that are large enough for single precision, with hubs whose sums it cannot hold."""

import numpy as np
import pytest

import dgs
from dgs.graph import gallery
from dgs.parallel.backend import Capacity, ThreadBackend
from tests.graphs import star

NODES = 51_000
STAR = star(NODES - 1)


@pytest.mark.filterwarnings("ignore:.*contradict")
def test_a_large_star_is_sampled_and_rebuilt():
    run = dgs.sample(STAR, 12, model="gmrf", forbid=[0])
    values = np.random.default_rng(0).normal(size=12)
    unread = np.delete(dgs.reconstruct(run, values).values, run.nodes)
    np.testing.assert_allclose(unread, values.mean(), atol=1e-3)  # by symmetry


def test_the_plan_counts_double_precision(monkeypatch):
    monkeypatch.setattr(ThreadBackend, "capacity", lambda _: [Capacity(1, 2**34, 0)])  # or the plans count our growth
    with_hub, without = (dgs.sample(graph, 12, model="gmrf", dry_run=True) for graph in (STAR, gallery.path(NODES)))
    assert with_hub.needed > without.needed + 200 * NODES
