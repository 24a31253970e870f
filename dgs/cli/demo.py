"""`dgs demo`: pick sensors on a made-up road map, read a made-up field at them, and rebuild it."""

from typing import Any

import numpy as np
import pyarrow as pa

import dgs
from dgs.api.options import WHERE, Options
from dgs.cli import wording
from dgs.core.seeds import generator
from dgs.graph.gallery import road_map

_NODES, _SENSORS, _DAYS, _NOISE = 900, 30, 50, 0.1


def demo(**keywords: Any) -> str:
    options = Options("demo", keywords)
    weights, xy = road_map(_NODES)
    nodes = pa.table({"node": np.arange(len(xy)), "x": xy[:, 0], "y": xy[:, 1]})
    selection = dgs.sample(weights, _SENSORS, nodes=nodes, coordinates="plane", model="spectral", **options.given)

    random = generator(options.seed, "demo")
    truth = _temperatures((xy - xy.min(axis=0)) / np.ptp(xy, axis=0), random)
    readings = truth + _NOISE * random.standard_normal(truth.shape)

    def error(sensors: list[np.ndarray]) -> float:
        """Each day is read at its own sensors, and has gaps elsewhere."""
        unread = [~np.isin(np.arange(len(xy)), chosen) for chosen in sensors]
        days = {f"day_{day}": np.where(unread[day], np.nan, readings[:, day]) for day in range(_DAYS)}
        result = dgs.reconstruct(selection, pa.table({"node": nodes["node"]} | days), **options.among(WHERE))
        return float(np.sqrt(np.mean((result.values - truth) ** 2)))

    picked = error([selection.nodes] * _DAYS)
    at_random = error([random.choice(len(xy), _SENSORS, replace=False) for _ in range(_DAYS)])
    trial = {
        "trial": f"{_DAYS} made-up temperature fields that vary by {truth.std(axis=0).mean():.2f} degrees over the map",
        "error": f"{picked:.2f} degrees from the picks, {at_random:.2f} from as many nodes at random",
    }
    return wording.aligned(wording.run_lines(selection) | trial | wording.written(options.output))


def _temperatures(xy: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Sums of long waves over the unit square. They owe nothing to the graph or its basis."""
    waves = random.normal(0, 4, (2, 40))
    return 15 + np.cos(xy @ waves + random.uniform(0, 2 * np.pi, 40)) @ random.normal(0, 0.7, (40, _DAYS))
