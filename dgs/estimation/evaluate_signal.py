"""The true error of a design: read a known signal at the picks, rebuild it, and compare at the other nodes."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from dgs.core.errors import InputError, recorded_warnings
from dgs.core.progress import progress
from dgs.core.seeds import generator
from dgs.estimation.evaluate import keep_basis, restore_basis
from dgs.estimation.transform import fit_logarithms
from dgs.graph.lookup import ids_of, local_indices, rows_of
from dgs.models.protocol import Estimator, Readings
from dgs.models.spectral.build import build_model
from dgs.models.spectral.model import History, SpectralSettings
from dgs.parallel.blocks import Block, Blocks, chunks
from dgs.selection.constraints import check_constraints
from dgs.selection.known_signal import Truth, load_truth, unknown_rows, values_at
from dgs.selection.select import select
from dgs.selection.settings import Constraints, SelectionSettings

_MOST_PLACEMENTS = 5
_PLACEMENT_ENTRIES = 100_000  # placements times nodes times signals; the error of a large problem varies little

_Fit = Callable[[Blocks, Readings], Estimator]


class KnownSignal:
    """Signals that the blocks hold. A node without any value can be neither read nor compared."""

    def __init__(self, blocks: Blocks, signal: History, ms: list[int], log: bool = False) -> None:
        self._log = log
        progress(f"reading {len(signal.names):,} signal{'s' * (len(signal.names) != 1)}")
        self.blocks, self.names, self._counts = blocks, list(signal.names), load_truth(blocks, signal)
        if ms[-1] >= (known := sum(self._counts)):
            raise InputError(
                f"`signal` has values at {known:,} nodes, so `m` {ms[-1]} leaves none to compare with. Lower `m`."
            )

    def without_gaps(self, constraints: Constraints) -> Constraints:
        return constraints if sum(self._counts) == self.blocks.nodes else without_gaps(self.blocks, constraints)

    def errors(self, fit: _Fit, picks: np.ndarray, seed: int) -> dict[str, float]:
        """The root mean square error from the picks, and from as many nodes at random."""
        placements = int(np.clip(_PLACEMENT_ENTRIES // (self.blocks.nodes * len(self.names)), 1, _MOST_PLACEMENTS))
        random = generator(seed, "placement", len(picks))
        at_random = [self._mean_square(fit, self._random_rows(random, len(picks))) for _ in range(placements)]
        return {"rmse": math.sqrt(self._mean_square(fit, picks)), "random_rmse": math.sqrt(np.mean(at_random))}

    def _random_rows(self, random: np.random.Generator, m: int) -> np.ndarray:
        starts = np.cumsum([0, *self._counts])
        drawn = np.sort(random.choice(starts[-1], m, replace=False))
        parts = np.split(drawn, np.searchsorted(drawn, starts[1:-1]))
        places = [part - start for part, start in zip(parts, starts[:-1], strict=True)]
        return np.concatenate(self.blocks.map_each(_known_rows, places))

    def _mean_square(self, fit: _Fit, rows: np.ndarray) -> float:
        rows = np.sort(rows)
        values = values_at(self.blocks, rows)
        read = ~np.isnan(values).all(axis=1)
        if not read.any():
            raise InputError("`signal` has no value at any of the picks. Raise `m`, or change `require`.")
        with recorded_warnings(silent=True):  # of outliers and standard deviations, which play no part here
            ids = ids_of(self.blocks, rows[read])

            def fit_values(ids: pa.Array, values: np.ndarray, names: list[str]) -> Estimator:
                return fit(self.blocks, Readings(rows[read], ids, values, names))

            given = ids, values[read], self.names
            estimator = fit_logarithms(fit_values, *given) if self._log else fit_values(*given)
        squares, count = np.sum(self.blocks.map(_squared_errors, estimator, rows), axis=0)
        return float(squares / count) if count else math.nan


def without_gaps(blocks: Blocks, constraints: Constraints) -> Constraints:
    """With the nodes that have no value forbidden, unless they are required."""
    gaps = np.concatenate(blocks.map(unknown_rows))
    if constraints.require is not None:
        gaps = np.setdiff1d(gaps, rows_of(blocks, constraints.require))
    given = [] if constraints.forbid is None else [constraints.forbid]
    return replace(constraints, forbid=pa.concat_arrays([*given, ids_of(blocks, gaps)]))


def evaluate_gmrf(
    signal: KnownSignal, ms: list[int], settings: SelectionSettings, constraints: Constraints
) -> list[dict[str, Any]]:
    """A row for each m. One selection serves all, unless a budget or quotas make the picks depend on m."""
    from dgs.models.gmrf.model import GmrfModel

    blocks, constraints = signal.blocks, signal.without_gaps(constraints)
    check_constraints(blocks, replace(settings, m=ms[0]), constraints)
    model, table = GmrfModel.build(blocks, None, None, settings.seed).normalised(blocks), []
    model = model.with_predictors(blocks, constraints.predictors)
    for m in reversed(ms):
        progress(f"evaluating m = {m}")
        if m == ms[-1] or constraints.quotas or constraints.budget is not None:
            picks = select(blocks, model, replace(settings, m=m), constraints).rows
        table.append({"m": m, "k": None} | signal.errors(model.fit_means, picks[:m], settings.seed))
    return table[::-1]


def evaluate_spectral(
    signal: KnownSignal,
    eigenvalues: np.ndarray | None,
    ms: list[int],
    ks: list[int],
    settings: SelectionSettings,
    constraints: Constraints,
) -> list[dict[str, Any]]:
    """A row for each m and k, under the smooth prior."""
    blocks, constraints, table = signal.blocks, signal.without_gaps(constraints), []
    blocks.map(keep_basis)
    for m in ms:
        for k in ks:
            progress(f"evaluating m = {m}, k = {k}")
            blocks.map(restore_basis, k)
            model = build_model(blocks, eigenvalues, SpectralSettings(seed=settings.seed), m, k)
            picks = select(blocks, model, replace(settings, m=m), constraints).rows
            table.append({"m": m, "k": k} | signal.errors(model.fit, picks, settings.seed))
    return table


def _known_rows(block: Block, places: np.ndarray) -> np.ndarray:
    return block.start + block.state[Truth].known[places]


def _squared_errors(block: Block, estimator: Estimator, read: np.ndarray) -> np.ndarray:
    """Their sum and their count, over the values at the other nodes."""
    truth, totals, unread = block.state[Truth].values, np.zeros(2), np.ones(len(block), dtype=bool)
    unread[local_indices(block, read)] = False
    for rows in chunks(len(block), truth.shape[1], floats=2**20):
        errors = (estimator.mean(block, rows=rows) - truth[rows])[unread[rows]]
        totals += np.nansum(errors**2), np.count_nonzero(~np.isnan(errors))
    return totals
