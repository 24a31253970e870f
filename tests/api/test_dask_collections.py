"""Results as Dask arrays and DataFrames, wherever they are kept."""

import gc
import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

import dgs
from dgs.graph import gallery
from tests.cluster.harness import eventually, leftovers

GRAPH = gallery.road_like(6000)  # four blocks
READINGS = np.column_stack([np.linspace(0, 1, 6), np.arange(6.0) ** 2])


@pytest.fixture(scope="module")
def client():
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(params=["in memory", "stored", "on workers"])
def place(request, client, here, monkeypatch):
    monkeypatch.setattr("dgs.pipeline.block_stores.SMALL_BYTES", 0)
    return {"in memory": {}, "stored": {"output": here / "run"}, "on workers": {"client": client}}[request.param]


def test_a_basis_keeps_its_rows_and_their_order(client, place):
    with dgs.basis(GRAPH, 8, **place) as basis:
        array, expected = basis.to_dask_array(), basis.to_array()
        assert array.chunks == ((1500,) * 4, (8,))
        assert np.array_equal(array.compute(scheduler=client), expected)
        assert np.array_equal(array[1499:1502].compute(), expected[1499:1502])
        frame = basis.to_dask_dataframe(sort=False).compute(scheduler=client)
        assert list(frame) == ["node", *(f"u{column}" for column in range(8))]
        assert np.array_equal(frame["node"], basis.nodes[frame.index])
        assert np.array_equal(frame.sort_index().drop(columns="node"), expected)


@pytest.mark.parametrize("model", [{"k": 8}, {"model": "gmrf"}], ids=["spectral", "gmrf"])
def test_a_reconstruction_is_its_pandas_table(client, place, model):
    with dgs.sample(GRAPH, 6, **model, **place) as selection, dgs.reconstruct(selection, READINGS) as signal:
        pd.testing.assert_frame_equal(signal.to_dask_dataframe().compute(scheduler=client), signal.to_pandas())
        assert_allclose(signal.to_dask_array(std=True).compute(scheduler=client), signal.std)


def test_text_ids_and_awkward_signal_names():
    selection = dgs.sample(nx.path_graph("hgfedcba"), 3, 2)
    readings = pd.DataFrame({"node": selection.nodes, "sorted_index": [1.0, 2, 4], "column_0": [5.0, 3, 1]})
    signal = dgs.reconstruct(selection, readings)
    frame = signal.to_dask_dataframe().compute()
    assert list(frame) == ["node", "sorted_index", "column_0"] and list(frame["node"]) == list("abcdefgh")
    assert_allclose(frame.drop(columns="node"), signal.values)


def test_a_replaced_run_is_refused(here):
    array = dgs.basis(gallery.path(9), 2, output="run").to_dask_array()
    dgs.basis(2 * gallery.path(9), 2, output="run", force=True)
    with pytest.raises(dgs.InputError, match="replaced"):
        array.compute()


def test_a_collection_holds_no_rows_but_keeps_them_on_the_workers(client, monkeypatch):
    monkeypatch.setattr("dgs.pipeline.block_stores.SMALL_BYTES", 0)
    array = dgs.basis(GRAPH, 16, client=client).to_dask_array()
    gc.collect()
    assert len(pickle.dumps(array)) < array.nbytes / 10
    assert_allclose((array.T @ array).compute(scheduler=client), np.eye(16), atol=1e-8)
    del array
    eventually(lambda: gc.collect() >= 0 and not leftovers(client))


def test_a_closed_result_says_so(client, monkeypatch):
    monkeypatch.setattr("dgs.pipeline.block_stores.SMALL_BYTES", 0)
    with dgs.basis(GRAPH, 4, client=client) as basis:
        array = basis.to_dask_array()
    with pytest.raises(dgs.RunError, match="no longer holds"):
        array.compute()
