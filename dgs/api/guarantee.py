"""`dgs.guarantees`."""

import math
import os
from typing import Any

import numpy as np

from dgs.api.options import WHERE, Options, flag, with_options
from dgs.api.results import Selection, open_selection
from dgs.core.errors import warn
from dgs.core.progress import progress
from dgs.models.spectral.model import SpectralModel
from dgs.parallel.blas import single_threaded_blas
from dgs.parallel.blocks import Block
from dgs.parallel.communicator import WorkerGroup
from dgs.selection.build import build_problem
from dgs.selection.settings import Constraints, SelectionSettings
from dgs.selection.spectral import guarantees as theorems


@with_options
def guarantees(selection: Selection | str | os.PathLike[str], **keywords: Any) -> dict[str, Any]:
    """What the theorems promise of `method="randomized"`, for this selection's basis, model and m.

    A factor is the share of the best possible fall in Tr Σ that is guaranteed: `expected_factor` on average, and
    `pac_factor` with `pac_probability`. `curvature_bound` is None where there is no finite one.
    """
    options, run = Options("guarantees", keywords), open_selection(selection)
    record, rows, model, m = run._record, run._open_rows(), run._record.model, len(run)
    assert model is not None
    epsilon = record.summary["epsilon"] if options.epsilon is None else options.epsilon
    settings = SelectionSettings(m, method="randomized", epsilon=epsilon, seed=options.seed)
    limits = [name for name in ("require", "forbid", "budget", "quota", "importance") if record.summary[name]]
    if limits := limits + ["spacing"] * (record.summary["spacing"] > 1):
        warn(f"The theorems know no constraints, so these figures leave out {', '.join(map(flag, limits))}.")

    def work(workers: WorkerGroup) -> tuple[float, float]:
        rows.plan(record, None, session.backend).enforce()
        blocks = rows.restore(workers, with_edges=False)
        progress(f"running the randomized method {options.trials:,} times")
        with single_threaded_blas():
            mu = theorems.estimate_mu(build_problem(blocks, model, settings, Constraints()), m, options.trials)
        return mu, min(blocks.map(_least_noise, model))

    with rows.session(options.among(WHERE)) as session:
        mu, noise = session.run(work)
    bound = theorems.curvature_bound(model.prior, noise)
    curvature = bound if options.curvature is None else options.curvature
    return {
        "m": m,
        "epsilon": epsilon,
        "prior_mse": float(np.trace(model.prior)),
        "curvature_bound": bound if math.isfinite(bound) else None,
        "expected_factor": theorems.expected_factor(record.summary["nodes"], m, epsilon, curvature),
        "mu": mu,
        "pac_factor": theorems.pac_factor(mu, curvature, options.slack),
        "pac_probability": theorems.pac_probability(mu, m, options.slack),
    }


def _least_noise(block: Block, model: SpectralModel) -> float:
    return float(model.scatter(block).min())
