"""`dgs.guarantees`."""

import math
import os
from typing import Any

import numpy as np

from dgs.api.options import WHERE, Options, flag, with_options
from dgs.api.results import Selection, open_selection
from dgs.core.errors import InputError, warn
from dgs.core.progress import progress
from dgs.models.spectral.model import SpectralModel
from dgs.parallel.blas import single_threaded_blas
from dgs.parallel.blocks import Block
from dgs.parallel.communicator import WorkerGroup
from dgs.selection import guarantees as theorems
from dgs.selection.settings import Constraints, SelectionSettings
from dgs.selection.spectral.gain_ratios import estimate_mu
from dgs.selection.spectral.problem import build_problem


@with_options
def guarantees(selection: Selection | str | os.PathLike[str], **keywords: Any) -> dict[str, Any]:
    """Say what the theorems promise of `method="randomized"`, for a selection's basis, model and m.

    Parameters
    ----------
    selection : Selection or path
        What `dgs.sample` returned, or a run's path.
    {options}

    Returns
    -------
    dict
        A factor is the fraction of the best possible fall in Tr Σ that is guaranteed: `expected_factor` on average,
        and `pac_factor` with `pac_probability`. `curvature_bound` is None where there is no finite one.

    Examples
    --------
    >>> selection = dgs.sample(scipy.sparse.eye_array(10, k=1), m=4, k=2, prior_variance=1)
    >>> round(dgs.guarantees(selection, curvature=1)["expected_factor"], 2)
    0.61
    """
    options, run = Options("guarantees", keywords), open_selection(selection)
    record, store, model, m = run._record, run._open_store(), run._record.spectral_model, len(run)
    if model is None:
        raise InputError("The theorems are about a basis, and this run has none. Sample it with --model spectral.")
    if record.has_gmrf:
        progress(f"the run's model is gmrf: these figures are for the smooth prior on its {record.k:,} basis vectors")
    epsilon = run._selection.epsilon if options.epsilon is None else options.epsilon
    settings = SelectionSettings(m, method="randomized", epsilon=epsilon, seed=options.seed)
    given = run._selection.constraints
    limits = [name for name in ("require", "forbid", "budget", "quota", "importance") if given[name]]
    if limits := limits + ["spacing"] * (given["spacing"] > 1):
        warn(f"The theorems know no constraints, so these figures leave out {', '.join(map(flag, limits))}.")

    def work(workers: WorkerGroup) -> tuple[float, float]:
        store.plan(record, None, session.backend).enforce()
        blocks = store.restore(workers, with_edges=False)
        progress(f"running the randomized method {options.trials:,} times")
        with single_threaded_blas():
            mu = estimate_mu(build_problem(blocks, model, settings, Constraints()), m, options.trials)
        return mu, min(blocks.map(_least_noise, model))

    with store.session(options.among(WHERE)) as session:
        mu, noise = session.run(work)
    bound = theorems.curvature_bound(model.prior, noise)
    curvature = bound if options.curvature is None else options.curvature
    return {
        "m": m,
        "epsilon": epsilon,
        "prior_mse": float(np.trace(model.prior)),
        "curvature_bound": bound if math.isfinite(bound) else None,
        "expected_factor": theorems.expected_factor(record.nodes, m, epsilon, curvature),
        "mu": mu,
        "pac_factor": theorems.pac_factor(mu, curvature, options.slack),
        "pac_probability": theorems.pac_probability(mu, m, options.slack),
    }


def _least_noise(block: Block, model: SpectralModel) -> float:
    return float(model.residual_variance(block).min())
