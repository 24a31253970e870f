"""Node tables and tables of links that stay in their files give what the same tables give in memory."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy.sparse import triu

import dgs
from dgs.graph import gallery
from dgs.graph.line_graph import line_graph
from dgs.graph.load import load_graph
from dgs.io import large_nodes
from dgs.io.graphs import ReadOptions, open_graph
from dgs.io.large_nodes import LargeNodeTable, whole
from tests.simulated import SimulatedGroup

WEIGHTS, XY = gallery.road_map(400)
EDGES, ORDER = triu(WEIGHTS, format="coo"), np.random.default_rng(0).permutation(400)


@pytest.fixture
def files(here, monkeypatch):
    """With a node without edges, a parallel link and a junction of many links. Call it to make the tables large."""
    monkeypatch.setattr("dgs.io.tables.parquet.PARTITION_ROWS", 100)
    src, dst = np.append(EDGES.row, [EDGES.col[0], *[7] * 15]), np.append(EDGES.col, [EDGES.row[0], *range(100, 115)])
    links = {"src": src, "dst": dst, "lanes": src % 3, "link_id": [f"L{number}" for number in range(len(src))]}
    pq.write_table(pa.table(links), "edges.parquet", row_group_size=100)
    nodes = {"id": np.append(ORDER, 999), "lon": np.append(XY[ORDER, 0], 1), "lat": np.append(XY[ORDER, 1], 1)}
    pq.write_table(pa.table(nodes | {"side": nodes["id"] % 2}), "nodes.parquet", row_group_size=100)
    return lambda: monkeypatch.setattr(large_nodes, "LARGE_ROWS", 100)


def job(name, **options):
    with pytest.warns(dgs.DgsWarning, match="1 of the 401 ids in `nodes` is not in the graph's edges"):
        picks = dgs.sample(
            "edges.parquet", 30, nodes="nodes.parquet", weights="none", forbid_where="side=1", output=name, **options
        )
    readings = pd.DataFrame({"node": picks.nodes, "value": np.sin(picks.nodes / 50)})
    totals = dgs.reconstruct(name, readings).totals(regions="side")
    return picks.nodes, totals.to_pydict(), pq.read_table(f"{name}/node_table.parquet").to_pydict()


def test_a_large_node_table_gives_the_same_run(files):
    expected = job("small")
    files()
    np.testing.assert_equal(job("large"), expected)


def test_predictors_and_regions_pass_through_the_driver_in_pieces(files, monkeypatch):
    """The one node of the third kind is in no even sample of the rows."""
    nodes, random = pd.read_parquet("nodes.parquet"), np.random.default_rng(0)
    nodes["width"], nodes["kind"] = random.random(401), pd.Categorical(np.where(np.arange(401) == 3, "c", nodes.side))
    nodes.to_parquet("nodes.parquet", row_group_size=100)
    read = nodes[:120].rename(columns={"id": "node"})
    readings = read[["node"]].assign(value=5 * read.width + 3 * (read.kind == "1") + random.normal(0, 0.1, 120))

    def rebuilt():
        options = {"nodes": "nodes.parquet", "weights": "none", "regions": "kind", "total_weight": "width"}
        with pytest.warns(dgs.DgsWarning, match="1 of the 401 ids") as caught:
            result = dgs.reconstruct("edges.parquet", readings, predictors="width,kind", **options)
        assert len(caught) == 1
        return result.values, result.totals().to_pydict()

    values, totals = rebuilt()
    files()
    monkeypatch.setattr(LargeNodeTable, "select", lambda *_: pytest.fail("the driver read a whole column"))
    large_values, large_totals = rebuilt()
    assert large_totals["region"] == totals["region"] == ["0", "1", "c", None]
    np.testing.assert_allclose(large_totals["total"], totals["total"], rtol=0.01)
    assert np.sqrt(np.mean((large_values - values) ** 2)) < 0.03


def test_the_plain_job_never_takes_a_whole_column(files, monkeypatch):
    files()
    monkeypatch.setattr(LargeNodeTable, "select", lambda *_: pytest.fail("the driver read a whole column"))
    with pytest.warns(dgs.DgsWarning):
        picks = dgs.sample("edges.parquet", 30, nodes="nodes.parquet", weights="none", output="run")
    pd.DataFrame({"node": picks.nodes, "value": np.sin(picks.nodes / 50)}).to_parquet("readings.parquet")
    dgs.reconstruct("run", "readings.parquet", output="rebuilt.parquet")
    assert len(pq.read_table("rebuilt.parquet")) == 401


@pytest.mark.parametrize(
    ("column", "value", "message"), [("id", ORDER[0], "twice"), ("lat", 95, "row 400.*not on the globe")]
)
def test_a_fault_in_a_later_partition_is_refused(files, column, value, message):
    nodes = pd.read_parquet("nodes.parquet")
    nodes.loc[399, column] = value
    nodes.to_parquet("nodes.parquet", row_group_size=100)
    files()
    with pytest.raises(dgs.InputError, match=message):
        dgs.info("edges.parquet", nodes="nodes.parquet", weights="none")


def rows_of_block(block):
    return block.ids.to_pylist(), block.adjacency.toarray()


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize("workers", [1, 3])
def test_workers_make_the_same_line_graph(files, workers, named):
    def loaded():
        options = ReadOptions(on="edges", nodes="nodes.parquet", on_workers=True)
        source = line_graph(open_graph("edges.parquet", options), options)
        with SimulatedGroup(workers) as group:
            return source.nodes, load_graph(group, source).blocks.map(rows_of_block)

    if not named:
        pq.write_table(pq.read_table("edges.parquet").drop_columns("link_id"), "edges.parquet", row_group_size=100)
    expected_table, expected = loaded()
    files()
    table, blocks = loaded()
    assert isinstance(table, LargeNodeTable) and whole(table).equals(expected_table, check_metadata=True)
    np.testing.assert_equal(blocks, expected)
