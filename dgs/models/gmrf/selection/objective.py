"""What the rounds lower: as a rule, Tr(GΣ) under the design prior."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from dgs.models.gmrf.sampling import affordable_draws
from dgs.models.gmrf.selection.scores import end, estimate_mse, update_gains
from dgs.models.predictors import Terms
from dgs.parallel.blocks import Blocks
from dgs.selection.constraints import FeasibleSet
from dgs.selection.steering import Steering

_DRAWS_TIMES_PICKS = 9000  # gives Tr Σ to about 1.5%: each pick leaves an error of its own, and these average out
_PICKS_THAT_AVERAGE_OUT = 2000


class Objective(ABC):
    """The squared error after readings at `rows`, summed with importance."""

    @abstractmethod
    def update(self, rows: np.ndarray) -> float:
        """Leave each node's gain on the workers. Returns the error, perhaps roughly."""

    @abstractmethod
    def measure(self, rows: np.ndarray) -> float:
        """The error as it is reported."""

    @abstractmethod
    def release(self) -> None:
        """Give back what the workers hold for it."""

    def growth(self, picks: int, usual: float) -> float:
        """The factor by which the next round may multiply the picks."""
        return usual

    def is_rough(self, picks: int) -> bool:
        """Whether the errors of `update` must be scaled to that of `measure` at the end."""
        return True


@dataclass(frozen=True, eq=False)
class GmrfSteering(Steering):
    objective: Objective | None = None  # in place of Tr(GΣ)
    terms: Terms = ()  # of the predictors that the blocks hold, whose classes the picks cover
    of_unmeasured: bool = False  # then the objective is a mean over those nodes, times the importance of all
    totals: bool = False  # whether the picks are for totals, which they must not bias
    gains_only: bool = False  # then no pick is made to cover strata, and a round of one takes the best gain


def steering_of(feasible: FeasibleSet) -> GmrfSteering:
    steering = feasible.steering
    return steering if isinstance(steering, GmrfSteering) else GmrfSteering(**vars(steering))


@dataclass(frozen=True, eq=False)
class PosteriorTrace(Objective):
    blocks: Blocks

    def update(self, rows: np.ndarray) -> float:
        return self.blocks.workers.run(update_gains, rows)[0]

    def measure(self, rows: np.ndarray) -> float:
        draws = min(1 + _DRAWS_TIMES_PICKS // max(len(rows), 1), 2 * affordable_draws(self.blocks.nodes))
        return self.blocks.workers.run(estimate_mse, rows, draws)[0]

    def is_rough(self, picks: int) -> bool:
        return picks < _PICKS_THAT_AVERAGE_OUT

    def release(self) -> None:
        self.blocks.workers.run(end)
