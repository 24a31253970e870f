"""The estimates of a table over time: a field for each series, and one that joins them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np
from scipy.special import ndtri

from dgs.estimation.field import ALL, DRAWS_FOR_TOTALS, Draws, Factors, Field, Outlier, Rows, above
from dgs.estimation.regions import Regions
from dgs.models.gmrf.posterior import student_reach
from dgs.models.temporal.draws import DrawnErrors
from dgs.models.temporal.filling import Conditioning, Estimates
from dgs.parallel.blocks import Block, Blocks

_CELLS_OF_TOTALS, _FEWEST_DRAWS = 200_000_000, 48
_VALUES_AT_ONCE = 2**25

# Each draw is of all times at once, so the variances of all totals are kept from the first request for some.
_total_variances: WeakKeyDictionary[Regions, dict[tuple[str, int], np.ndarray]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Fault(Outlier):
    """A stretch of a sensor's readings. `signal`, `reading` and `expected` are of its worst."""

    kind: str  # "stuck", "drift", "jump" or "spike"
    start: str  # the first signal
    end: str  # the last


@dataclass(frozen=True, eq=False)
class SeriesField(Field):
    job: Conditioning
    estimates: Estimates

    def mean(self, block: Block, signals: slice = ALL, rows: Rows = ALL) -> np.ndarray:
        return self._in_gaps(block, signals, rows, lambda m, s: self.job.series.transform.moments(m, s)[0])

    def std(self, block: Block, signals: slice = ALL, rows: Rows = ALL) -> np.ndarray:
        return self._in_gaps(
            block, signals, rows, lambda m, s: self.job.series.transform.moments(m, s)[1], np.zeros_like
        )

    def interval(
        self, block: Block, signals: slice = ALL, rows: Rows = ALL, level: float = 0.95
    ) -> tuple[np.ndarray, np.ndarray]:
        """Quantiles; but near a bound the mean can lie beyond them, and then the interval reaches it."""
        transform, reach, mean = self.job.series.transform, ndtri((1 + level) / 2), self.mean(block, signals, rows)
        lower = self._in_gaps(block, signals, rows, lambda m, s: transform.inverse(m - reach * s))
        upper = self._in_gaps(block, signals, rows, lambda m, s: transform.inverse(m + reach * s))
        return np.minimum(lower, mean), np.maximum(upper, mean)

    def exceedance(self, block: Block, limit: float, signals: slice = ALL, rows: Rows = ALL) -> np.ndarray:
        transform = self.job.series.transform
        latent = -np.inf if transform.bounded and limit < 0 else float(transform.forward(np.array(limit)))
        return self._in_gaps(block, signals, rows, lambda m, s: above(m, s, latent), lambda x: 1.0 * (x > limit))

    def draws(self, blocks: Blocks, signals: slice, numbers: range, seed: int) -> Draws:
        errors = DrawnErrors(self.job, self.estimates, np.arange(len(self.names))[signals], numbers, seed)
        errors.draw(blocks)
        return partial(self._drawn, signals, errors)

    def total_variances(
        self, blocks: Blocks, signals: slice, regions: Regions, seed: int, factors: Factors | None = None
    ) -> np.ndarray:
        if factors is not None:
            return super().total_variances(blocks, signals, regions, seed, factors)
        known, cells = _total_variances.setdefault(regions, {}), blocks.nodes * len(self.names)
        if (key := (self.estimates.key, seed)) not in known:
            count = int(np.clip(_CELLS_OF_TOTALS // cells // 8 * 8, _FEWEST_DRAWS, DRAWS_FOR_TOTALS))
            step, means, squares = max(_VALUES_AT_ONCE // cells // 8, 1) * 8, self.total(blocks, ALL, regions), 0
            for start in range(0, count, step):
                draws = self.draws(blocks, ALL, range(start, min(start + step, count)), seed)
                squares += ((regions.sums(blocks, draws) - means[..., None]) ** 2).sum(axis=2)
            known[key] = np.asarray(squares) / count
        return known[key][:, signals]

    def total_interval(
        self, blocks: Blocks, signals: slice, regions: Regions, total: np.ndarray, std: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """As under the sparse model, where that carries the stations' values to the other nodes."""
        series, reach = self.job.series, ndtri(0.975)
        if series.unread_by_snapshot:
            reach = student_reach(regions.counts(blocks, self.estimates.is_station))[:, None]
        lower = total - reach * std
        return np.where(series.transform.bounded & (total >= 0), np.maximum(lower, 0), lower), total + reach * std

    def _in_gaps(
        self,
        block: Block,
        signals: slice,
        rows: Rows,
        of_gaussian: Callable[[np.ndarray, np.ndarray], np.ndarray],
        of_reading: Callable[[np.ndarray], np.ndarray] = np.asarray,
    ) -> np.ndarray:
        values = self.estimates.values(block)[rows, signals].astype(float)
        stds = self.estimates.deviations(block)[rows, signals]
        gaps = stds != 0
        estimated = of_gaussian(values[gaps], stds[gaps].astype(float))
        values = of_reading(self._readings(values))
        values[gaps] = estimated
        return values

    def _readings(self, values: np.ndarray) -> np.ndarray:
        kind = self.job.series.transform.kind
        return {"cos": np.cos, "sin": np.sin}[kind](np.radians(values)) if kind in ("cos", "sin") else values

    def _drawn(self, signals: slice, errors: DrawnErrors, block: Block) -> np.ndarray:
        values = self.estimates.values(block)[:, signals, None].astype(float)
        drawn = self.job.series.transform.inverse(values + errors.of(block))
        return np.where(self.estimates.deviations(block)[:, signals, None] == 0, self._readings(values), drawn)


@dataclass(frozen=True, eq=False)
class JoinedField(Field):
    parts: list[Field]
    places: list[np.ndarray]  # of each part's signals among all
    lines: dict[str, str] = field(default_factory=dict)

    def mean(self, block: Block, signals: slice = ALL, rows: Rows = ALL) -> np.ndarray:
        return self._joined(signals, [part.mean(block, own, rows) for part, own in self._asked(signals)])

    def std(self, block: Block, signals: slice = ALL, rows: Rows = ALL) -> np.ndarray:
        return self._joined(signals, [part.std(block, own, rows) for part, own in self._asked(signals)])

    def interval(
        self, block: Block, signals: slice = ALL, rows: Rows = ALL, level: float = 0.95
    ) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = zip(*(part.interval(block, own, rows, level) for part, own in self._asked(signals)), strict=True)
        return self._joined(signals, list(lower)), self._joined(signals, list(upper))

    def exceedance(self, block: Block, limit: float, signals: slice = ALL, rows: Rows = ALL) -> np.ndarray:
        return self._joined(signals, [part.exceedance(block, limit, own, rows) for part, own in self._asked(signals)])

    def draws(self, blocks: Blocks, signals: slice, numbers: range, seed: int) -> Draws:
        asked = [(part, own, len(self.parts) * seed + self.parts.index(part)) for part, own in self._asked(signals)]
        return partial(self._drawn, signals, [part.draws(blocks, own, numbers, apart) for part, own, apart in asked])

    def total(self, blocks: Blocks, signals: slice, regions: Regions) -> np.ndarray:
        return self._joined(signals, [part.total(blocks, own, regions) for part, own in self._asked(signals)])

    def total_variances(
        self, blocks: Blocks, signals: slice, regions: Regions, seed: int, factors: Factors | None = None
    ) -> np.ndarray:
        if factors is not None:
            return super().total_variances(blocks, signals, regions, seed, factors)
        variances = [part.total_variances(blocks, own, regions, seed) for part, own in self._asked(signals)]
        return self._joined(signals, variances)

    def total_interval(
        self, blocks: Blocks, signals: slice, regions: Regions, total: np.ndarray, std: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        found = [
            part.total_interval(blocks, own, regions, total[:, places], std[:, places])
            for (part, own), (_, _, places) in zip(self._asked(signals), self._shares(signals), strict=True)
        ]
        return self._joined(signals, [lower for lower, _ in found]), self._joined(
            signals, [upper for _, upper in found]
        )

    def describe(self) -> dict[str, str]:
        return self.lines

    def _shares(self, signals: slice) -> Iterator[tuple[Field, np.ndarray, np.ndarray]]:
        """Each part that has some of the signals: their numbers in it, and among those asked for."""
        asked = np.full(len(self.names), -1)
        asked[signals] = np.arange(len(asked[signals]))
        for part, places in zip(self.parts, self.places, strict=True):
            if len(own := np.flatnonzero(asked[places] >= 0)) or (part is self.parts[0] and asked.max() < 0):
                yield part, own, asked[places[own]]

    def _asked(self, signals: slice) -> list[tuple[Field, slice]]:
        shares = self._shares(signals)
        return [(part, slice(int(own[0]), int(own[-1]) + 1) if len(own) else slice(0, 0)) for part, own, _ in shares]

    def _joined(self, signals: slice, arrays: list[np.ndarray]) -> np.ndarray:
        joined = np.empty((len(arrays[0]), len(self.names[signals]), *arrays[0].shape[2:]))
        for array, (_, own, places) in zip(arrays, self._shares(signals), strict=True):
            joined[:, places] = array[:, own - own[:1]]
        return joined

    def _drawn(self, signals: slice, draws: list[Draws], block: Block) -> np.ndarray:
        return self._joined(signals, [each(block) for each in draws])
