import pytest

from dgs.io.edges import edge_table
from dgs.io.graphs import ReadOptions, open_graph


@pytest.fixture(scope="session")
def save(tmp_path_factory):
    folder = tmp_path_factory.mktemp("io")

    def save(content, name="table.csv"):
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return folder / name

    return save


@pytest.fixture(scope="session")
def edges():
    """A graph's edges as (src, dst, weight), in the order read."""

    def edges(graph, **options):
        return [tuple(row.values()) for row in edge_table(open_graph(graph, ReadOptions(**options))).to_pylist()]

    return edges
