"""The result of a selection, and the sentence that says how far it can be from the optimum."""

import math
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from dgs.core.errors import RunError
from dgs.selection.settings import Constraints, SelectionSettings


@dataclass(frozen=True, eq=False)
class WorstCase:
    """The worst loss of `SelectionSettings.failures` picks."""

    rmse: float
    lost: pa.Array  # their ids
    exact: bool  # whether every loss was tried
    rmse_if_lost: np.ndarray  # for each pick, if it alone is lost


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
    worst_case: WorstCase | None = None
    rmse_before: float | None = None  # from the nodes that were read alone


def checked_bound(bound: float, mse: float, prior_mse: float) -> float:
    """The lower bound, which only rounding may have put above `mse`, the error that the picks reach.

    Rounding is relative to the error before any pick too, since `mse` is what cancellation leaves of that.
    """
    if not bound <= mse * (1 + 1e-6) + 1e-14 * prior_mse:
        raise RunError(
            f"Internal error: the lower bound {bound:.9g} is above the picks' own error {mse:.9g}. Please report it."
        )
    return min(bound, mse)


def certificate(mse: float, bound: float, m: int, settings: SelectionSettings, constraints: Constraints) -> str:
    """`bound` is from `checked_bound`, and holds for all allowed sets of at most m nodes."""
    sets = f"{m:,} nodes" if m > 1 else "node"
    if constraints.budget is not None and settings.target_error is None:
        sets = "choice within the budget"
    elif (
        constraints.quotas or constraints.spacing > 1 or constraints.require or constraints.forbid or constraints.budget
    ):
        sets += " within the constraints"
    if settings.failures:
        sets += ", when no pick fails"
    if mse <= bound * (1 + 1e-9):
        return f"under this model, the best possible {sets}"
    if bound <= 0:
        return f"no bound is known on the error of the best possible {sets}"
    ratio = mse / bound
    if ratio >= 2:
        return f"under this model, at most {math.ceil(10 * ratio) / 10:g} times the error of the best possible {sets}"
    return f"under this model, at most {math.ceil(1000 * (ratio - 1)) / 10:g}% above the best possible {sets}"
