"""The usual objective of the rounds: Tr(GΣ) under the design prior."""

from dataclasses import dataclass

import numpy as np

from dgs.models.gmrf.sampling import affordable_draws
from dgs.parallel.blocks import Blocks
from dgs.selection.gmrf.scores import end, estimate_mse, update_gains

_DRAWS_TIMES_PICKS = 9000  # gives Tr Σ to about 1.5%: each pick leaves an error of its own, and these average out


@dataclass(frozen=True, eq=False)
class PosteriorTrace:
    blocks: Blocks

    def update(self, rows: np.ndarray) -> float:
        return self.blocks.workers.run(update_gains, rows)[0]

    def measure(self, rows: np.ndarray) -> float:
        draws = min(1 + _DRAWS_TIMES_PICKS // max(len(rows), 1), 2 * affordable_draws(self.blocks.nodes))
        return self.blocks.workers.run(estimate_mse, rows, draws)[0]

    def growth(self, picks: int, usual: float) -> float:
        return usual

    def release(self) -> None:
        self.blocks.workers.run(end)
