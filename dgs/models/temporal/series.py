"""What is learned of a signal over time."""

from dataclasses import dataclass

import numpy as np

from dgs.estimation.excess import Excess
from dgs.models.temporal.clock import Clock, common_cycle
from dgs.models.temporal.ladder import Spectrum
from dgs.models.temporal.transform import Transform
from dgs.models.temporal.uncertainty import Calibration

# The columns that each node has for a series: its scale; its level, if it has a history; and then its latest values.
SCALE, LEVEL, TAIL = 0, 1, 2
SNAPSHOTS = "each snapshot apart"


@dataclass(frozen=True)
class Scores:
    """Root mean squared errors at held-out readings, in the signal's units."""

    chosen: str
    rungs: dict[str, float]
    held_out: float | None
    baseline: float | None  # of the readings' plain mean
    inflation: float = 1  # the held-out squared error over what the model expects
    # Over the calibrated deviations, which heavy tails leave too small: in a station's gaps, at closed stations, and
    # at nodes that were never read.
    excess: tuple[Excess, Excess, Excess] = (Excess(), Excess(), Excess())


@dataclass(frozen=True, eq=False)
class Validation:
    """For the error of picks: the spectrum as it was fitted without the latest times."""

    times: int
    spectrum: Spectrum


@dataclass(frozen=True, eq=False)
class Series:
    """A Gaussian table. An angle has two."""

    transform: Transform
    spectrum: Spectrum
    calibration: Calibration
    scores: Scores
    everywhere: bool  # whether the spectrum is that of the whole graph, or of the graph among the stations
    validation: Validation | None = None
    low_rank_share: float = 0  # see `low_rank`; it holds only for the table that it was learned from
    gaps_by_snapshot: bool = False  # whether each snapshot alone fills the stations' gaps better
    unread_by_snapshot: bool = False  # the same, for the nodes that were never read

    @property
    def cycle(self) -> int:
        return common_cycle(self.spectrum.time.periods)


@dataclass(frozen=True, eq=False)
class Quantity:
    name: str | None
    clock: Clock
    series: tuple[Series, ...]
    tail: np.ndarray  # the steps of the latest values
    first_column: int = 0  # in `Block.u`

    def columns(self, series: int) -> slice:
        width = TAIL + len(self.tail)
        return slice(self.first_column + series * width, self.first_column + (series + 1) * width)
