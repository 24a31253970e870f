"""The entry to selection: resolve the constraints, and hand them to the model's own methods."""

from dgs.models.protocol import Model
from dgs.models.spectral.model import SpectralModel
from dgs.parallel.blocks import Blocks
from dgs.selection.checkpoint import SelectionCheckpoint
from dgs.selection.constraints import resolve
from dgs.selection.picks import Picks
from dgs.selection.settings import UNCONSTRAINED, Constraints, SelectionSettings
from dgs.selection.spectral.select import select_spectral
from dgs.selection.steering import BLIND, Steering


def select(
    blocks: Blocks,
    model: Model,
    settings: SelectionSettings,
    constraints: Constraints = UNCONSTRAINED,
    checkpoint: SelectionCheckpoint | None = None,
    steering: Steering = BLIND,
) -> Picks:
    feasible = resolve(blocks, settings, constraints, steering)
    feasible.checkpoint = checkpoint or feasible.checkpoint
    if isinstance(model, SpectralModel):
        picks = select_spectral(feasible, model)
    else:
        from dgs.models.gmrf.model import GmrfModel  # which loads Numba
        from dgs.selection.gmrf.select import select_gmrf

        assert isinstance(model, GmrfModel)
        picks = select_gmrf(feasible, model)
    feasible.release()
    return picks
