"""Run a method, and say how good its picks are."""

import math
import pkgutil
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from dgs.core.errors import InputError, RunError
from dgs.graph.lookup import ids_of
from dgs.models.spectral.history import held_out_error
from dgs.models.spectral.model import SpectralModel
from dgs.parallel.blas import single_threaded_blas
from dgs.parallel.blocks import Block, Blocks
from dgs.selection.build import build_problem
from dgs.selection.problem import Problem
from dgs.selection.settings import METHODS, Constraints, SelectionSettings
from dgs.selection.spectral.candidates import Candidates
from dgs.selection.spectral.certificate import lower_bound
from dgs.selection.target import NodeError, fewest_picks

UNCONSTRAINED = Constraints()


@dataclass(frozen=True, eq=False)
class Picks:
    rows: np.ndarray
    ids: pa.Array
    gains: np.ndarray
    mse: np.ndarray  # Tr(GΣ) after each pick
    rmse: float  # the expected error at one node
    lower_bound: float
    certificate: str
    cost: float | None
    held_out_rmse: float | None

    def facts(self) -> dict[str, Any]:
        facts = {"m": len(self.rows), "mse": float(self.mse[-1]), "mse_lower_bound": self.lower_bound}
        return facts | {name: getattr(self, name) for name in ("rmse", "held_out_rmse", "cost", "certificate")}


def select(
    blocks: Blocks, model: SpectralModel, settings: SelectionSettings, constraints: Constraints = UNCONSTRAINED
) -> Picks:
    with single_threaded_blas():
        problem = build_problem(blocks, model, settings, constraints)
        error = NodeError(problem, model)
        m = problem.limit
        if settings.target_error is None:
            picks = complete_picks(problem)
        else:
            picks = fewest_picks(problem, error, run_method, m)
            m = len(picks)
        gains, mse = _trace(problem, picks)
        bound = min(lower_bound(problem, picks, m), float(mse[-1]))
        certificate = _in_words(mse[-1], bound, m, settings, constraints)
        cost = None if constraints.cost is None else float(picks.cost.sum())
        rmse = error.of(picks)
        held_out = held_out_error(blocks, model, picks.rows)
    blocks.map(_forget)
    return Picks(picks.rows, ids_of(blocks, picks.rows), gains, mse, rmse, bound, certificate, cost, held_out)


def run_method(problem: Problem, m: int) -> Candidates:
    """Up to m picks: a budget or the spacing can leave fewer."""
    picks = problem.fetch(pkgutil.resolve_name(METHODS[problem.settings.method])(problem, m))
    if len(picks) == m and not problem.rules.allow(picks):
        raise RunError(f"--method {problem.settings.method} did not keep the budget and the quotas. Use --method auto.")
    return picks


def complete_picks(problem: Problem) -> Candidates:
    """As many picks as were asked for, or as the budget buys."""
    m, rules = problem.limit, problem.rules
    picks = run_method(problem, m)
    if len(picks) and rules.allow(picks) and (rules.budgeted or len(picks) == m):
        return picks
    if problem.spacing.hops == 1:
        raise InputError("--budget buys no node that --quota allows. Raise the budget or the quotas.")
    goal = "meeting --quota within --budget" if rules.budgeted else f"-m {m}" + " with --quota" * rules.binding
    raise InputError(
        f"--spacing {problem.spacing.hops} conflicts with {goal}: the search found room for only {len(picks):,} nodes."
        " Lower the spacing, or ask for fewer nodes."
    )


def _trace(problem: Problem, picks: Candidates) -> tuple[np.ndarray, np.ndarray]:
    posterior, gains, mse = problem.prior, [], []
    for u, noise in zip(picks.u, picks.noise, strict=True):
        gains.append(posterior.gain(u, noise))
        posterior = posterior.plus(u, noise)
        mse.append(posterior.mse)
    return np.array(gains), np.array(mse)


def _in_words(mse: float, bound: float, m: int, settings: SelectionSettings, constraints: Constraints) -> str:
    rivals = f"{m:,} nodes" if m > 1 else "node"
    if constraints.budget is not None and settings.target_error is None:
        rivals = "choice within the budget"
    elif (
        constraints.quotas or constraints.spacing > 1 or constraints.require or constraints.forbid or constraints.budget
    ):
        rivals += " within the constraints"
    if mse <= bound * (1 + 1e-9):
        return f"under this model, the best possible {rivals}"
    ratio = mse / bound
    if ratio >= 2:
        return f"under this model, at most {math.ceil(10 * ratio) / 10:g} times the error of the best possible {rivals}"
    return f"under this model, at most {math.ceil(1000 * (ratio - 1)) / 10:g}% above the best possible {rivals}"


def _forget(block: Block) -> None:
    """Free what the methods kept on the block."""
    block.scratch = {name: block.scratch[name] for name in ("history", "lesson") if name in block.scratch}
