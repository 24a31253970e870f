"""The files of a run, its summary, and the exports of a report."""

import json
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import dgs

BASIS_KEYS = """format_version dgs_version graph id_type nodes edges k m mse mse_lower_bound rmse seconds warnings
    components self_loops max_degree repeated_pairs conflicting_pairs largest_component_nodes understood operator tol
    support support_signals directed seed weights node_table largest_component neighbours radius coordinates format
    src_column dst_column weight_column header delimiter decimal basis_seed solver iterations frequencies
    basis_warnings model files block_starts back_end traffic seconds.read seconds.basis seconds.select seconds.write
    understood.format understood.columns understood.weights understood.ids traffic.calls traffic.exchanges
    traffic.bytes_sent traffic.peaks"""
SAMPLE_KEYS = f"""{BASIS_KEYS} target_error method epsilon require forbid cost budget groups quota spacing importance
    history prior_variance prior noise_variance noise layout held_out_rmse certificate total_cost model.kind model.k
    model.noise model.own model.mean model.facts"""
HISTORY_KEYS = f"""{SAMPLE_KEYS} model.facts.snapshots model.facts.learned_vectors model.facts.calibration
    model.facts.blend.share model.facts.blend.own model.facts.blend.local"""
BASIS_FILES = {
    "basis": dict(node="int64", u="vector"),
    "eigenvalues.parquet": dict(index="int64", eigenvalue="double", residual="double"),
    "graph": dict(node="int64", row="int64", rank="int64", component="int32", neighbours="[int32]", weights="[double]"),
    "node_table.parquet": dict(node="int64", x="double", y="double", name="string"),
}
SAMPLE_FILES = BASIS_FILES | {
    "samples.parquet": dict(rank="int64", node="int64", gain="double", mse="double"),
    "prior.parquet": dict(w="vector"),
}
HISTORY_FILES = SAMPLE_FILES | {
    "model": dict(node="int64", noise="double", mean="double", own="double", learned="vector")
}


def keys(summary):
    found = set(summary)
    for key, value in summary.items():
        if isinstance(value, dict):
            found |= {f"{key}.{inner}" for inner in keys(value)}
    return found


def kind(column):
    if pa.types.is_fixed_size_list(column) and column.value_type == pa.float64():
        return "vector"
    return f"[{column.value_type}]" if pa.types.is_large_list(column) else str(column)


@pytest.mark.parametrize(
    ("line", "fields", "files"),
    [
        ("basis edges.csv -k 4", BASIS_KEYS, BASIS_FILES),
        ("sample edges.csv -m 4", SAMPLE_KEYS, SAMPLE_FILES),
        ("sample edges.csv -m 4 -k 4 --prior-variance 5", SAMPLE_KEYS, SAMPLE_FILES),
        ("sample edges.csv -m 4 --history history.csv", HISTORY_KEYS, HISTORY_FILES),
    ],
    ids=["basis", "flagless", "bandlimited", "history"],
)
def test_a_run(command, line, fields, files):
    printed = json.loads(command(f"{line} --nodes nodes.csv -o run --json"))
    stored = json.loads(Path("run/summary.json").read_text())
    for summary in (printed, stored, dgs.open_run("run").summary, json.loads(command("info run --json"))):
        assert {*fields.split(), "understood.coordinates", "understood.node table"} <= keys(summary)
        assert (summary["nodes"], summary["edges"], summary["components"]) == (24, 23, 1)
        assert files.keys() <= set(summary["files"])
    for name, columns in files.items():
        assert Path("run", name).is_dir() != name.endswith(".parquet")
        schema = pq.read_table(Path("run", name)).schema
        assert {column: kind(schema.field(column).type) for column in columns} == columns
    assert pq.read_table("run/basis").schema.field("u").type.list_size == stored["k"]


def test_directed_eigenvalues(command):
    Path("ring.csv").write_text("src,dst\n" + "".join(f"{i},{(i + 1) % 8}\n" for i in range(8)))
    command("basis ring.csv --directed --operator adjacency -k 3 -o run")
    assert sorted(pd.read_parquet("run/eigenvalues.parquet")["imaginary"]) == pytest.approx([-(0.5**0.5), 0, 0.5**0.5])


def test_report_exports(command):
    picks = list(dgs.sample("edges.csv", 4, nodes="nodes.csv", coordinates="geographic", output="run").nodes)
    for flags in ("", "-o picks.csv", "-o picks.geojson"):
        command(f"report run {flags}")
    assert "<html" in Path("run.html").read_text(encoding="utf-8")
    table = pd.read_csv("picks.csv")
    assert list(table)[:4] == ["rank", "node", "gain", "mse"] and {"x", "y", "name"} <= set(table)
    assert table["node"].tolist() == picks
    collection = json.loads(Path("picks.geojson").read_text())
    assert collection["type"] == "FeatureCollection"
    for node, feature in zip(picks, collection["features"], strict=True):
        assert feature["geometry"] == {"type": "Point", "coordinates": [node / 2, node % 3 / 2]}
        assert feature["properties"]["node"] == node
        assert {"rank", "gain", "mse", "name"} <= feature["properties"].keys()


def test_report_in_python():
    report = dgs.sample("edges.csv", 4).report()
    for name in ("map", "uncertainty", "errors", "spectrum"):
        picture = getattr(report, name)
        picture.save(f"{name}.svg")
        assert picture.caption and "<svg" in Path(f"{name}.svg").read_text(encoding="utf-8")
    assert {"rank", "node", "gain", "mse"} <= set(report.picks.column_names)
    report.save("picks.csv")
    assert len(pd.read_csv("picks.csv")) == 4
    dgs.basis("edges.csv", 4).report().save("basis.html")
    assert "<html" in Path("basis.html").read_text(encoding="utf-8")
