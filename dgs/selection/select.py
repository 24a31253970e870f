"""The entry to selection: resolve the constraints, and hand them to the model's own methods."""

from dgs.models.gmrf.model import GmrfModel
from dgs.models.protocol import Model
from dgs.models.spectral.model import SpectralModel
from dgs.parallel.blocks import Blocks
from dgs.selection.constraints import resolve
from dgs.selection.picks import Picks
from dgs.selection.settings import UNCONSTRAINED, Constraints, SelectionSettings
from dgs.selection.spectral.select import select_spectral


def select(
    blocks: Blocks, model: Model, settings: SelectionSettings, constraints: Constraints = UNCONSTRAINED
) -> Picks:
    feasible = resolve(blocks, settings, constraints)
    match model:
        case SpectralModel():
            picks = select_spectral(feasible, model)
        case GmrfModel():
            from dgs.selection.gmrf.select import select_gmrf

            picks = select_gmrf(feasible, model)
        case _:
            raise TypeError(f"no selection method knows {type(model).__name__}")
    feasible.release()
    return picks
