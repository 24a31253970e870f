"""The error on the last snapshots of a history, when the model and the picks come from the earlier ones."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dgs.core.errors import InputError
from dgs.core.progress import progress
from dgs.core.seeds import generator
from dgs.graph.lookup import local_indices
from dgs.models.spectral.estimator import SpectralEstimator
from dgs.models.spectral.fit import Sensors
from dgs.models.spectral.history import learn_model
from dgs.models.spectral.model import History, SpectralModel, SpectralSettings
from dgs.models.spectral.priors import smooth_prior
from dgs.models.spectral.snapshots import load_history, snapshots_of
from dgs.parallel.blas import single_threaded_blas
from dgs.parallel.blocks import Block, Blocks, chunks
from dgs.selection.settings import UNCONSTRAINED, Constraints, SelectionSettings
from dgs.selection.spectral.problem import build_problem
from dgs.selection.spectral.select import complete_picks
from dgs.selection.spectral.target import NodeError

_RANDOM_PLACEMENTS = 5


class _GraphBasis(NamedTuple):
    u: np.ndarray  # without learned columns


def default_sizes(nodes: int, gmrf: bool = False) -> list[int]:
    """From 2.5% to 20% of the nodes. On a large graph, up to 64, or under the sparse model up to 4% of the nodes."""
    largest = max(min(nodes / 5, 64), nodes / 25 if gmrf else 0)
    return sorted({max(1, round(largest / divisor)) for divisor in (8, 4, 2, 1)})


def evaluate(
    blocks: Blocks,
    eigenvalues: np.ndarray | None,
    history: History,
    ms: list[int],
    ks: list[int],
    settings: SelectionSettings | None = None,
    constraints: Constraints = UNCONSTRAINED,
    train_share: float = 0.7,
) -> list[dict[str, Any]]:
    """A row for each m and k. Errors are over all nodes; a measured node returns its reading."""
    settings = settings or SelectionSettings()
    times = load_history(blocks, history)
    cut = round(train_share * len(times)) if 0 < train_share < 1 else 0
    if not 2 <= cut < len(times):
        raise InputError(
            f"`train_share` {train_share:g} of {len(times)} snapshots does not leave 2 to learn from and 1 to test on."
            " Give a longer `history`, or another `train_share`."
        )
    width = blocks.map(keep_basis)[0]
    if not 1 <= min(ks) <= max(ks) <= width:
        raise InputError(f"Each `k` must be from 1 to {width}, the number of vectors in the basis.")
    table = []
    with single_threaded_blas():
        for m in ms:
            for k in ks:
                progress(f"evaluating m = {m}, k = {k}")
                blocks.map(restore_basis, k)
                smooth = smooth_prior(blocks, eigenvalues, k, m)
                sized = replace(settings, m=m, target_error=None)
                sized.check(blocks.nodes, constraints)
                model = learn_model(blocks, times[:cut], smooth, m, SpectralSettings(seed=settings.seed))
                table.append({"m": m, "k": k} | _trial(blocks, model, times[cut:], sized, constraints))
    blocks.map(restore_basis, width)
    return table


def _trial(
    blocks: Blocks, model: SpectralModel, times: np.ndarray, settings: SelectionSettings, constraints: Constraints
) -> dict[str, float]:
    problem = build_problem(blocks, model, settings, constraints)
    picks = complete_picks(problem)
    squares, known, covered, unmeasured = _test(blocks, model, picks.rows, times)
    random = generator(settings.seed, "placement", len(picks))
    placements = (random.choice(blocks.nodes, len(picks), replace=False) for _ in range(_RANDOM_PLACEMENTS))
    random_squares = np.mean([_test(blocks, model, rows, times, coverage=False)[0] for rows in placements])
    predicted = NodeError(problem, model).of(picks)
    problem.release()
    return {
        "rmse": math.sqrt(squares / known),
        "random_rmse": math.sqrt(random_squares / known),
        "predicted_rmse": predicted,
        "coverage": float(covered / unmeasured) if unmeasured else 1.0,
    }


def _test(
    blocks: Blocks, model: SpectralModel, rows: np.ndarray, times: np.ndarray, coverage: bool = True
) -> np.ndarray:
    sensors = Sensors(blocks, model, np.sort(rows))
    (readings,) = blocks.at_rows(_readings, sensors.rows, times)
    estimator = sensors.estimator(sensors.fit(readings), [str(time) for time in times], [])
    return np.sum(blocks.map(_compare, estimator, times, coverage), axis=0)


def _readings(block: Block, indices: np.ndarray, times: np.ndarray) -> tuple[np.ndarray]:
    return (snapshots_of(block).values(indices, times),)


def _compare(block: Block, estimator: SpectralEstimator, times: np.ndarray, coverage: bool) -> np.ndarray:
    """The sum of squared errors and its count; then, without the sensors, the errors within 95% and their count."""
    totals, unmeasured = np.zeros(4), np.ones(len(block), dtype=bool)
    unmeasured[local_indices(block, estimator.rows)] = False
    for rows in chunks(len(block), len(times), floats=2**20):
        errors = np.abs(estimator.mean(block, rows=rows) - snapshots_of(block).values(rows, times))
        known, others = ~np.isnan(errors), unmeasured[rows]
        covered = (errors <= 1.96 * estimator.std(block, rows=rows))[others].sum() if coverage else 0
        totals += np.nansum(errors**2), known.sum(), covered, known[others].sum()
    return totals


def keep_basis(block: Block) -> int:
    block.state.put(_GraphBasis(block.u))
    return block.u.shape[1]


def restore_basis(block: Block, k: int) -> None:
    block.u, block.columns = np.ascontiguousarray(block.state[_GraphBasis].u[:, :k]), {}
