"""Each command makes one Python call, and returns what to print."""

import dataclasses
from json import dumps
from typing import Any

import dgs
from dgs.cli import wording


def info(graph: str, json: bool = False, **options: Any) -> str:
    values = dgs.info(graph, **options)
    if json:
        return dumps(values, indent=2)
    if "format_version" in values:
        return wording.aligned(wording.run_lines(dgs.open_run(graph)))
    return wording.aligned(wording.graph_lines(values) | wording.written(options.get("output")))


def basis(graph: str, json: bool = False, **options: Any) -> str:
    return _describe(dgs.basis(graph, **options), json, options)


def sample(graph: str, json: bool = False, **options: Any) -> str:
    return _describe(dgs.sample(graph, **options), json, options)


def evaluate(graph: str, json: bool = False, **options: Any) -> str:
    rows = dgs.evaluate(graph, **options).to_pylist()
    return dumps(rows, indent=2) if json else wording.evaluation(rows)


def reconstruct(run: str, readings: str, **options: Any) -> str:
    result = dgs.reconstruct(run, readings, **options)
    lines = {"signals": f"{len(result.names):,} on {len(result):,} nodes: {wording.listed(result.names)}"}
    lines |= wording.fit_lines(result)
    if result.outliers:
        fate = "dropped" if options.get("drop_outliers") else "kept"
        nodes = list(dict.fromkeys(outlier.node for outlier in result.outliers))
        lines["outliers"] = f"{len(result.outliers):,} {fate}, at {wording.listed(nodes)}"
    if result.amplification is not None:
        lines["error bound"] = f"{result.amplification.max():.4g} times the norm of the noise, for a signal in the band"
    return wording.aligned(lines | wording.written(options["output"], options.get("std"), options.get("probabilities")))


def guarantees(run: str, json: bool = False, **options: Any) -> str:
    values = dgs.guarantees(run, **options)
    return dumps(values, indent=2) if json else wording.aligned(wording.guarantee_lines(values))


def _describe(result: Any, json: bool, options: dict[str, Any]) -> str:
    if options.get("dry_run"):
        print(dumps(dataclasses.asdict(result), indent=2) if json else wording.aligned(wording.plan_lines(result)))
        result.enforce()
        return ""
    if json:
        return dumps(result.summary, indent=2)
    return wording.aligned(wording.run_lines(result) | wording.written(options["output"]))
