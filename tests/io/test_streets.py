"""What docs/streets.md promises of its results."""

import re
import shlex
from pathlib import Path

import geopandas as gpd
import numpy as np

from dgs.cli.main import main

PAGE = Path(__file__).parents[2] / "docs" / "streets.md"


def test_from_a_street_file_to_a_map(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"^```(\w+)\n(.*?)^```", PAGE.read_text(), re.MULTILINE | re.DOTALL)
    assert [language for language, _ in blocks].count("sh") == 3
    for language, code in blocks:
        if language == "python":
            exec(code, {})
        else:
            assert main(shlex.split(code)[1:]) == 0
    streets = gpd.read_file("streets.geojson").set_index("street")
    traffic = gpd.read_file("traffic.gpkg").set_index("node").loc[streets.index]
    assert traffic.crs == streets.crs and traffic.geom_equals_exact(streets.geometry, 0).all()
    assert traffic["road"].tolist() == streets["road"].tolist()
    i, j = np.array([street[1:].split("-") for street in streets.index], int).T
    truth = 900 * np.exp(-((i - 5.5) ** 2 + (j - 5) ** 2) / 40)
    assert np.sqrt(np.mean((traffic["vehicles"] - truth) ** 2)) < truth.std() / 2
    assert "vehicles" in Path("map.html").read_text()
    assert not list(tmp_path.glob("*.aux.xml"))
