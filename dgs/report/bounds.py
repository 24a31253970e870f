"""Lower bounds on Tr Σ at a few sizes. This is the only use of rows of U in judging the picks."""

import numpy as np

from dgs.models.protocol import Model
from dgs.models.spectral.model import SpectralModel
from dgs.parallel.blocks import Blocks
from dgs.selection.settings import Constraints, SelectionSettings
from dgs.selection.spectral.certificate import lower_bound
from dgs.selection.spectral.problem import build_problem

_MULTIPLICATIONS = 1.5e11  # for all bounds together
_MAX_SMALLER_SIZES = 3


def lower_bounds(
    blocks: Blocks, model: Model, rows: np.ndarray, sizes: list[int], known: dict[int, float]
) -> dict[int, float]:
    """`known`, and for a spectral model the bounds at the last of `sizes` and at as many others as are affordable."""
    if not isinstance(model, SpectralModel):
        return known
    count = int(min(_MULTIPLICATIONS / (len(model.prior) ** 2 * (8 * blocks.nodes + 1_500_000)), _MAX_SMALLER_SIZES))
    wanted = sorted({sizes[-1], *(sizes[len(sizes) * step // (count + 1)] for step in range(count))})
    problem = build_problem(blocks, model, SelectionSettings(len(rows)), Constraints())
    picks = problem.fetch(rows)
    return {size: known[size] if size in known else lower_bound(problem, picks[:size], size) for size in wanted}
