import numpy as np
import pyarrow as pa
import pytest

import dgs

AWKWARD = ["=1+1", "<b>", "007", "NA", '</title><script>"a,b"', "é\x07&amp;", r"$\no{$ 東京"]


@pytest.fixture
def awkward(here):
    """A stored run on a ring of places in Norway, all picked, whose ids and attributes look like something else."""
    count = len(AWKWARD)
    turns = 2 * np.pi * np.arange(count) / count
    nodes = {"node": AWKWARD, "lon": 10 + np.cos(turns), "lat": 60 + np.sin(turns) / 2}
    nodes |= {"<i>name": AWKWARD[::-1], "rank": [np.nan, *range(1, count)]}
    edges = pa.table({"src": AWKWARD, "dst": np.roll(AWKWARD, 1)})
    return dgs.sample(edges, count, nodes=pa.table(nodes), output="run")
