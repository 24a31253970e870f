"""Small input files, and what runs hold, for tests that go through the public interface."""

import json
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from scipy.sparse import triu


def write(name, text):
    Path(name).write_text(text)
    return name


def write_graph(name, matrix):
    edges = triu(matrix, format="coo")
    pq.write_table(pa.table({"src": edges.row, "dst": edges.col, "weight": edges.data}), name)
    return name


def write_signals(name, nodes, values):
    columns = {f"t{column}": values[:, column] for column in range(values.shape[1])}
    pq.write_table(pa.table({"node": nodes} | columns), name)
    return name


def summary(run):
    return json.loads(Path(run, "summary.json").read_text())


def picks(run):
    return pq.read_table(Path(run, "samples.parquet"))["node"].to_pylist()


def eigenvalues(run):
    return pq.read_table(Path(run, "eigenvalues.parquet"))["eigenvalue"].to_numpy()


def basis(run):
    """U, in sorted-id order."""
    return np.array(pq.read_table(Path(run, "basis")).sort_by("node")["u"].to_pylist())


def signals(file):
    return np.column_stack(pq.read_table(file).sort_by("node").drop_columns("node").columns)


def tree(folder="."):
    """Every file's bytes and every folder, hidden ones too."""
    return {str(path.relative_to(folder)): path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")}


def laplacian(matrix):
    weights = matrix.toarray()
    return np.diag(weights.sum(axis=1)) - weights
