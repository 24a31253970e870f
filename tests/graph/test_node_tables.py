"""Large tables with a line for each node are read by the workers, a partition at a time."""

import pickle
import re

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import dgs
from dgs.core.errors import DgsWarning, InputError
from dgs.graph import gallery
from dgs.graph.node_tables import Codes, Numbers, content_digest, distinct_labels, send_values, take_values
from dgs.io import values
from dgs.io.signal_source import SignalSource
from dgs.pipeline import matching
from tests.graphs import load_matrix
from tests.simulated import SimulatedGroup

GRID, NODES = gallery.grid(80, 80), 6400
IDS = np.random.default_rng(0).permutation(NODES)


@pytest.fixture(autouse=True)
def all_tables_are_large(monkeypatch):
    monkeypatch.setattr(values, "TOP_ROWS", 0)


def write(folder, ids, **columns):
    folder.mkdir(exist_ok=True)
    table = pa.table({"node": ids} | columns)
    for start in range(0, len(ids), 1000):
        pq.write_table(table[start : start + 1000], folder / f"part-{start:05}.parquet")
    return folder


def values_of_block(block, what, default):
    return block.sorted_index, take_values(block, what, default)


def received(blocks, what, default):
    parts = blocks.map(values_of_block, what, default)
    order, found = map(np.concatenate, zip(*parts, strict=True))
    return found[np.argsort(order)]


@pytest.mark.parametrize("size", [1, 3, 6])
def test_each_node_gets_its_value_and_the_driver_holds_none(tmp_path, size):
    ids = np.append(IDS[IDS != 17], [7000, 9000])
    folder = write(tmp_path / "t", ids, cost=ids / 2, zone=np.array(["a", "b", "c"])[ids % 3])
    costs, zones = (
        values.read_node_values(folder, pa.int64(), name, labels=name == "zone") for name in ("cost", "zone")
    )
    assert len(pickle.dumps(costs)) < NODES
    with SimulatedGroup(size) as workers:
        blocks = load_matrix(workers, GRID).blocks
        for table, what, convert in ((costs, "cost", Numbers("cost", zero=True)), (zones, "zone", Codes(["c", "a"]))):
            with pytest.warns(DgsWarning, match="2 of the 6,401 ids.*7000, 9000"):
                send_values(blocks, table, what, convert)
        assert distinct_labels(blocks, zones) == ["a", "b", "c"]
        listed = np.arange(NODES) != 17
        np.testing.assert_array_equal(received(blocks, "cost", -1), np.where(listed, np.arange(NODES) / 2, -1))
        np.testing.assert_array_equal(received(blocks, "zone", 0), listed * np.resize([2, 0, 1], NODES))
        before = content_digest(blocks, costs)
        assert before == content_digest(blocks, costs)
        write(folder, ids, cost=ids / 2 + (ids == 5))
        assert before != content_digest(blocks, costs)


@pytest.mark.parametrize(
    ("ids", "last", "message"),
    [
        (np.append(IDS, IDS[0]), 1, f"appear twice in --cost: {IDS[0]}"),
        (IDS + NODES, 1, "No id in --cost is in the graph"),
        (IDS, -1, f"gives -1 for node {IDS[-1]}"),
        (IDS, np.nan, "part-06000.parquet, row 400.*missing"),
    ],
    ids=["repeated", "foreign", "negative", "missing"],
)
def test_faults_in_any_partition_are_named(tmp_path, cli, ids, last, message):
    write(tmp_path / "costs", ids, cost=np.append(np.ones(len(ids) - 1), last))
    pq.write_table(pa.table({"src": GRID.tocoo().row, "dst": GRID.tocoo().col}), "grid.parquet")
    assert re.search(message, cli("sample grid.parquet --cost costs --budget 3 -k 4 -o run", 2).err)


def test_a_history_is_matched_without_its_ids_on_the_driver(tmp_path, monkeypatch):
    monkeypatch.setattr(matching, "_MOST_SUMMED_VALUES", 0)
    monkeypatch.setattr(SignalSource, "ids", None)
    ids, random = np.append(IDS, 9000), np.random.default_rng(1)
    history = write(tmp_path / "h", ids, **{f"t{day}": random.standard_normal(len(ids)) for day in range(4)})
    with pytest.warns(DgsWarning) as caught:
        assert dgs.sample(GRID, 3, 4, history=history).summary["nodes"] == NODES + 1
    assert any("1 of the 6,401 ids" in str(each.message) for each in caught)
    write(history, np.append(IDS, IDS[0]), t0=np.ones(NODES + 1), t1=np.ones(NODES + 1))
    with pytest.raises(InputError, match=f"node {IDS[0]} has two rows"):
        dgs.sample(GRID, 3, 4, history=history)
