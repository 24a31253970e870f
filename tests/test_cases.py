"""Small inputs of the kinds that break spectral and placement libraries, through the public interface."""

import csv
import json
import os
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import block_diag

import dgs
from dgs.graph import gallery
from tests.samples import basis, eigenvalues, picks, summary, write, write_graph


def spectrum(cli, text, flags=""):
    cli(f"basis {write('edges.csv', text)} -o run --force {flags}")
    return eigenvalues("run")


def info(cli, name, flags=""):
    return json.loads(cli(f"info {name} --json {flags}").out)


@pytest.mark.filterwarnings("ignore:k = 5 splits")
@pytest.mark.parametrize("size", [25, 1500])
def test_no_copy_of_a_repeated_eigenvalue_is_missed(size):
    values = dgs.basis(block_diag([gallery.path(size)] * 4), 5, tol=1e-6).eigenvalues
    assert_allclose(values, [0, 0, 0, 0, 2 - 2 * np.cos(np.pi / size)], rtol=1e-6)


def test_a_cycle_has_its_eigenvalues_twice():
    values = dgs.basis(gallery.cycle(20), 5, operator="normalized").eigenvalues
    assert_allclose(values, [0, 0.048943, 0.048943, 0.190983, 0.190983], atol=1e-6)


def test_a_split_eigenvalue_warns_and_repeats(cli):
    write_graph("c4.parquet", gallery.cycle(4))
    for run in "ab":
        assert "warning: k = 2 splits a repeated eigenvalue" in cli(f"sample c4.parquet -k 2 -m 2 -o {run}").err
    assert np.array_equal(basis("a"), basis("b"))
    assert picks("a") == picks("b")


def test_an_isolated_node_gives_no_nan(cli):
    write("nodes.csv", "node\n0\n1\n2\n")
    values = spectrum(cli, "src,dst\n0,1\n", "--nodes nodes.csv --operator normalized -k 3")
    assert_allclose(values, [0, 0, 2], atol=1e-12)
    assert_allclose(basis("run").T @ basis("run"), np.eye(3), atol=1e-12)


def test_a_tiny_bridge_finishes(cli):
    text = "src,dst,weight\n0,1,1\n1,2,1\n0,2,1\n3,4,1\n4,5,1\n3,5,1\n2,3,1e-12\n"
    assert np.abs(spectrum(cli, text, "-k 2")).max() < 1e-11


@pytest.mark.parametrize("nodes", [100, 6000])
def test_one_vector_is_the_constant(nodes):
    result = dgs.basis(gallery.road_like(nodes), 1)
    assert result.eigenvalues.tolist() == [0]
    assert_allclose(result.to_array(), len(result.nodes) ** -0.5)


def test_huge_weights_scale_the_eigenvalues():
    assert_allclose(dgs.basis(gallery.path(3) * 1e12, 3).eigenvalues, [0, 1e12, 3e12])


@pytest.mark.parametrize("nodes", [300, 5000])
def test_scaling_the_weights_never_changes_the_picks(nodes):
    graph = gallery.nearest_neighbours(nodes, 2)
    first, *others = (dgs.sample(graph * scale, 8, 12).nodes.tolist() for scale in (1, 1e12, 3e-9))
    assert others == [first, first]


def test_k_may_be_the_number_of_nodes_but_no_more(cli):
    path = "src,dst\n0,1\n1,2\n2,3\n"
    assert_allclose(spectrum(cli, path, "-k 4"), [0, 0.585786, 2, 3.414214], atol=1e-6)
    assert "k is 5, but the graph has only 4 nodes" in cli("basis edges.csv -k 5 -o other", 2).err


def test_more_components_than_k(cli):
    write_graph("g.parquet", block_diag([gallery.path(size) for size in (3, 4, 5)]))
    error = cli("basis g.parquet -k 2 -o run", 2).err
    assert "3 components" in error and "--largest-component" in error
    cli("basis g.parquet -k 2 -o adjacency --operator adjacency")
    cli("basis g.parquet -k 2 -o largest --largest-component")
    assert summary("largest")["nodes"] == 5


def test_lengths_tie_near_nodes_strongly(cli):
    write("road.gr", "p sp 3 4\na 1 2 1\na 2 1 1\na 2 3 100\na 3 2 100\n")
    assert "distance" in cli("info road.gr").out
    cli("basis road.gr -k 2 -o run")
    first, second, third = basis("run")[:, 1]
    assert abs(first - second) < abs(second - third) / 10


@pytest.mark.parametrize(("weight", "cause"), [("-1", "negative"), ("NaN", "NaN"), ("inf", "infinite")])
def test_a_bad_weight_names_its_row(cli, weight, cause):
    error = cli(f"info {write('g.csv', f'src,dst,weight{os.linesep}0,1,1{os.linesep}1,2,{weight}')}", 2).err
    assert "line 3" in error and cause in error
    pq.write_table(pa.table({"src": [0, 1], "dst": [1, 2], "weight": [1, float(weight)]}), "g.parquet")
    error = cli("sample g.parquet -m 1 -o run", 2).err
    assert "row 2" in error and cause in error


def test_self_loops_count_only_for_the_adjacency_matrix(cli):
    looped = "src,dst,weight\n0,1,1\n1,2,1\n1,1,5\n"
    assert_allclose(spectrum(cli, looped, "-k 3"), [0, 1, 3], atol=1e-12)
    assert_allclose(spectrum(cli, looped, "-k 3 --operator normalized"), [0, 1, 2], atol=1e-12)
    expected = np.linalg.eigvalsh([[0, 1, 0], [1, 5, 1], [0, 1, 0]])[::-1]
    assert_allclose(spectrum(cli, looped, "-k 3 --operator adjacency"), expected, atol=1e-12)
    assert (info(cli, "edges.csv")["self_loops"], info(cli, "edges.csv")["edges"]) == (1, 2)


def test_both_directions_are_one_edge(cli):
    assert_allclose(spectrum(cli, "src,dst,weight\n0,1,3\n1,0,3\n", "-k 2"), [0, 6])
    assert info(cli, "edges.csv")["edges"] == 1


@pytest.mark.parametrize("second", ["0,1,5", "1,0,5"])
def test_the_strongest_of_parallel_edges_counts(cli, second):
    assert_allclose(spectrum(cli, f"src,dst,weight\n0,1,3\n{second}\n", "-k 2"), [0, 10])
    assert info(cli, "edges.csv")["conflicting_pairs"] == 1
    assert "the strongest tie is kept" in cli("info edges.csv").out


@pytest.mark.parametrize("ids", [["007", "7", "8"], [2**53, 2**53 + 1, 5], ["NA", "null", "=1+1", "<b>"]])
def test_ids_come_back_as_they_went_in(cli, ids):
    write("g.csv", "src,dst,weight\n" + "".join(f"{a},{b},0.5\n" for a, b in zip(ids, ids[1:], strict=False)))
    cli(f"sample g.csv -m {len(ids)} -o run")
    assert sorted(picks("run")) == sorted(ids)
    write("readings.csv", "node,level\n" + "".join(f"{node},{place}\n" for place, node in enumerate(ids)))
    cli("reconstruct run readings.csv -o signal.parquet")
    rows = pq.read_table("signal.parquet").to_pylist()
    assert {row["node"]: row["level"] for row in rows} == {node: place for place, node in enumerate(ids)}
    cli("reconstruct run readings.csv -o signal.csv")
    with open("signal.csv") as file:
        assert {row["node"] for row in csv.DictReader(file)} == {str(node).replace("=", "'=") for node in ids}


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("g.mtx", "%%MatrixMarket matrix coordinate pattern symmetric\n9 9 7\n2 1\n3 2\n"),
        ("g.gr", "p sp 9 7\na 1 2 1\na 2 3 1\n"),
    ],
)
def test_a_file_shorter_than_its_header_says(cli, name, text):
    error = cli(f"info {write(name, text)}", 2).err
    assert " 7" in error and " 2" in error


def test_sizes_past_32_bits_are_refused_before_the_work(cli):
    with pytest.raises(
        dgs.InputError, match=r"k = 50,000 on at least 100,000 nodes and their edges needs at least \d+"
    ):
        dgs.basis(gallery.path(100_000), np.int32(50_000), memory_limit="16GiB")
    write("g.gr", f"p tw 3 {2**32 + 1}\n1 2\n")
    assert f"{2**32 + 1:,}" in cli("info g.gr", 2).err


def test_forbidden_ends(cli):
    write_graph("p10.parquet", gallery.path(10))
    cli("sample p10.parquet -k 2 -m 4 --forbid 0,9 --prior-variance 1 --noise-variance 0.01 -o run")
    assert sorted(picks("run")) == [1, 2, 7, 8]
    assert summary("run")["mse"] == pytest.approx(0.043346, abs=1e-6)


@pytest.mark.parametrize("method", ["auto", "greedy", "randomized"])
def test_ties_still_give_distinct_nodes(cli, method):
    write_graph("p5.parquet", gallery.path(5))
    cli(f"sample p5.parquet -k 1 -m 5 --method {method} -o run")
    assert sorted(picks("run")) == [0, 1, 2, 3, 4]
    assert "more nodes than the graph's 5" in cli("sample p5.parquet -k 1 -m 6 -o other", 2).err


def minnesota():
    if "DGS_DATA" not in os.environ:
        pytest.skip("needs the published data, in the folder that DGS_DATA names")
    edges = pq.read_table(Path(os.environ["DGS_DATA"], "minnesota", "edges.parquet"))
    return gallery.from_edges(2642, np.append(edges["src"], 348), np.append(edges["dst"], 354))


@pytest.mark.parametrize(("graph", "k"), [(lambda: gallery.road_like(900), 200), (minnesota, 600)])
def test_the_iterative_method_recovers_a_noiseless_signal(graph, k):
    vectors = dgs.basis(graph(), k)
    u, selection = vectors.to_array(), dgs.sample(vectors, k, method="iterative", prior_variance=1)
    assert np.linalg.cond(u[selection.nodes]) < 1e6
    signal = u @ np.random.default_rng(0).standard_normal(k)
    assert_allclose(dgs.reconstruct(selection, signal[selection.nodes], estimator="exact").values, signal, atol=1e-9)


def test_the_memory_limit_reaches_the_readers(cli):
    write("huge.graph", "400000000 0\n")
    error = cli("basis huge.graph -k 2 -o run --memory-limit 2GiB", 2).err
    assert "line 1: the 400,000,000 nodes that the header declares" in error and "2.0 GiB" in error
