"""Run a method on the spectral model, and measure its picks."""

import math
import pkgutil
from functools import partial

import numpy as np

from dgs.core.errors import RunError
from dgs.graph.lookup import ids_of
from dgs.models.spectral.history import held_out_error
from dgs.models.spectral.model import SpectralModel
from dgs.parallel.blas import single_threaded_blas
from dgs.selection.constraints import FeasibleSet
from dgs.selection.picks import Picks, certificate, checked_bound
from dgs.selection.settings import METHODS
from dgs.selection.spectral.candidates import Candidates
from dgs.selection.spectral.certificate import lower_bound
from dgs.selection.spectral.failures import withstand_failures, worst_case, worst_rmse
from dgs.selection.spectral.problem import Problem
from dgs.selection.spectral.target import NodeError, fewest_picks


def select_spectral(feasible: FeasibleSet, model: SpectralModel) -> Picks:
    blocks, settings, constraints = feasible.blocks, feasible.settings, feasible.constraints
    steering = feasible.steering
    with single_threaded_blas():
        problem = Problem.of(feasible, model)
        error = NodeError(problem, model)
        picks = _pick(problem, error)
        m = problem.most_picks if settings.target_error is None else len(picks)
        worst = worst_case(error, picks) if settings.failures else None
        gains, mse = _gains_and_errors(problem, picks)
        bound = checked_bound(lower_bound(problem, picks, m), float(mse[-1]), problem.prior.mse)
        rmse = error.of(picks)
        held_out = held_out_error(blocks, model, np.concatenate([steering.read, picks.rows]))
        before = math.sqrt((problem.prior.mse + error.nugget) / error.importance) if len(steering.read) else None
    gains, mse, bound = gains * steering.variance_scale, mse * steering.variance_scale, bound * steering.variance_scale
    sentence = certificate(mse[-1], bound, m, settings, constraints)
    cost = None if constraints.cost is None else float(picks.cost.sum())
    return Picks(
        picks.rows, ids_of(blocks, picks.rows), gains, mse, rmse, bound, sentence, cost, held_out, worst, before
    )


def run_method(problem: Problem, m: int) -> Candidates:
    """Up to m picks: a budget or the spacing can leave fewer."""
    method = problem.settings.method
    picks = problem.fetch(pkgutil.resolve_name(METHODS[method])(problem, m))
    if len(picks) == m and not problem.limits.allow(picks):
        raise RunError(f"`method` {method} did not keep the budget and the quotas. Use `method` auto.")
    return picks


def complete_picks(problem: Problem) -> Candidates:
    """As many picks as were asked for, or as the budget buys."""
    picks = run_method(problem, problem.most_picks)
    problem.check_complete(picks)
    return picks


def _pick(problem: Problem, error: NodeError) -> Candidates:
    failures = problem.settings.failures
    if problem.settings.target_error is None:
        picks = complete_picks(problem)
        return withstand_failures(error, picks, problem.most_picks) if failures else picks

    def run(m: int) -> Candidates:
        picks = run_method(problem, m)
        return withstand_failures(error, picks, m) if failures and problem.limits.allow(picks) else picks

    return fewest_picks(error, run, partial(worst_rmse, error) if failures else error.of)


def _gains_and_errors(problem: Problem, picks: Candidates) -> tuple[np.ndarray, np.ndarray]:
    posterior, gains, mse = problem.prior, [], []
    for u, noise in zip(picks.u, picks.noise, strict=True):
        gains.append(posterior.gain(u, noise))
        posterior = posterior.update(u, noise)
        mse.append(posterior.mse)
    return np.array(gains), np.array(mse)
