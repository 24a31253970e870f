"""Results in words."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from dgs.core.formatting import format_list

if TYPE_CHECKING:
    from dgs.api.reconstruction import Reconstruction
    from dgs.api.results import Run
    from dgs.pipeline.memory import Plan
    from dgs.store.record import ModelInputs

# The heading, the width and the format of each column.
_EVALUATION = {
    "m": ("m", 7, ""),
    "k": ("k", 7, ""),
    "rmse": ("rmse", 12, ".4g"),
    "random_rmse": ("at random", 12, ".4g"),
    "predicted_rmse": ("predicted", 12, ".4g"),
    "coverage": ("95% cover", 12, ".1%"),
}


def aligned(lines: dict[str, str]) -> str:
    width = max(map(len, lines)) + 2
    return "\n".join(f"{label:<{width}}{text}" for label, text in lines.items())


def listed(items: Sequence[Any], most: int = 10) -> str:
    return format_list(items, most, lambda item: repr(item) if "," in str(item) or "\n" in str(item) else str(item))


def written(*paths: str | None) -> dict[str, str]:
    return {"written": " and ".join(filter(None, paths))} if any(paths) else {}


def graph_lines(info: dict[str, Any]) -> dict[str, str]:
    lines = {name: f"{info[name]:,}" for name in ("nodes", "edges", "components")}
    if info["components"] > 1:
        lines["components"] += f" (the largest has {info['largest_component_nodes']:,} nodes)"
    lines["largest degree"] = f"{info['max_degree']:,}"
    lines["self-loops"] = f"{info['self_loops']:,}"
    if info["self_loops"]:
        lines["self-loops"] += " (only --operator adjacency uses them)"
    lines["repeated pairs"] = f"{info['repeated_pairs']:,}"
    if info["repeated_pairs"]:
        lines["repeated pairs"] += " (parallel, or in both directions; each is one edge)"
    if info["conflicting_pairs"]:
        lines["conflicting pairs"] = f"{info['conflicting_pairs']:,} have several weights; the strongest tie is kept"
    return lines | info["understood"]


def run_lines(run: "Run") -> dict[str, str]:
    record = run._record
    graph, selection, values = record.graph, record.selection, run.eigenvalues
    lines = {"graph": f"{record.nodes:,} nodes", "basis": f"k = {run.k:,}, from an array"}
    if graph.has_edges:
        components = f"{graph.components:,} component{'s' * (graph.components != 1)}"
        lines = {
            "graph": f"{record.nodes:,} nodes, {graph.edges:,} edges, {components}",
            "weights": record.metadata["understood"]["weights"],
        }
        if values is not None and not record.basis.small:
            lines["basis"] = f"k = {run.k:,}, {record.basis.operator}, eigenvalues {values[0]:.4g} to {values[-1]:.4g}"
    if selection is None or record.model is None or record.model_inputs is None:
        return lines
    picks = selection.samples["node"].to_pylist()
    name, reason = "gmrf" if record.has_gmrf else "spectral", record.metadata.get("model_reason")
    lines["model"] = f"{_model(record.model_inputs, record.has_gmrf)} ({', '.join(filter(None, [name, reason]))})"
    lines["picks"] = f"m = {len(picks):,} by {record.metadata['method']}: {listed(picks)}"
    if record.metadata.get("labels"):
        lines["labels"] = "the picks are for classes; the errors below are those of a signal of numbers"
    if selection.total_cost is not None:
        budget = selection.constraints["budget"]
        lines["cost"] = f"{selection.total_cost:g}" + (f" of {budget:g}" if budget else "")
    lines["rmse"] = f"{selection.rmse:.4g} {record.units}, {'true' if selection.known_signal else 'expected'} at a node"
    if selection.readings is not None:
        lines["rmse"] += " after this batch"
        lines["rmse now"] = f"{selection.rmse_before:.4g}, from the readings at {len(selection.readings):,} nodes"
    if selection.worst_case_nodes is not None:
        lost = listed(selection.worst_case_nodes) + ("" if selection.worst_case_exact else " (the worst loss found)")
        lines["worst-case rmse"] = f"{selection.worst_case_rmse:.4g}, after the loss of {lost}"
    if selection.held_out_rmse is not None:
        lines["held-out rmse"] = f"{selection.held_out_rmse:.4g}, measured on snapshots kept out of the learning"
    band = "" if record.has_gmrf else "in-band, "
    lines["mse"] = f"{selection.mse:.6g} ({band}summed over the nodes); lower bound {selection.mse_lower_bound:.6g}"
    return lines | {"certificate": selection.certificate}


def fit_lines(result: "Reconstruction") -> dict[str, str]:
    """Of several signals, the range of each parameter."""
    lines, ranges = {"model": ", ".join(result._model)}, []
    if hasattr(result, "classes"):
        lines["classes"] = f"{len(result.classes):,}: {listed(result.classes.tolist())}"
        if (accuracy := result._classifier().accuracy) is not None:
            lines["accuracy"] = f"{accuracy:.0%} of the labels are predicted from the others (cross-validated)"
    for name, label in {
        "a": "smoothness a",
        "noise_variance": "noise variance",
        "mean": "mean",
        "scale": "scale",
    }.items():
        if values := [each[name] for each in result.parameters]:
            ranges.append(f"{label} {' to '.join(dict.fromkeys([f'{min(values):.4g}', f'{max(values):.4g}']))}")
    return lines | {"fitted": ", ".join(ranges)} if ranges else lines


def guarantee_lines(info: dict[str, Any]) -> dict[str, str]:
    bound, fall = info["curvature_bound"], "of the best possible fall in mse"
    return {
        "method": f"randomized, m = {info['m']:,}, epsilon = {info['epsilon']:g}, from mse {info['prior_mse']:.6g}",
        "curvature": "no finite bound" if bound is None else f"at most {bound:.4g}",
        "expected factor": f"{info['expected_factor']:.4g} {fall}, on average",
        "mu": f"{info['mu']:.4g}, estimated: a pick's gain over the best one's, in the worst round",
        "PAC factor": f"{info['pac_factor']:.4g} {fall}, with probability {info['pac_probability']:.4g}",
    }


def plan_lines(plan: "Plan") -> dict[str, str]:
    graph = f"{plan.nodes:,} nodes, {plan.edges:,} edges"
    lines = {"graph": graph, "model": plan.model, "basis": f"k = {plan.k:,}" if plan.k else "none"}
    return lines | {"memory": str(plan), "fits": "yes" if plan.fits else "no"}


def evaluation(rows: list[dict[str, Any]]) -> str:
    columns = {name: column for name, column in _EVALUATION.items() if rows[0].get(name) is not None}
    header = "".join(f"{heading:>{width}}" for heading, width, _ in columns.values())
    lines = ["".join(f"{row[name]:>{width}{form}}" for name, (_, width, form) in columns.items()) for row in rows]
    return "\n".join([header, *lines])


def _model(inputs: "ModelInputs", gmrf: bool) -> str:
    if inputs.history is not None:
        return f"learned from {inputs.history}"
    prior = "all frequencies" if gmrf else "smooth prior"
    if inputs.prior is not None:
        prior = f"bandlimited, prior from {inputs.prior}"
    elif inputs.prior_variance is not None:
        prior = f"bandlimited, prior variance {inputs.prior_variance:g}"
    noise = f"from {inputs.noise}" if inputs.noise else f"variance {inputs.noise_variance:g}"
    return f"{prior}, noise {noise}"
