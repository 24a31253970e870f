"""Results in words."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from dgs.core.formatting import format_list

if TYPE_CHECKING:
    from dgs.api.plan import Plan
    from dgs.api.results import Run

_RMSE_UNITS = {"smooth": "of the signal's standard deviation", "history": "in the history's units"}


def aligned(lines: dict[str, str]) -> str:
    width = max(map(len, lines)) + 2
    return "\n".join(f"{label:<{width}}{text}" for label, text in lines.items())


def listed(items: Sequence[Any], most: int = 10) -> str:
    return format_list(items, most, lambda item: repr(item) if "," in str(item) or "\n" in str(item) else str(item))


def written(*paths: str | None) -> dict[str, str]:
    return {"written": " and ".join(filter(None, paths))} if any(paths) else {}


def graph_lines(facts: dict[str, Any]) -> dict[str, str]:
    lines = {name: f"{facts[name]:,}" for name in ("nodes", "edges", "components")}
    if facts["components"] > 1:
        lines["components"] += f" (the largest has {facts['largest_component_nodes']:,} nodes)"
    lines["largest degree"] = f"{facts['max_degree']:,}"
    lines["self-loops"] = f"{facts['self_loops']:,}"
    if facts["self_loops"]:
        lines["self-loops"] += " (only --operator adjacency uses them)"
    lines["repeated pairs"] = f"{facts['repeated_pairs']:,}"
    if facts["repeated_pairs"]:
        lines["repeated pairs"] += " (parallel, or in both directions; each is one edge)"
    if facts["conflicting_pairs"]:
        lines["conflicting pairs"] = f"{facts['conflicting_pairs']:,} have several weights; the strongest tie is kept"
    return lines | facts["understood"]


def run_lines(run: "Run") -> dict[str, str]:
    summary, values = run.summary, run.eigenvalues
    lines = {"graph": f"{summary['nodes']:,} nodes", "basis": f"k = {run.k:,}, from an array"}
    if summary["operator"] is not None and values is not None:
        components = f"{summary['components']:,} component{'s' * (summary['components'] != 1)}"
        lines = {
            "graph": f"{summary['nodes']:,} nodes, {summary['edges']:,} edges, {components}",
            "weights": summary["understood"]["weights"],
            "basis": f"k = {run.k:,}, {summary['operator']}, eigenvalues {values[0]:.4g} to {values[-1]:.4g}",
        }
    if summary["m"] is None:
        return lines
    kind = summary["model"]["kind"]
    lines["model"] = _model(summary)
    lines["picks"] = f"m = {summary['m']:,} by {summary['method']}: {listed(run.to_arrow()['node'].to_pylist())}"
    if summary["total_cost"] is not None:
        lines["cost"] = f"{summary['total_cost']:g}" + (f" of {summary['budget']:g}" if summary["budget"] else "")
    lines["rmse"] = f"{summary['rmse']:.4g} {_RMSE_UNITS.get(kind, 'in the units of the prior')}, expected at a node"
    if summary["held_out_rmse"] is not None:
        lines["held-out rmse"] = f"{summary['held_out_rmse']:.4g}, measured on snapshots kept out of the learning"
    lines["mse"] = (
        f"{summary['mse']:.6g} (in-band, summed over the nodes); lower bound {summary['mse_lower_bound']:.6g}"
    )
    return lines | {"certificate": summary["certificate"]}


def guarantee_lines(facts: dict[str, Any]) -> dict[str, str]:
    bound, share = facts["curvature_bound"], "of the best possible fall in mse"
    return {
        "method": f"randomized, m = {facts['m']:,}, epsilon = {facts['epsilon']:g}, from mse {facts['prior_mse']:.6g}",
        "curvature": "no finite bound" if bound is None else f"at most {bound:.4g}",
        "expected factor": f"{facts['expected_factor']:.4g} {share}, on average",
        "mu": f"{facts['mu']:.4g}, estimated: a pick's gain over the best one's, in the worst round",
        "PAC factor": f"{facts['pac_factor']:.4g} {share}, with probability {facts['pac_probability']:.4g}",
    }


def plan_lines(plan: "Plan") -> dict[str, str]:
    graph = f"{plan.nodes:,} nodes, {plan.edges:,} edges"
    return {"graph": graph, "basis": f"k = {plan.k:,}", "memory": str(plan), "fits": "yes" if plan.fits else "no"}


def evaluation(rows: list[dict[str, Any]]) -> str:
    header = f"{'m':>7}{'k':>7}{'rmse':>12}{'at random':>12}{'predicted':>12}{'95% cover':>12}"
    lines = [
        f"{row['m']:>7}{row['k']:>7}{row['rmse']:>12.4g}{row['random_rmse']:>12.4g}{row['predicted_rmse']:>12.4g}"
        f"{row['coverage']:>12.1%}"
        for row in rows
    ]
    return "\n".join([header, *lines])


def _model(summary: dict[str, Any]) -> str:
    if summary["history"] is not None:
        return f"learned from {summary['history']}"
    prior = "smooth prior"
    if summary["prior"] is not None:
        prior = f"bandlimited, prior from {summary['prior']}"
    elif summary["prior_variance"] is not None:
        prior = f"bandlimited, prior variance {summary['prior_variance']:g}"
    noise = f"from {summary['noise']}" if summary["noise"] else f"variance {summary['noise_variance']:g}"
    return f"{prior}, noise {noise}"
